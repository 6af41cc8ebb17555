# SPDX-License-Identifier: GPL-3.0-or-later
"""The usual case with loops, in which the stated noise explains all residuals.

The edges are then independent and one factorisation serves throughout: for the Gauss-Newton
steps, whose fixed point does not depend on it, and for the error bars. Any frequency that gives
the least cause for doubt is left to the general solver.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from arraycal.algebra.least_squares import laplacian
from arraycal.core.gains import Gains
from arraycal.estimation.gauss_newton import CONVERGED
from arraycal.estimation.models import Model, degrees_of_freedom
from arraycal.estimation.trees import bounded_exp, tree_estimate

_MOST_STEPS = 25
_DOUBT = 0.01
_NEARLY_LINEAR = 0.7
"""With no larger residual, no phase is wrapped and there is no other minimum nearby."""


class ThermalFit(NamedTuple):
    """The solution for the stated noise alone.

    Attributes:
        explained: the frequencies at which noise explains the residuals, shape (F,).
        gains, chi2: at those.
        residuals: at those, for each edge: z, the variance of either part, and the redundancy.
        start: x at the others, if it converged at all of them.
    """

    explained: np.ndarray
    gains: dict[str, Gains]
    chi2: np.ndarray
    residuals: tuple[np.ndarray, np.ndarray, np.ndarray]
    start: np.ndarray | None


def fit_thermal(model: Model) -> ThermalFit:
    ends, ratio, variance = model.edges
    first, second = np.ascontiguousarray(ends.T)
    system = laplacian(ends, model.held, model.queries, model.bins)
    weight = 1 / variance
    covariance, step_from = system.invert(weight)

    def unexplained(x: np.ndarray) -> np.ndarray:
        gain = np.exp(x)
        return ratio * (1 / gain).take(first, axis=0) * gain.take(second, axis=0)

    x = tree_estimate(model)
    with np.errstate(all="ignore"):  # a frequency that runs away is simply not accepted
        # The tree's errors are large, and a logarithm that is right to third order saves a step.
        x = x + step_from(weight * (2 - 4 / (unexplained(x) + 1)))
        length = np.zeros(1)
        for _ in range(_MOST_STEPS):
            z, thermal = model.thermal_residuals(unexplained(x))
            step = step_from(z * (1 / thermal))
            x = x + step
            # The error that remains is the next step, which the last two predict.
            previous = length
            length = abs(step).max(axis=0)
            size = length * np.fmin(2 * length / previous, 1)
            if not ((size >= CONVERGED) & (size < 10)).any():
                break
        score = (z.real**2 + z.imag**2) / thermal
        redundancy = np.maximum(1 - system.edge_variance(covariance) * weight, 1e-4)
        chi2 = 2 * score.sum(axis=0)
        dof = max(2 * degrees_of_freedom(model), 1)
        has_no_outlier = (score / redundancy).max(axis=0) < max(np.log(len(ends) / _DOUBT), 10)
        explained = (size < CONVERGED) & (special.chdtrc(dof, chi2) > _DOUBT) & has_no_outlier

    coef = np.array(list(model.outputs.values()))
    values = bounded_exp((coef @ x[:, explained][model.queries]).swapaxes(0, 1))
    # As in the general solver, residuals above the stated noise widen the error bars.
    widening = np.maximum(chi2[explained] / dof, 1)
    halves = system.query_variance(covariance, coef)[..., explained] * widening / 2
    gains = dict(zip(model.outputs, map(Gains.of, values, halves), strict=True))
    is_start = (size < CONVERGED) & (abs(z).max(axis=0) < _NEARLY_LINEAR)
    start = x[:, ~explained] if is_start[~explained].all() else None
    residuals = z[:, explained], thermal[:, explained] / 2, redundancy[:, explained]
    return ThermalFit(explained, gains, chi2[explained], residuals, start)
