# SPDX-License-Identifier: GPL-3.0-or-later
"""Cramer-Rao lower bounds, for any wiring."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.errors import ArraycalError
from arraycal.estimation.chain_graph import ChainGraph
from arraycal.estimation.modes import FULL, RELATIVE, two_way_mode_named
from arraycal.estimation.solver import Task, solve
from arraycal.support import checks
from arraycal.support.threads import one_blas_thread


@dataclass(frozen=True, eq=False)
class Bound:
    """The least variance E|error|^2 of an unbiased estimate, for each antenna.

    It is 0 at the reference, and infinite for what the measurements do not determine.
    """

    alpha: np.ndarray
    beta: np.ndarray
    c: np.ndarray

    @property
    def trace(self) -> float:
        """The paper's objective: the sum of the bounds on alpha and beta."""
        return float(self.alpha.sum() + self.beta.sum())


@one_blas_thread()
def crlb(
    wiring: Wiring,
    noise_var: Any,
    alpha: Any = 1,
    beta: Any = 1,
    *,
    mode: str | None = None,
    reference_known: bool = True,
) -> Bound:
    """The Cramer-Rao bound: the least error that any unbiased estimate can have.

    Args:
        wiring: of M antennas, with h at one frequency. Lines without h count as |h| = 1.
        noise_var: the variance of y: one value, or a matrix [rx, tx] of shape (M, M).
        alpha: the true transmit gains: one value, or shape (M,).
        beta: the true receive gains, likewise.
        mode: "full" if the estimator knows h, "relative" if not, and then only `c` is bounded. By
            default "full" if the wiring states h.
        reference_known: whether the reference's gains are known, as in the paper.

    Returns:
        The variances `alpha`, `beta` and `c`, each of shape (M,).

    Raises:
        ArraycalError: if the wiring cannot give this calibration, or a shape is wrong.

    >>> crlb(Wiring.chain(4, h=1), 0.01).alpha.round(6).tolist()
    [0.0, 0.01, 0.02, 0.03]
    """
    if not isinstance(wiring, Wiring):
        raise ArraycalError(f"crlb needs a Wiring, not {type(wiring).__name__}")
    M = wiring.antennas
    states_h = wiring.h is not None and not np.isnan(wiring.h).any()
    chosen = two_way_mode_named(mode) if mode is not None else FULL if states_h else RELATIVE
    chosen.require_solvable(wiring, reference_known)
    true = {"alpha": checks.each("alpha", alpha, M, "antenna")}
    true["beta"] = checks.each("beta", beta, M, "antenna")
    checks.gains("alpha and beta", list(true.values()))
    true["c"] = true["beta"] / true["alpha"]
    if wiring.h is not None and wiring.h.ndim > 1:
        raise ArraycalError("crlb is for one frequency: give h one value for each link")
    noise = checks.array("noise_var", noise_var, float)
    if noise.shape not in ((), (M, M)):
        raise ArraycalError(f"noise_var must be one value or {M} x {M}, not {noise.shape}")

    # The Fisher matrix is the normal matrix at the truth. In logarithms it depends on the SNRs
    # alone, so unit gains with the noise scaled to match serve for any gains.
    h = np.ones(len(wiring.links)) if wiring.h is None else np.nan_to_num(wiring.h, nan=1.0)
    apart = wiring.ends[:, 0] != wiring.ends[:, 1]
    rx, tx = np.concatenate([wiring.ends, wiring.ends[apart, ::-1]]).T
    power = abs(true["beta"][rx] * np.concatenate([h, h[apart]]) * true["alpha"][tx]) ** 2
    inverse_snr = np.broadcast_to(noise, (M, M))[rx, tx] / power
    measurement = Measurement(M, rx, tx, np.ones(len(rx)), inverse_snr)
    links = ChainGraph.of(wiring.replace(h=1), measurement, least_variance=1e-100)
    solution = solve(links, Task(wiring.reference, chosen, reference_known))

    bounds = {name: np.where(np.arange(M) == wiring.reference, 0, np.inf) for name in true}
    for name, gains in solution.gains.items():
        bounds[name] = gains.only(solution.valid).var.sum(axis=0)[:, 0] * abs(true[name]) ** 2
    return Bound(**bounds)
