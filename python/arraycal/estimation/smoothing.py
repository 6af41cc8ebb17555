# SPDX-License-Identifier: GPL-3.0-or-later
"""Sharing information across frequency, as far as the data allow.

With its delay removed, each antenna's log response is fitted by ever more cosines. The fits are
averaged, each weighted by Akaike's criterion, so ripple that stands above the noise stays and the
error bars allow for ripple that may hide in it. A response that no fit explains is left bin by bin.
"""

import numpy as np
from scipy import linalg, ndimage, special

from arraycal.core import response
from arraycal.core.gains import Gains, parts

FEWEST_BINS = 8
_MOST_TERMS = 160
_TEMPERATURE = 5.0
"""Akaike's weights have 2. Flatter ones are what it takes for 95% regions to cover weak ripple."""


def smooth(gains: Gains, freq_hz: np.ndarray) -> Gains:
    """Gains with smaller errors where the response is smooth, and error bars to match."""
    noise = gains.var - gains.floor
    usable = np.isfinite(gains.var).all(axis=(0, 2)) & (noise[1] > 0).all(axis=1)
    if len(freq_hz) < FEWEST_BINS or not usable.any():
        return gains
    order = np.argsort(freq_hz)
    offset = freq_hz[order] - freq_hz.min()
    delay = response.delay_response(response.delay_s(gains, freq_hz), offset)
    basis = _basis(offset / offset[-1], min(len(offset) // 2, _MOST_TERMS))

    value, var = gains.value.copy(), gains.var.copy()
    for m in np.flatnonzero(usable):
        flat = _unwrapped_log(gains.value[m, order] / delay[m], 1 / gains.var[1, m, order])
        curves = parts(flat)
        for k in np.flatnonzero((noise[:, m] > 0).all(axis=1)):
            curves[k], remaining = _fit(basis, curves[k], noise[k, m, order])
            var[k, m, order] = gains.floor[k, m, order] + remaining
        value[m, order] = np.exp(curves[0] + 1j * curves[1]) * delay[m]
    return Gains(value, var, gains.floor)


def _basis(x: np.ndarray, terms: int) -> np.ndarray:
    """Orthonormal columns, smoothest first. Polynomials lead, as cosines have no end slope."""
    polynomials = np.polynomial.legendre.legvander(2 * x - 1, 3)
    cosines = np.cos(np.pi * np.outer(x, np.arange(3, terms - 1)))
    return np.linalg.qr(np.hstack([polynomials, cosines]))[0]


def _unwrapped_log(value: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Unwrapped along a running mean, so that one noisy bin cannot add a turn."""
    guide = ndimage.uniform_filter1d(weight * value / abs(value), 5)
    return np.log(value * np.exp(-1j * np.angle(guide))) + 1j * np.unwrap(np.angle(guide))


def _fit(basis: np.ndarray, data: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fitted curve and its variance, or `data` and `noise` if no number of terms fits."""
    sigma = np.sqrt(noise)
    level = np.median(data)
    whitened = (data - level) / sigma
    for terms in sorted({min(size, basis.shape[1]) for size in (24, 64, _MOST_TERMS)}):
        # After a Cholesky factor, the first k columns span the fit with k terms, for every k.
        scaled = basis[:, :terms] / sigma[:, None]
        try:
            factor = linalg.cholesky(scaled.T @ scaled, lower=True, check_finite=False)
        except linalg.LinAlgError:
            break
        columns = linalg.solve_triangular(factor, scaled.T, lower=True, check_finite=False)
        amount = columns @ whitened
        chi2 = whitened @ whitened - np.cumsum(amount**2)
        criterion = chi2 + 2 * np.arange(terms)
        best = int(criterion.argmin())
        room = best < 0.6 * terms or terms == basis.shape[1]
        if room and special.chdtrc(len(data) - best - 1, chi2[best]) > 1e-3:
            weight = np.exp((criterion[best] - criterion) / _TEMPERATURE)
            present = np.cumsum(weight[::-1])[::-1] / weight.sum()
            spread = present * (1 + (1 - present) * amount**2)
            return level + sigma * ((present * amount) @ columns), noise * (spread @ columns**2)
    return data, noise
