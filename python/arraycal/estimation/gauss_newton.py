# SPDX-License-Identifier: GPL-3.0-or-later
"""Gauss-Newton on a model, with an optional prior on the magnitudes."""

import numpy as np

from arraycal.algebra.least_squares import Design
from arraycal.core.gains import wrap
from arraycal.estimation.models import Model, Noise, Rows

_MOST_ITERATIONS = 60
CONVERGED = 1e-6
_LONGEST_STEP = 0.5


class GaussNewton:
    """Args:
    spread: the standard deviation of log |alpha| and log |beta| about their unknown means.
    """

    def __init__(self, model: Model, spread: float | None = None) -> None:
        self.model = model
        self._groups = [] if spread is None else [nodes for nodes, _ in model.alike]
        width = model.columns.shape[1]
        # Each group of magnitudes gets one more unknown, its mean, and a row for each member.
        prior = [
            np.column_stack([nodes, np.full((len(nodes), width - 1), model.size + k)])
            for k, nodes in enumerate(self._groups)
        ]
        self._prior_weight = np.concatenate(
            [np.zeros(0)]
            + [np.full(len(nodes), spread**-2 / n) for nodes, n in model.alike if spread]
        )
        self._design = Design(
            model.size + len(prior),
            np.concatenate([model.columns, *prior]),
            model.queries,
            model.bins,
        )

    def start(self) -> np.ndarray:
        """An estimate that needs no guess, and is exact for data without noise.

        Phases come from a linear problem in phasors, which has no wraps and no local minima.
        The log-linear problem about those phases then gives the magnitudes.
        """
        model = self.model
        ends, ratio, variance = model.edges
        anchor = model.held[:, None] * (1.0 + 0j)
        turn = ratio / abs(ratio)
        coef = np.stack([np.ones_like(turn), -turn], axis=1)
        design = Design(model.size, ends, ends[:0], model.bins)
        misfit = turn * anchor[ends[:, 1]] - anchor[ends[:, 0]]
        phasors = anchor + design.solve(coef, 1 / (variance + 1e-3), misfit, model.held)
        x = 1j * np.angle(phasors)
        return x + self.log_linear_step(x)

    def log_linear_step(self, x: np.ndarray) -> np.ndarray:
        rows = self.model.rows(x, None)
        return self.step(x, rows, rows.variance(Noise.stated(self.model.bins)))

    def converge(self, x: np.ndarray, noise: Noise) -> tuple[np.ndarray, Rows]:
        """The estimate, and the rows about it."""
        for _ in range(_MOST_ITERATIONS):
            rows = self.model.rows(x, noise)
            step = self.step(x, rows, rows.variance(noise))
            size = abs(step).max(axis=0)
            x = x + step * (_LONGEST_STEP / np.maximum(size, _LONGEST_STEP))
            if size.max() < CONVERGED:
                break
        return wrap(x), self.model.rows(x, noise)

    def step(self, x: np.ndarray, rows: Rows, variance: np.ndarray) -> np.ndarray:
        """The change of x that solves `rows`, whose parts have `variance`, shape (2, R, F)."""
        z = np.concatenate([rows.z, *(x[g].real.mean(axis=0) - x[g].real for g in self._groups)])
        steps = [
            self._design.solve(coef, weight, z, held)[: self.model.size]
            for coef, weight, held in self._systems(rows, variance)
        ]
        return steps[0].real + 1j * steps[-1].imag

    def covariances(self, rows: Rows, variance: np.ndarray) -> list[np.ndarray]:
        """Packed, for magnitude and for phase; just one if they are the same."""
        return [self._design.covariance(*system) for system in self._systems(rows, variance)]

    def redundancy(
        self, rows: Rows, variance: np.ndarray, covariances: list[np.ndarray]
    ) -> np.ndarray:
        """The share of each row's error that shows in its residual: 0 outside any loop."""
        fitted = [self._design.variance(c, self.model.columns, rows.coef) for c in covariances]
        share = 1 - np.array(fitted) / variance
        return np.where(share > 1e-7, share, 0)

    def variances(self, covariances: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Of log-magnitude and phase, shape (2, M, F), for each of the model's outputs."""
        queries = self.model.queries
        result = {}
        for name, coef in self.model.outputs.items():
            coef = np.broadcast_to(coef[:, None], (*queries.shape, 1))
            each = [self._design.variance(c, queries, coef) for c in covariances]
            result[name] = np.stack([each[0], each[-1]])
        return result

    def _systems(
        self, rows: Rows, variance: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Coefficients, weights and held unknowns of the magnitude and the phase problem."""
        held = self.model.held
        if not self._groups:
            same = np.array_equal(variance[0], variance[1])
            return [(rows.coef, 1 / part, held) for part in variance[: 1 if same else 2]]
        prior = np.zeros((len(self._prior_weight), *rows.coef.shape[1:]))
        prior[:, 0], prior[:, 1] = 1, -1
        coef = np.concatenate([rows.coef, prior])
        weight = np.repeat(self._prior_weight[:, None], self.model.bins, axis=1)
        return [
            (
                coef,
                np.concatenate([1 / variance[part], weight * (not is_phase)]),
                np.append(held, [is_phase] * len(self._groups)),
            )
            for part, is_phase in enumerate((False, True))
        ]
