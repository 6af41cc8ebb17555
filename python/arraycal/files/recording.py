# SPDX-License-Identifier: GPL-3.0-or-later
"""Recordings, and raw captures as such."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from arraycal.capture import events
from arraycal.capture.events import Mark
from arraycal.files.reading import ReadOptions
from arraycal.files.samples import SampleFile

RAW_SUFFIXES = {
    **dict.fromkeys(("cf32", "fc32", "cfile", "iq", "bin", "dat", "raw"), "cf32"),
    **dict.fromkeys(("ci16", "sc16", "cs16"), "ci16"),
    **dict.fromkeys(("ci8", "sc8", "cs8"), "ci8"),
    "cu8": "cu8",
}


@dataclass(frozen=True)
class Recording:
    """Samples on disk, with all that is known about them.

    Attributes:
        array: the data of the array description inside, if there is one.
        marks: in order of offset.
        sources: the files that describe the samples.
    """

    files: tuple[SampleFile, ...]
    sample_rate: float | None = None
    array: Any = None
    host: str = ""
    marks: list[Mark] = field(default_factory=list)
    time: datetime | None = None
    sources: tuple[Path, ...] = ()

    @property
    def channels(self) -> int:
        return sum(file.channels for file in self.files)

    @property
    def samples(self) -> int:
        return min(file.samples for file in self.files)

    @property
    def frequencies_hz(self) -> list[int]:
        """That it was tuned to, in turn."""
        return [mark.tick for mark in self.marks if mark.kind == events.TUNED]


def open_raw(paths: Sequence[Path], options: ReadOptions) -> Recording:
    """One file for each channel, as from File Sink blocks, or one file with all interleaved."""
    channels = (options.antennas or 1) if len(paths) == 1 else 1

    def datatype(path: Path) -> str:
        return options.sample_format or RAW_SUFFIXES.get(path.suffix[1:].lower(), "cf32")

    return Recording(tuple(SampleFile.whole(path, datatype(path), channels) for path in paths))
