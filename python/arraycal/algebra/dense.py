# SPDX-License-Identifier: GPL-3.0-or-later
"""Hermitian positive definite systems held as dense matrices, for small or full patterns."""

import numpy as np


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
        x = np.linalg.solve(self._matrices(entries), np.stack([rhs.real.T, rhs.imag.T], axis=-1))
        return (x[..., 0] + 1j * x[..., 1]).T

    def inverse(self, entries: np.ndarray) -> np.ndarray:
        """The entries of A^-1, slot by slot."""
        return np.linalg.inv(self._matrices(entries)).reshape(-1, self.slot_count).T

    def _matrices(self, entries: np.ndarray) -> np.ndarray:
        return entries.T.reshape(-1, self.size, self.size)
