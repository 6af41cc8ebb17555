# SPDX-License-Identifier: GPL-3.0-or-later
"""Recordings: complex samples in binary files, read a chunk at a time."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import IO, Any

import numpy as np

from arraycal.capture import events
from arraycal.capture.events import Mark
from arraycal.errors import ArraycalError
from arraycal.files import archives
from arraycal.files.measured import ReadOptions
from arraycal.text import file_io

_SAMPLES_AT_ONCE = 1 << 19
RAW_SUFFIXES = {
    **dict.fromkeys(("cf32", "fc32", "cfile", "iq", "bin", "dat", "raw"), "cf32"),
    **dict.fromkeys(("ci16", "sc16", "cs16"), "ci16"),
    **dict.fromkeys(("ci8", "sc8", "cs8"), "ci8"),
    "cu8": "cu8",
}


@dataclass(frozen=True)
class SampleFile:
    """`size` bytes from `offset` on, of `channels` interleaved channels of a SigMF datatype.

    They are in the file `path`, or if that is an archive, in its `member`.
    """

    path: Path
    datatype: str
    channels: int
    size: int
    offset: int = 0
    member: str | None = None

    @classmethod
    def whole(cls, path: Path, datatype: str, channels: int = 1) -> "SampleFile":
        with file_io.about(path):
            return cls(path, datatype, channels, path.stat().st_size)

    @property
    def name(self) -> str:
        return self.member or str(self.path)

    def open(self) -> contextlib.AbstractContextManager[IO[bytes]]:
        return (
            self.path.open("rb") if self.member is None else archives.opened(self.path, self.member)
        )

    @property
    def part(self) -> np.dtype:
        """The type of a real or an imaginary part."""
        match = re.fullmatch(r"c(f32|f64|[iu](?:8|16|32))(_le|_be)?", self.datatype)
        if match is None:
            raise ArraycalError(
                f"{self.path}: the sample format {self.datatype!r} is not a complex one such as "
                "cf32_le, ci16_le or cu8"
            )
        return np.dtype(f"{'>' if match[2] == '_be' else '<'}{match[1][0]}{int(match[1][1:]) // 8}")

    @property
    def samples(self) -> int:
        """How many samples each channel has. An incomplete last one is left out."""
        return max(self.size, 0) // (2 * self.part.itemsize * self.channels)

    def decode(self, data: bytes) -> np.ndarray:
        """Shape (channels, n), with full scale at 1."""
        part = self.part
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.frombuffer(data, part).astype(np.float32)
        if part.kind != "f":
            half = 1 << (8 * part.itemsize - 1)
            values = (values - np.float32((half - 0.5) * (part.kind == "u"))) / np.float32(half)
        return values.view(np.complex64).reshape(-1, self.channels).T


def read_chunks(files: Sequence[SampleFile]) -> Iterator[np.ndarray]:
    """The channels of all the files side by side, until the shortest ends."""
    total = min(file.samples for file in files)
    step = max(_SAMPLES_AT_ONCE // sum(file.channels for file in files), 1024)
    with contextlib.ExitStack() as stack:
        streams = []
        for file in files:
            with file_io.about(file.path):
                streams.append(stack.enter_context(file.open()))
                streams[-1].seek(file.offset)
        for done in range(0, total, step):
            pieces = []
            for file, stream in zip(files, streams, strict=True):
                size = min(step, total - done) * 2 * file.part.itemsize * file.channels
                with file_io.about(file.path):
                    if len(data := stream.read(size)) < size:
                        raise ArraycalError("the file is shorter than it was a moment ago")
                pieces.append(file.decode(data))
            yield np.concatenate(pieces)


@dataclass(frozen=True)
class Recording:
    """Samples on disk, with all that is known about them.

    Attributes:
        array: the data of the array description inside, if there is one.
        marks: in order of offset.
        sources: the files that describe the samples.
        metadata: for SigMF, the name and the content of each file's metadata, in their order.
        collections: the content of the SigMF Collections that list those, by name.
    """

    files: tuple[SampleFile, ...]
    sample_rate: float | None = None
    array: Any = None
    host: str = ""
    marks: list[Mark] = field(default_factory=list)
    time: datetime | None = None
    sources: tuple[Path, ...] = ()
    metadata: tuple[tuple[str, dict[str, Any]], ...] = ()
    collections: dict[str, dict[str, Any]] = field(default_factory=dict)

    @property
    def channels(self) -> int:
        return sum(file.channels for file in self.files)

    @property
    def samples(self) -> int:
        return min(file.samples for file in self.files)

    @property
    def frequencies_hz(self) -> list[int]:
        """The frequencies that the receivers were tuned to, in turn."""
        return [mark.tick for mark in self.marks if mark.kind == events.TUNED]


def open_raw(paths: Sequence[Path], options: ReadOptions) -> Recording:
    """One file for each channel, as from File Sink blocks, or one file with all interleaved."""
    channels = (options.antennas or 1) if len(paths) == 1 else 1

    def datatype(path: Path) -> str:
        return options.sample_format or RAW_SUFFIXES.get(path.suffix[1:].lower(), "cf32")

    return Recording(tuple(SampleFile.whole(path, datatype(path), channels) for path in paths))
