# SPDX-License-Identifier: GPL-3.0-or-later
"""Which values of a population in dB stand apart from the healthy majority."""

from dataclasses import dataclass

import numpy as np

from arraycal.core import thresholds

_REACH = 3.3
"""Standard deviations. One healthy value in a thousand lies further out."""
_MOST_ROUNDS, _MANY = 8, 12
_MEDIAN_DEVIATION = 0.674
"""Of a standard normal variable."""
_SPREAD_OUT = np.arange(400) * (np.sqrt(5) - 1) / 2 % 1


@dataclass(frozen=True)
class HealthyLevels:
    """The centre and the variance of the healthy values, and how many of them there are."""

    centre_db: float
    variance: float
    count: int

    @classmethod
    def of(
        cls,
        values_db: np.ndarray,
        centre_db: float | None,
        least_db: float,
        usual_variance: float,
        votes: float,
    ) -> "HealthyLevels":
        """Grows from the values within `least_db` of the centre, until a gap stops it.

        Without `centre_db`, the centre is found too. `usual_variance` counts as `votes` values.
        """
        total, values_db = len(values_db), _sample(values_db)
        centre = (
            quantile(values_db, thresholds.HEALTHY_QUANTILE) if centre_db is None else centre_db
        )
        reach, variance, count = least_db, usual_variance, 0
        if centre_db is None and len(values_db) >= _MANY:  # no chance cluster may pass for all
            centre = quantile(values_db, 0.5)
            deviation = quantile(abs(values_db - centre), 0.5)
            reach = max(least_db, _REACH * deviation / _MEDIAN_DEVIATION)
        for _ in range(_MOST_ROUNDS):
            healthy = values_db[abs(values_db - centre) < reach]
            if len(healthy) == count:
                break
            count = len(healthy)
            centre = float(healthy.mean()) if centre_db is None else centre
            squares = float(np.square(healthy - centre).sum())
            variance = (votes * usual_variance + squares) / (votes + count - (centre_db is None))
            reach = max(least_db, _REACH * variance**0.5)
        return cls(centre, variance, count * total // len(values_db))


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
