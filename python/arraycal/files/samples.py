# SPDX-License-Identifier: GPL-3.0-or-later
"""Complex samples in binary files, read a chunk at a time."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from arraycal.errors import ArraycalError
from arraycal.files import archives
from arraycal.text import file_io

_SAMPLES_AT_ONCE = 1 << 19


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
        """Of each channel. An incomplete last one is left out."""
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
