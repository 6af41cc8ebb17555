# SPDX-License-Identifier: GPL-3.0-or-later
"""The files in a tar or zip archive, compressed or not, read in place."""

import contextlib
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from arraycal.errors import ArraycalError

_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError)
_UNSUPPORTED = (NotImplementedError, UnicodeError)


def members(path: Path) -> dict[str, int]:
    """The size of each file, without those in which macOS keeps its own notes."""
    with _archive(path) as archive:
        sizes = {name: size for name, (size, _) in _listing(archive).items()}
    return {name: n for name, n in sizes.items() if not PurePosixPath(name).name.startswith("._")}


@contextlib.contextmanager
def opened(path: Path, name: str) -> Iterator[IO[bytes]]:
    with _archive(path) as archive:
        stored = _listing(archive, until=name)[name][1]
        if isinstance(archive, zipfile.ZipFile):
            if archive.getinfo(stored).flag_bits & 1:
                raise ArraycalError("the archive is encrypted")
            stream = archive.open(stored)
        else:
            stream = archive.extractfile(stored)
        with stream:
            yield stream


@contextlib.contextmanager
def _archive(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        is_zip = file.read(2) == b"PK" and zipfile.is_zipfile(file)
    try:
        with zipfile.ZipFile(path) if is_zip else tarfile.open(path) as archive:
            yield archive
    except _DAMAGE + _UNSUPPORTED as error:
        raise ArraycalError(f"not a whole SigMF archive: {' '.join(str(error).split())}") from None


def _listing(archive: Any, until: str | None = None) -> dict[str, tuple[int, Any]]:
    """Maps each file's plain name to its size, and to the handle by which the archive opens it."""
    if isinstance(archive, zipfile.ZipFile):
        listed = archive.infolist()
        return {str(PurePosixPath(m.filename)): (m.file_size, m.filename) for m in listed}
    listing = {}
    for member in archive:
        if member.isreg():
            listing[str(PurePosixPath(member.name))] = member.size, member
        if until in listing:  # a compressed archive would have to be read to its end
            break
    return listing
