# SPDX-License-Identifier: GPL-3.0-or-later
"""From a covariance matrix of receivers on one source to a look."""

import numpy as np

from arraycal.common_source.factor import fit_factor, second_source, unknown_noise_split
from arraycal.core import budget, catalogue, thresholds
from arraycal.core.budget import ErrorBudget
from arraycal.core.findings import found
from arraycal.core.observation import Observation
from arraycal.core.statistics import student_widening

_FEWEST_DOF = 4
_FEWEST_SNAPSHOTS = 30
"""If their number is not stated, a misfit that only fewer would leave is a second source."""


def look_at_covariance(R: np.ndarray, snapshots: int | None) -> Observation:
    """R has the shape (M, M, F). If `snapshots` is None, the misfit of one source tells it."""
    M, _, bins = R.shape
    factor = fit_factor(R.transpose(2, 0, 1))
    count: float = snapshots or _FEWEST_SNAPSHOTS
    # Of all the entries off the diagonal together: snapshots * sum of snr[p] snr[q]
    pair_snr = count * (factor.snr.sum(axis=1) ** 2 - (factor.snr**2).sum(axis=1))
    least_snr = thresholds.DETECTED_SNR * (M - 1) / 4 if snapshots else 1e-6
    if pair_snr.mean() < least_snr:
        return Observation.empty(M, bins, found(catalogue.NO_SOURCE))
    misfit = float(factor.misfit(count).mean())
    if misfit > thresholds.MOST_SECOND_SOURCE:
        return Observation.empty(M, bins, second_source(misfit))

    y = factor.gain.T
    parts = {budget.BIAS: np.full((2, M), misfit**2 / 2)}
    if M == 2:
        parts[budget.OWN_NOISE] = unknown_noise_split(factor.snr.mean(axis=0))
    dof = factor.dof * bins
    if snapshots is None and dof < _FEWEST_DOF:
        return Observation(y)
    count = snapshots or dof / (factor.chi2(1).sum() * student_widening(dof) + 1e-100)
    noise_var = factor.variance.T / count * abs(y) ** 2
    errors = ErrorBudget.across_band(parts)
    return Observation(y, noise_var, errors, residuals=factor.residuals(count))
