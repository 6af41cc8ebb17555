# SPDX-License-Identifier: GPL-3.0-or-later
"""Telling scatter that is more than noise."""

import numpy as np
from scipy import special

from arraycal.core import thresholds
from arraycal.core.gains import parts

_FALSE_ALARM = thresholds.LEARNING_FALSE_ALARM / 10


def excess_variance(power: np.ndarray, deviation: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """By how much n pieces of a look differ beyond noise, in log-magnitude and phase, (2, M).

    Args:
        power: of the source in each piece, shape (n,).
        deviation: that power times each log gain's deviation, shape (n, M).
        variance: that noise gives each log gain of the whole look, shape (M,).
    """
    share = np.maximum(power, 0) / power.sum()
    dof = len(power) - 1
    if dof < 1:
        return np.zeros((2, len(variance)))
    # A piece with little of the source has little to say, and is as noisy as a usual one.
    weight = 1 / np.maximum(share, 1 / len(share))
    square = (weight[:, None] * parts(deviation / power.sum()) ** 2).sum(axis=1)
    noise = variance / 2 + 1e-30
    is_real = special.chdtrc(dof, square / noise) < _FALSE_ALARM / len(variance)
    return (square - dof * noise) * is_real


def in_pieces(values: np.ndarray, count: int, dtype: type | None = None) -> np.ndarray:
    """Sums over at most `count` runs of about equal length, along the first axis."""
    starts = np.unique(np.arange(count) * len(values) // count)
    return np.add.reduceat(values, starts, axis=0, dtype=dtype)
