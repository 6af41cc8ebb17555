# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding files, reading them as bytes, text or JSON, and writing them atomically."""

import codecs
import contextlib
import json
import os
import re
import secrets
import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from arraycal.errors import ArraycalError
from arraycal.support import checks, limits

PathLike = str | os.PathLike[str]

EXAMPLE_PREFIX = "example:"


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise ArraycalError(f"expected the path of a file, not {path!r}")
    return Path(os.path.expanduser(path))


@contextlib.contextmanager
def about(subject: object) -> Iterator[None]:
    """Puts `subject`, usually a path, before the message of a refusal or a system error."""
    try:
        yield
    except OSError as error:
        raise ArraycalError(f"{subject}: {error.strerror or error}") from error
    except ArraycalError as error:
        if str(error).startswith(str(subject)):
            raise
        joint = ", " if str(error).startswith("line ") else ": "
        raise ArraycalError(f"{subject}{joint}{error}") from None


@contextlib.contextmanager
def foreign_parser(expected: str) -> Iterator[None]:
    """Other libraries let whatever a damaged file causes come through. This makes it a refusal."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except ArraycalError:
        raise
    except Exception as error:
        cause = "it holds Python objects" if "pickle" in str(error) else error
        raise ArraycalError(f"not a readable {expected}: {cause}") from None


def read_bytes(path: Path, limit: int) -> bytes:
    with about(path), path.open("rb") as file:
        if (size := os.fstat(file.fileno()).st_size) <= limit:
            data = file.read(size + 1)
            if len(data) > size:  # a pipe or a device, whose size is not known
                data += file.read(limit - size)
            if len(data) <= limit:
                return data
        raise ArraycalError(f"the file is larger than the limit of {limit >> 20} MiB")


def read_text(path: Path) -> str:
    """Text in any encoding that editors and spreadsheets save, with "\\n" between lines.

    Numbers and keys are ASCII, so only names and titles depend on the code page.
    """
    data = read_bytes(path, limits.TEXT_FILE_BYTES)
    encoding = _marked_encoding(data) or "utf-8"
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
        _say_guessed(path, text)
    del data
    if "\0" in text.rstrip("\0"):
        raise ArraycalError(f"{path}: this is not a text file")
    text = text.strip("\ufeff\0\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n")
    return with_plain_signs(text)


def _marked_encoding(data: bytes) -> str | None:
    """By the byte-order mark. That of UTF-32 begins with that of UTF-16, and so is tried first."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else None


def with_plain_signs(text: str) -> str:
    """With the line ends, spaces and minus signs of ASCII."""
    if text.isascii() and "\r" not in text:
        return text
    return text.translate({0x0D: "\n", 0xA0: " ", 0x202F: " ", 0x200B: None, 0x2212: "-"})


def _say_guessed(path: Path, text: str) -> None:
    """Warns that the code page was guessed, unless only comments depend on the guess."""
    odd = re.search(r"^[^#!\n\x80-\uffff]*[\x80-\uffff].{0,30}", text, re.M)
    if odd and "\0" not in text:
        checks.warn(
            "%s is not UTF-8, and does not say which code page it is in. It was read as "
            "Windows-1252, which gives %a. Save it as UTF-8 if that is wrong.",
            *(path, odd[0][-60:].strip()),
        )


def is_text(path: Path) -> bool:
    """Judges by the file's start: samples in any binary format soon hold a control character."""
    with about(path), path.open("rb") as file:
        start = file.read(4096)
    text = start.decode(_marked_encoding(start) or "latin-1", errors="ignore")
    is_plain = sum(map(str.isascii, text)) > 0.9 * len(text) and "\n" in text.replace("\r", "\n")
    return is_plain and not re.search(r"[\x00-\x08\x0e-\x19]", text)


def write_together(contents: Mapping[Path, Iterable[bytes]]) -> None:
    """Writes each file from its pieces. None replaces what was there until all are whole."""
    scratches: dict[Path, Path] = {}
    try:
        for path, pieces in contents.items():
            with about(path):
                if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
                    with path.open("wb") as stream:
                        stream.writelines(pieces)
                    continue
                scratches[path] = _scratch_beside(path)
                with scratches[path].open("xb") as file:
                    file.writelines(pieces)
                    file.flush()
                    os.fsync(file.fileno())
        for path, scratch in scratches.items():
            with about(path):
                if path.exists():
                    shutil.copymode(path, scratch)
                scratch.replace(os.path.realpath(path))
    finally:
        for scratch in scratches.values():
            with contextlib.suppress(OSError):
                scratch.unlink()


def write_bytes(path: PathLike, content: bytes) -> None:
    write_together({as_path(path): [content]})


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def require_writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """Fails now if writing `path` later would, or would replace one of `inputs`."""
    target = as_path(path)
    with about(target):
        if any(is_same_file(target, source) for source in inputs):
            raise ArraycalError("this is also an input, and would be lost")
        if target.is_dir():
            raise ArraycalError("this is a folder, and a file name is needed")
        if target.exists() and not os.access(target, os.W_OK):
            raise ArraycalError("this file is write-protected")
        if target.is_file() or not target.exists():
            scratch = _scratch_beside(target)
            try:
                scratch.touch(exist_ok=False)
            except OSError:
                raise ArraycalError("its folder does not exist or cannot be written") from None
            scratch.unlink()
    return target


def is_same_file(one: PathLike, other: PathLike) -> bool:
    """Sees through spellings and links. Devices such as /dev/null take any number of writers."""
    one, other = (Path(os.path.realpath(as_path(path))) for path in (one, other))
    if one.exists() and other.exists():
        return one.is_file() and one.samefile(other)
    return one == other


def _scratch_beside(target: Path) -> Path:
    return Path(os.path.realpath(target)).with_name(f".{secrets.token_hex(6)}.part")


def parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ArraycalError(f"line {error.lineno}: this is not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise ArraycalError("this JSON is nested too deeply, or holds an absurd number") from None


def json_text(parts: Mapping[str, Any]) -> str:
    """One line for each key."""
    lines = [f" {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in parts.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def shipped_folder(name: str) -> Path:
    """`examples` or `grc`: inside the installed package, or at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "share" / name
    return installed if installed.is_dir() else package.parents[1] / name


def example_path(name: str, suffix: str) -> Path:
    """The file that `example:NAME` stands for."""
    known = {path.stem: path for path in sorted(shipped_folder("examples").glob(f"*{suffix}"))}
    stem = name.removeprefix(EXAMPLE_PREFIX).removesuffix(suffix)
    if stem not in known:
        raise ArraycalError(f"there is no example {stem!r}; there are {', '.join(known)}")
    return known[stem]
