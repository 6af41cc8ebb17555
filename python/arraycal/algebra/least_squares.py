# SPDX-License-Identifier: GPL-3.0-or-later
"""Linear models in which each row touches a few unknowns."""

import numpy as np
from scipy import sparse

from arraycal.algebra.dense import DenseSystem
from arraycal.algebra.elimination import SparseSystem, elimination_fronts
from arraycal.support.memo import remembered

# Rough costs in seconds, only to choose between the two kinds of system.
_DENSE_FLOP, _DENSE_ENTRY, _SPARSE_PIVOT, _SPARSE_ENTRY = 5e-11, 1e-8, 3e-5, 3e-9
_MOST_SPARSE_ENTRIES = 5e7


class Design:
    """Row r says: sum over k of coef[r, k] * x[columns[r, k]] = z[r], with weight[r].

    Every array has a last axis of B problems, or of 1 if they share it. The unknowns marked in
    `held`, shape (size,), stay at zero. `queries` are the columns of further combinations of
    unknowns whose variance will be asked for.
    """

    def __init__(self, size: int, columns: np.ndarray, queries: np.ndarray, batch: int) -> None:
        self.columns = columns
        self._system = system_for(size, np.concatenate([columns, queries]), batch)
        self._slots = self._system.slots(columns[:, :, None], columns[:, None, :])
        self._diagonal = self._system.slots(np.arange(size), np.arange(size))
        self._into_slots = summing(self._slots, self._system.slot_count)
        self._into_unknowns = summing(columns, size)

    def solve(
        self, coef: np.ndarray, weight: np.ndarray, z: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        """The x, shape (size, B), with the least weighted squared residual."""
        coef = self._free(coef, held)
        rhs = self._into_unknowns @ (coef.conj() * (weight * z)[:, None]).reshape(-1, z.shape[-1])
        return self._system.solve(self._normal(coef, weight, held), rhs)

    def covariance(self, coef: np.ndarray, weight: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The covariance of x, packed for `variance`, if the weights are inverse variances."""
        packed = self._system.invert(self._normal(self._free(coef, held), weight, held))[0]
        packed[self._diagonal[held]] = 0
        return packed

    def variance(self, covariance: np.ndarray, columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The variance of sum over k of coef[r, k] * x[columns[r, k]], for rows or queries."""
        block = covariance[self._system.slots(columns[:, :, None], columns[:, None, :])]
        return np.maximum(np.einsum("rjb,rjkb,rkb->rb", coef, block, coef), 0)

    def _free(self, coef: np.ndarray, held: np.ndarray) -> np.ndarray:
        return coef * ~held[self.columns, None]

    def _normal(self, coef: np.ndarray, weight: np.ndarray, held: np.ndarray) -> np.ndarray:
        products = (coef.conj() * weight[:, None])[:, :, None] * coef[:, None]
        entries = self._into_slots @ products.reshape(self._slots.size, -1)
        entries[self._diagonal[held]] = 1
        return entries


def summing(targets: np.ndarray, size: int) -> sparse.csc_matrix:
    """The matrix that adds item i of a flat array into row targets.flat[i]."""
    count = targets.size
    return sparse.csc_matrix((np.ones(count), targets.ravel(), np.arange(count + 1)), (size, count))


@remembered
def system_for(size: int, columns: np.ndarray, batch: int) -> DenseSystem | SparseSystem:
    """The cheaper kind of system for rows that touch these unknowns."""
    width = columns.shape[1]
    spare_s = batch * (_DENSE_FLOP * size**3 + _DENSE_ENTRY * size**2) - _SPARSE_PIVOT * size
    if spare_s > 0:
        rows, others = np.repeat(columns, width, axis=1).ravel(), np.tile(columns, width).ravel()
        pattern = sparse.csr_matrix((np.ones(len(rows)), (rows, others)), (size, size))
        budget = min(spare_s / (batch * _SPARSE_ENTRY), _MOST_SPARSE_ENTRIES)
        fronts = elimination_fronts(pattern, budget)
        if fronts is not None:
            return SparseSystem(fronts)
    return DenseSystem(size)
