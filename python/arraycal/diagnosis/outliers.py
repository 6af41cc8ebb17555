# SPDX-License-Identifier: GPL-3.0-or-later
"""Which values of a population in dB stand apart from the healthy majority."""

from dataclasses import dataclass

import numpy as np

from arraycal.core import thresholds

_SPREAD_OUT = np.arange(400) * (np.sqrt(5) - 1) / 2 % 1


@dataclass(frozen=True)
class HealthyLevels:
    """The centre and spread of the healthy values."""

    centre_db: float
    spread_db: float
    count: int

    @classmethod
    def of(cls, values_db: np.ndarray, share: float) -> "HealthyLevels":
        """Grows from the quantile `share`, which must be one of the healthy values."""
        total, values_db = len(values_db), _sample(values_db)
        centre = quantile(values_db, share)
        for _ in range(2):
            healthy = values_db[abs(values_db - centre) < thresholds.LEAST_FAULT_DB]
            centre = healthy.sum() / len(healthy)
        spread = np.sqrt(np.square(healthy - centre).sum() / len(healthy))
        return cls(float(centre), float(spread), len(healthy) * total // len(values_db))

    @property
    def threshold_db(self) -> float:
        """A value this far from the centre is a fault."""
        return max(thresholds.LEAST_FAULT_DB, 3.7 * self.spread_db)


def _sample(values: np.ndarray) -> np.ndarray:
    """A few hundred are enough. Steps of the golden ratio fall into no pattern of the wiring."""
    return (
        values
        if len(values) <= len(_SPREAD_OUT)
        else values[(_SPREAD_OUT * len(values)).astype(int)]
    )


def quantile(values: np.ndarray, share: float) -> float:
    """One of the values, unlike NumPy's."""
    values = _sample(values)
    rank = int(share * (len(values) - 1) + 0.5)
    return float(np.partition(values, rank)[rank])


def weak_chains(
    antennas: int, ends: np.ndarray, deficit_db: np.ndarray, threshold_db: float
) -> dict[int, float]:
    """The fewest chains that explain the low directions, with how weak each is.

    `ends`, shape (R, 2), holds the two chains of each measured direction. A chain is suspect if
    all its directions are low, and cleared if the other suspects explain them all.
    """
    low = deficit_db > threshold_db
    size = 2 * antennas
    count = np.bincount(ends.ravel(), minlength=size)
    low_count = np.bincount(ends[low].ravel(), minlength=size)
    normal_count = np.bincount(ends[deficit_db < threshold_db / 2].ravel(), minlength=size)
    suspect = (low_count > 0) & (2 * low_count >= count) & (normal_count == 0)
    # A lone link that is low both ways points at its cable, not at two chains.
    lone = suspect & (count == 1)
    suspect &= ~np.tile(lone[:antennas] & lone[antennas:], 2)

    found = {}
    for chain in sorted(np.flatnonzero(suspect), key=lambda chain: count[chain]):
        own = (ends == chain).any(axis=1) & (suspect[ends].sum(axis=1) == 1)
        if (own & low).any():
            found[int(chain)] = float(np.median(deficit_db[own]))
        else:
            suspect[chain] = False
    return found
