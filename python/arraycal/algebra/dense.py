# SPDX-License-Identifier: GPL-3.0-or-later
"""Hermitian positive definite systems held as dense matrices, for small or full patterns."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

Solver = Callable[[np.ndarray], np.ndarray]


class DenseSystem:
    """The matrices of a batch are the columns of an array with one row for each slot."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.slot_count = size * size

    def slots(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return row * self.size + column

    def solve(self, entries: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """A^-1 rhs for `rhs` of shape (size, B)."""
        if np.iscomplexobj(entries):
            return np.linalg.solve(self._matrices(entries), rhs.T[..., None])[..., 0].T
        return _joined(np.linalg.solve(self._matrices(entries), _split(rhs)))

    def invert(self, entries: np.ndarray) -> tuple[np.ndarray, Solver]:
        """For real matrices: the entries of A^-1 slot by slot, and a function that applies it."""
        matrices = self._matrices(entries)
        failed = True
        if len(matrices) == 1:  # Cholesky is three times as fast, but takes no batches
            factor, failed = lapack.dpotrf(matrices[0].T)
        if failed:
            inverse = np.linalg.inv(matrices)
        else:
            root = lapack.dtrtri(factor, overwrite_c=True)[0]
            inverse = (root @ root.T)[None]
        return inverse.reshape(-1, self.slot_count).T, lambda rhs: _joined(inverse @ _split(rhs))

    def _matrices(self, entries: np.ndarray) -> np.ndarray:
        return entries.T.reshape(-1, self.size, self.size)


def _split(rhs: np.ndarray) -> np.ndarray:
    """Real and imaginary parts as two right-hand sides, shape (B, size, 2)."""
    return np.ascontiguousarray(rhs.T, complex)[..., None].view(float)


def _joined(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(x).view(complex)[..., 0].T
