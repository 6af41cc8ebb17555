# SPDX-License-Identifier: GPL-3.0-or-later
"""Noise and excess variance from the residuals around loops, by restricted maximum likelihood.

Arrays are (2, R, F): log-magnitude and phase, rows, frequencies. Each frequency is fitted alone.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from arraycal.core.gains import parts
from arraycal.core.statistics import excess_variance, student_widening
from arraycal.estimation.chain_graph import LEAST_VARIANCE
from arraycal.estimation.models import Noise, Rows

_SURPRISE = 1e-3
"""An excess enters the weights when noise alone gives such residuals less often than this."""
_WORTH_A_PARAMETER = 6.6
"""The 99% point of the likelihood ratio statistic for one more parameter."""


def chi_square(
    z: np.ndarray, variance: np.ndarray, redundancy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The statistic and its real degrees of freedom, each (F,)."""
    return (parts(z) ** 2 / variance).sum(axis=(0, 1)), redundancy.sum(axis=(0, 1))


def refit(rows: Rows, redundancy: np.ndarray, noise: Noise, scale_known: bool) -> Noise:
    """`noise`, improved from the residuals of the fit that used it."""
    square = parts(rows.z) ** 2 * (redundancy > 0)
    paired = ~rows.common
    common = rows.common
    needed = noise.wander.any(axis=0)
    if not scale_known:
        # The rows that do not depend on h are the better witnesses, if any lie on a loop.
        use = paired if redundancy[:, paired].any() else common
        scale, wanders = _scale(square[:, use], redundancy[:, use], rows.thermal[use])
        noise = replace(noise, scale=scale)
        needed = wanders & redundancy[:, paired].any()

    none = np.zeros_like(noise.wander)
    base = rows.variance(replace(noise, wander=none))[:, paired]
    noise = replace(noise, wander=_excess(square[:, paired], redundancy[:, paired], base, needed))
    base = rows.variance(replace(noise, line=none))[:, common]
    needed = noise.line.any(axis=0)
    return replace(noise, line=_excess(square[:, common], redundancy[:, common], base, needed))


def widening(rows: Rows, redundancy: np.ndarray, noise: Noise, scale_known: bool) -> np.ndarray:
    """The factor, shape (F,), on the variances that keeps 95% regions covering 95%.

    With stated noise it is the reduced chi-square, but never below 1. A variance that was itself
    estimated from few residuals calls for the quantile of Fisher's F instead of chi-square's.
    """
    chi2, dof = chi_square(rows.z, rows.variance(noise), redundancy)
    paired, common = (redundancy[:, use].sum(axis=(0, 1)) for use in (~rows.common, rows.common))
    paired = np.where(noise.wander[0] == noise.wander[1], paired, paired / 2)
    from_pairs = noise.wander.any(axis=0) | (not scale_known)
    basis = np.where(from_pairs, np.where(paired > 0, paired, common), np.inf)
    basis = np.minimum(basis, np.where(noise.line.any(axis=0), common, np.inf))
    estimated = np.isfinite(basis)
    student = student_widening(np.where(estimated, basis, 1))
    return np.where(estimated, student, np.maximum(chi2 / np.maximum(dof, 1), 1))


def _scale(
    square: np.ndarray, redundancy: np.ndarray, thermal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The factor on `thermal`, and whether a constant variance beside it fits clearly better."""
    # Noise is alike in magnitude and phase. If one is far larger, only the other is noise.
    by_part = (square / thermal).sum(axis=1) + 1e-300
    dof = redundancy.sum(axis=(0, 1))
    chance = 2 * special.fdtrc(dof / 2, dof / 2, by_part.max(axis=0) / by_part.min(axis=0))
    is_lopsided = chance < 10 * _SURPRISE
    quieter = np.where(by_part[0] < by_part[1], square[0], square[1])
    square = np.where(is_lopsided, 2 * quieter, square.sum(axis=0))
    redundancy = redundancy.sum(axis=0)

    def scale(ratio: np.ndarray | float) -> np.ndarray:
        fitted = 2 * (square / (thermal + ratio)).sum(axis=0) / dof
        return np.maximum(fitted, LEAST_VARIANCE / (thermal + ratio).min(axis=0))

    def cost(ratio: np.ndarray | float) -> np.ndarray:
        return (redundancy * np.log(thermal + ratio)).sum(axis=0) + dof * np.log(scale(ratio))

    ratio, least = _minimise(cost, thermal.min(axis=0) / 100, thermal.max(axis=0) * 100)
    wanders = cost(0.0) - least > _WORTH_A_PARAMETER
    return scale(ratio * wanders), wanders | is_lopsided


def _excess(
    square: np.ndarray, redundancy: np.ndarray, base: np.ndarray, needed: np.ndarray
) -> np.ndarray:
    """The variance, shape (2, F), to add to `base`: zero unless `needed` or the data demand it."""
    dof = redundancy.sum(axis=(0, 1))
    chance = special.chdtrc(np.maximum(dof, 1), (square / base).sum(axis=(0, 1)))
    excess = np.zeros((2, len(dof)))
    bins = np.flatnonzero((dof > 0) & (needed | (chance < _SURPRISE)))
    if len(bins) == 0:
        return excess
    square = square[..., bins]
    redundancy = redundancy[..., bins]
    base = base[..., bins]

    def cost(added: np.ndarray) -> np.ndarray:
        variance = base + added[:, None]
        return (redundancy * np.log(variance) + square / variance).sum(axis=(0, 1))

    # Magnitude and phase each get their own only if that fits clearly better than one for both.
    by_part = [a.swapaxes(1, 2) for a in (square, redundancy, base)]
    together = [np.concatenate(a, axis=1) for a in by_part]
    apart = excess_variance(by_part[0], by_part[1], by_part[2])
    alike = excess_variance(together[0], together[1], together[2])[None]
    differ = (cost(alike) - cost(apart) > _WORTH_A_PARAMETER) & (dof[bins] >= 10)
    excess[:, bins] = np.where(differ, apart, alike)
    return excess


def _minimise(
    cost: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Many one-dimensional minima at once, on ever finer logarithmic grids."""
    for points in (13, 9, 9):
        grid = np.geomspace(low, high, points)
        costs = np.array([cost(candidate) for candidate in grid])
        best = costs.argmin(axis=0)[None]
        around = (best + np.array([[-1], [0], [1]])).clip(0, points - 1)
        low, middle, high = np.take_along_axis(grid, around, axis=0)
    return middle, costs.min(axis=0)
