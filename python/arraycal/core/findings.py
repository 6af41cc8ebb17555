# SPDX-License-Identifier: GPL-3.0-or-later
"""What a calibration has to say about the hardware and about itself."""

from collections.abc import Iterable
from dataclasses import dataclass

NOTES = frozenset(
    {"noise_unknown", "reference_moved", "imprecise", "low_snr", "over_the_air", "skew", "ripple"}
)
"""Kinds that qualify a result. Every other kind is a fault: something to check or repair."""


@dataclass(frozen=True)
class Finding:
    """One observation: its `kind`, the `antennas` concerned, and what to check in `message`."""

    kind: str
    antennas: tuple[int, ...]
    message: str

    @classmethod
    def of(cls, kind: str, antennas: Iterable[int], message: str) -> "Finding":
        return cls(kind, tuple(int(m) for m in antennas), message)

    @property
    def is_fault(self) -> bool:
        return self.kind not in NOTES
