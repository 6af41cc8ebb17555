# SPDX-License-Identifier: GPL-3.0-or-later
"""A fitted source as a look: its gains, with each part of their errors."""

import numpy as np

from arraycal.common_source.factor import unknown_noise_split
from arraycal.common_source.look import Look
from arraycal.common_source.source_fit import SourceFit
from arraycal.core import budget

_EMPTY_SHARE = 0.5
"""With so much of the band free of the source, the noise under it can be read off beside it."""
_FLOOR_UNEVENNESS = 0.3
"""By how much the noise under the source may then differ from that."""


def look_from(fit: SourceFit, bins: int, wander: np.ndarray, misfit: float) -> Look:
    """For the m receivers that hear it. `misfit` is that of a second source too weak to refuse."""
    m = len(fit.receivers)
    ripple = fit.ripple()
    parts = {budget.WANDER: wander, budget.BIAS: np.full((2, m), misfit**2 / 2)}
    y = fit.factor.gain[:, None]
    variance = fit.variance[:, None]
    if m == 2:
        correction, parts[budget.OWN_NOISE] = _noise_of_two(fit)
    else:
        correction = np.ones(m)

    # The phase is best known at the source's centre. From there the delay carries it further.
    delay_var = (fit.variance / 2 + ripple[1] / 4) / (2 * np.pi * fit.width) ** 2
    if bins == 1:
        carried = (2 * np.pi * fit.centre) ** 2 * delay_var * (not fit.is_line)
        parts |= {budget.RIPPLE: ripple, budget.NOISE: np.outer([0, 1], carried)}
    else:
        is_held, factor, snapshots = fit.by_bin(bins)
        y = np.full((m, bins), np.nan, complex)
        variance = np.ones((m, bins))
        y[:, is_held] = factor.gain.T
        variance[:, is_held] = factor.variance.T / snapshots
    y = y * correction[:, None]
    delay = None if fit.is_line else np.stack([fit.delay, delay_var])
    return Look(y, variance * np.nan_to_num(abs(y)) ** 2, parts, delay=delay)


def _noise_of_two(fit: SourceFit) -> tuple[np.ndarray, np.ndarray]:
    """A factor on each magnitude, and its variance, shape (2, 2)."""
    variance = unknown_noise_split(fit.factor.snr)
    if (~fit.bins).mean() < _EMPTY_SHARE:
        return np.ones(2), variance
    power = fit.spectra.power[:, fit.receivers]
    noise_share = np.median(power[~fit.bins], axis=0) / power[fit.bins].mean(axis=0)
    return np.sqrt(np.maximum(1 - noise_share, 1e-3)), _FLOOR_UNEVENNESS**2 * variance
