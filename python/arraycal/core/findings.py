# SPDX-License-Identifier: GPL-3.0-or-later
"""What a calibration has to say about the hardware and about itself."""

from collections.abc import Iterable
from dataclasses import dataclass

from arraycal.core.catalogue import Kind, Severity, severity_of
from arraycal.support import checks


@dataclass(frozen=True)
class Finding:
    """One observation.

    Attributes:
        kind: one of the names in the manual's table of findings, such as "weak_tx".
        antennas: those concerned; none if it concerns the whole sounding.
        message: what was seen, and what to check.
    """

    kind: str
    antennas: tuple[int, ...]
    message: str

    @classmethod
    def of(cls, kind: str, antennas: Iterable[int], message: str) -> "Finding":
        """A finding of that `kind` and `message`, for any iterable of `antennas`."""
        return cls(kind, tuple(int(m) for m in antennas), message)

    @property
    def is_fault(self) -> bool:
        """Whether it calls for a check or a repair. A kind from a later release counts as one."""
        return severity_of(self.kind) is Severity.FAULT


def found(kind: Kind, antennas: Iterable[int] = (), **values: object) -> Finding:
    """The catalogue's words for `kind`, filled in. `{antennas}` is "antennas 3, 4"."""
    antennas = list(antennas)
    values.setdefault("antennas", checks.named("antenna", antennas))
    message = " ".join(filter(None, [kind.words, kind.remedy])).format(**values)
    return Finding.of(kind.name, antennas, message)


def edge_names(rx: Iterable[int], tx: Iterable[int], most: int = 8) -> str:
    """For a message: "y[0,1], y[2,1]"."""
    return checks.listed(dict.fromkeys(f"y[{p},{q}]" for p, q in zip(rx, tx, strict=True)), most)


def hertz_in_words(offsets_hz: Iterable[float]) -> str:
    """For a message: "+1010 Hz", or the range if they differ."""
    ordered = sorted(offsets_hz)
    low = ordered[0]
    high = ordered[-1]
    digits = 0 if max(abs(low), abs(high)) >= 100 else 1
    if high - low < 0.1 * max(abs(low), abs(high)):
        return f"{(low + high) / 2:+.{digits}f} Hz"
    return f"{low:+.{digits}f} to {high:+.{digits}f} Hz"
