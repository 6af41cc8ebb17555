# SPDX-License-Identifier: GPL-3.0-or-later
"""A wiring under construction, which can price many changes at once."""

import numpy as np

from arraycal.planning.problem import Problem


class Draft:
    """A move is some pairs, shape (K, 2), each with a change: +1 to add, -1 to remove, 0 to pad.

    By Woodbury's identity its effect needs only a few entries of the inverse and of its square.
    """

    def __init__(self, problem: Problem, joined: np.ndarray, reference: int) -> None:
        self.problem = problem
        self.joined = joined.copy()
        self.reference = reference
        self.refresh()

    def refresh(self) -> None:
        """Clears the rounding errors that moves have left."""
        self._inverse = self.problem.inverses(self.joined, self.reference)
        self._square = self._inverse @ self._inverse

    @property
    def cost(self) -> float:
        return float(np.einsum("smm->", self._inverse))

    @property
    def spare_ports(self) -> np.ndarray:
        return self.problem.ports - self.joined.sum(axis=1)

    def gains_of_adding(self) -> np.ndarray:
        """How much each new line would lower the cost, shape (M, M); 0 where none can go."""
        gain = np.zeros(self.joined.shape)
        for sign, *matrices in zip(self.problem.signs, self._inverse, self._square, strict=True):
            once, twice = (a.diagonal()[:, None] + a.diagonal() + 2 * sign * a for a in matrices)
            gain += twice / (1 / self.problem.weight + once)
        free = self.spare_ports > 0
        return np.triu(gain * (free[:, None] & free & ~self.joined), 1)

    def changes_in_cost(self, pairs: np.ndarray, change: np.ndarray) -> np.ndarray:
        """For N moves, `pairs` (N, K, 2) and `change` (K,). Infinite for one that disconnects."""
        p, q = pairs[..., 0], pairs[..., 1]
        weight = (change * self.problem.weight[p, q])[..., None]
        total = np.zeros(len(pairs))
        for sign, *matrices in zip(self.problem.signs, self._inverse, self._square, strict=True):
            once, twice = (_between(a, p, q, sign) for a in matrices)
            core = np.eye(len(change)) + weight * once
            if sign < 0:
                # This is the ratio of the weighted counts of spanning trees, after and before.
                apart = np.linalg.det(core) < 1e-7
                total[apart] = np.inf
            core[np.isinf(total)] = np.eye(len(change))
            total -= np.einsum("nkk->n", np.linalg.solve(core, weight * twice))
        return total

    def after(self, pairs: np.ndarray, change: np.ndarray) -> np.ndarray:
        joined = self.joined.copy()
        joined[pairs[:, 0], pairs[:, 1]] = joined[pairs[:, 1], pairs[:, 0]] = change > 0
        return joined

    def make(self, pairs: np.ndarray, change: np.ndarray) -> None:
        p, q = pairs.T
        self.joined = self.after(pairs, change)
        for sign, inverse, square in zip(
            self.problem.signs, self._inverse, self._square, strict=True
        ):
            u, v = inverse[:, p] + sign * inverse[:, q], square[:, p] + sign * square[:, q]
            core = np.diag(1 / (change * self.problem.weight[p, q])) + u[p] + sign * u[q]
            t = u @ np.linalg.inv(core)
            square += np.hstack([t @ (u.T @ u) - v, -t]) @ np.hstack([t, v]).T
            inverse -= t @ u.T


def _between(matrix: np.ndarray, p: np.ndarray, q: np.ndarray, sign: int) -> np.ndarray:
    """b_j' matrix b_k for the lines of each move, where b = e_p + sign * e_q. Shape (N, K, K)."""
    flat = matrix.ravel()
    size = len(matrix)

    def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return flat[rows[:, :, None] * size + columns[:, None]]

    mixed = entries(p, q)
    return entries(p, p) + entries(q, q) + sign * (mixed + mixed.transpose(0, 2, 1))
