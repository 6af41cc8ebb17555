# SPDX-License-Identifier: GPL-3.0-or-later
"""Sharing information across frequency, as far as the data allow.

With its delay removed, each antenna's log response is fitted by ever more cosines. The fits are
averaged, each weighted by Akaike's criterion, so ripple that stands above the noise stays and the
error bars allow for ripple that may hide in it. A response that no fit explains is left bin by bin.
"""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage, special
from scipy.linalg import lapack

from arraycal.core import response
from arraycal.core.budget import Over
from arraycal.core.gains import Gains
from arraycal.support.memo import remembered

FEWEST_BINS = 8
_FEW_TERMS, _MOST_TERMS = 24, 160
_GAP_VARIANCE = 100.0
_TEMPERATURE = 5.0
"""Akaike's weights have 2. Flatter ones are what it takes for 95% regions to cover weak ripple."""


def smooth(gains: Mapping[str, Gains], freq_hz: np.ndarray | None) -> dict[str, Gains]:
    """Gains with smaller errors where the response is smooth, and error bars to match."""
    if freq_hz is None or len(freq_hz) < FEWEST_BINS:
        return dict(gains)
    with np.errstate(invalid="ignore"):  # invalid antennas have infinite variances
        return {name: _smooth(each, freq_hz) for name, each in gains.items()}


def smooth_curves(
    curves: np.ndarray, noise: np.ndarray, freq_hz: np.ndarray, penalty: float = 2.0
) -> tuple[np.ndarray, np.ndarray]:
    """Fits and their variances, all of shape (2, M, F). A curve without noise stays as it is.

    `penalty` is what each term must gain in chi-square.
    """
    if len(freq_hz) < FEWEST_BINS:
        return curves.copy(), noise
    order = np.argsort(freq_hz)
    offset = freq_hz[order] - freq_hz.min()
    terms = min(max(len(order) // 2, _FEW_TERMS), len(order) - 1, _MOST_TERMS)
    basis = _basis(offset / offset[-1], terms)
    curves, noise = curves.take(order, axis=2), noise.take(order, axis=2)
    for m in np.flatnonzero((noise[1] > 0).all(axis=1)):
        # Magnitude and phase share the work if they share their noise.
        alike = np.array_equal(noise[0, m], noise[1, m])
        for rows in [[0, 1]] if alike else [[k] for k in range(2) if noise[k, m].all()]:
            fitted = _fit(basis, curves[rows, m], noise[rows[0], m], penalty)
            curves[rows, m], noise[rows, m] = fitted
    back = np.argsort(order)
    return curves.take(back, axis=2), noise.take(back, axis=2)


def _smooth(gains: Gains, freq_hz: np.ndarray) -> Gains:
    # A bin without a bar was interpolated. It keeps the curve whole, and counts for nothing.
    is_gap, averaging = np.isinf(gains.var), gains.budget.averaging(Over.FREQUENCY)
    noise = np.where(is_gap, _GAP_VARIANCE, averaging)
    usable = ~is_gap.all(axis=(0, 2)) & (noise[1] > 0).all(axis=1)
    if not usable.any():
        return gains
    order = np.argsort(freq_hz)
    delay = response.fitted_delay(gains, freq_hz)[usable]
    flat = gains.value[usable] / delay
    weight = 1 / np.fmin(gains.var[1, usable], _GAP_VARIANCE)
    curves = _unwrapped_log(flat[:, order], weight[:, order])[..., np.argsort(order)]
    curves, remaining = smooth_curves(curves, noise[:, usable], freq_hz)
    value, left = gains.value.copy(), averaging.copy()
    value[usable] = np.exp(curves[0] + 1j * curves[1]) * delay
    left[:, usable] = np.where(is_gap[:, usable], np.inf, remaining)
    return Gains(value, gains.budget.averaged(Over.FREQUENCY, left))


@remembered
def _basis(x: np.ndarray, terms: int) -> np.ndarray:
    """Orthonormal rows, smoothest first. Polynomials lead, as cosines have no end slope."""
    polynomials = np.polynomial.legendre.legvander(2 * x - 1, 3)
    cosines = np.cos(np.pi * np.outer(x, np.arange(3, terms - 1)))
    return np.linalg.qr(np.hstack([polynomials, cosines]))[0].T.copy()


def _unwrapped_log(value: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Log-magnitude, and phase unwrapped along a running mean: one noisy bin cannot add a turn."""
    size = abs(value)
    phase = np.angle(value)
    guide = np.unwrap(np.angle(ndimage.uniform_filter1d(weight / size * value, 5)))
    return np.array([np.log(size), phase - 2 * np.pi * np.rint((phase - guide) / (2 * np.pi))])


def _fit(
    basis: np.ndarray, data: np.ndarray, noise: np.ndarray, penalty: float
) -> tuple[np.ndarray, np.ndarray]:
    """The fitted curves and their variances. One that no number of terms fits stays as it is."""
    sigma = np.sqrt(noise)
    level = data.mean(axis=1, keepdims=True)
    whitened = (data - level) / sigma
    curves = data.copy()
    variance = np.tile(noise, (len(data), 1))
    waiting = list(range(len(data)))
    for terms in sorted({min(size, len(basis)) for size in (_FEW_TERMS, 64, _MOST_TERMS)}):
        # After a Cholesky factor, the first k rows span the fit with k terms, for every k.
        scaled = basis[:terms] / sigma
        factor, failed = lapack.dpotrf(scaled @ scaled.T, lower=True)
        if failed:
            break
        shapes = lapack.dtrtri(factor, lower=True)[0] @ scaled
        for k in list(waiting):
            amount = shapes @ whitened[k]
            chi2 = whitened[k] @ whitened[k] - np.cumsum(amount**2)
            criterion = chi2 + penalty * np.arange(terms)
            best = int(criterion.argmin())
            room = best < 0.6 * terms or terms == len(basis)
            if room and special.chdtrc(len(noise) - best - 1, max(chi2[best], 0)) > 1e-3:
                weight = np.exp((criterion[best] - criterion) / _TEMPERATURE)
                present = np.cumsum(weight[::-1])[::-1] / weight.sum()
                curves[k] = level[k] + sigma * ((present * amount) @ shapes)
                variance[k] *= (present * (1 + (1 - present) * amount**2)) @ shapes**2
                waiting.remove(k)
        if not waiting:
            break
    return curves, variance
