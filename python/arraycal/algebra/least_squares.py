# SPDX-License-Identifier: GPL-3.0-or-later
"""Linear models in which each row touches a few unknowns."""

import numpy as np
from scipy import sparse

from arraycal.algebra.elimination import DenseSystem, Solver, SparseSystem, elimination_fronts
from arraycal.support.memo import remembered

# Rough costs in seconds, only to choose between the two kinds of system.
_DENSE_FLOP, _DENSE_ENTRY, _SPARSE_PIVOT, _SPARSE_ENTRY = 5e-11, 1e-8, 3e-5, 3e-9
_MOST_SPARSE_ENTRIES = 5e7


class Design:
    """Row r says: sum over k of coef[r, k] * x[columns[r, k]] = z[r], with weight[r].

    Every array has a last axis of B problems, or of 1 if they share it. The unknowns marked in
    `held`, shape (size,), stay at zero. `queries` are the columns of further combinations of
    unknowns whose variance will be asked for. Make one with `design`.
    """

    def __init__(self, size: int, columns: np.ndarray, queries: np.ndarray, batch: int) -> None:
        self.columns = columns
        self._system = system = system_for(size, np.concatenate([columns, queries]), batch)
        self._slots = system.slots(columns[:, :, None], columns[:, None, :])
        self._query_slots = system.slots(queries[:, :, None], queries[:, None, :])
        self._diagonal = system.slots(np.arange(size), np.arange(size))
        self._slot_sums = summing(self._slots, system.slot_count)
        self._into_unknowns = summing(columns, size)

    def solve(
        self, coef: np.ndarray, weight: np.ndarray, z: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        """The x, shape (size, B), with the least weighted squared residual."""
        coef = coef * ~held[self.columns, None]
        products = (coef.conj() * weight[:, None])[:, :, None] * coef[:, None]
        entries = self._slot_sums @ products.reshape(self._slots.size, -1)
        entries[self._diagonal[held]] = 1
        return self._system.solve(entries, self.pull(coef.conj(), weight * z))

    def pull(self, coef: np.ndarray, weighted_z: np.ndarray) -> np.ndarray:
        """The right-hand side of the normal equations."""
        return self._into_unknowns @ (coef * weighted_z[:, None]).reshape(-1, weighted_z.shape[-1])

    def invert(
        self, products: np.ndarray, weight: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, Solver]:
        """The packed covariance of x, if the weights are inverse variances, and its solver.

        `products` are coef[r, j] * coef[r, k], with the coefficients of held unknowns at zero.
        """
        weighted = products * weight[:, None, None]
        entries = self._slot_sums @ weighted.reshape(self._slots.size, -1)
        entries[self._diagonal[held]] = 1
        packed, solver = self._system.invert(entries)
        packed = packed.copy()
        packed[self._diagonal[held]] = 0
        return packed, solver

    def row_variance(self, covariance: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Of each of the first rows' fitted values."""
        block = covariance.take(self._slots[: len(products)], axis=0)
        return np.einsum("rjkb,rjkb->rb", block, products)

    def query_variance(self, covariance: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Of sum over k of coef[k] * x[queries[m, k]]."""
        return np.maximum(np.einsum("j,mjkb,k->mb", coef, covariance[self._query_slots], coef), 0)


design = remembered(Design)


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
        rows = np.repeat(columns, width, axis=1).ravel()
        others = np.tile(columns, width).ravel()
        pattern = sparse.csr_matrix((np.ones(len(rows)), (rows, others)), (size, size))
        budget = min(spare_s / (batch * _SPARSE_ENTRY), _MOST_SPARSE_ENTRIES)
        fronts = elimination_fronts(pattern, budget)
        if fronts is not None:
            return SparseSystem(fronts)
    return DenseSystem(size)


class Laplacian:
    """As `Design`, for coefficients that are always (1, -1). Make one with `laplacian`."""

    def __init__(self, ends: np.ndarray, held: np.ndarray, queries: np.ndarray, batch: int) -> None:
        size, count = len(held), len(ends)
        padded = np.pad(ends, ((0, 0), (0, queries.shape[1] - 2)), "edge")
        system = self._system = system_for(size, np.concatenate([padded, queries]), batch)
        self._slots = system.slots(ends[:, :, None], ends[:, None, :]).reshape(count, 4)
        self._query_slots = system.slots(queries[:, :, None], queries[:, None, :])
        self._held_slots = system.slots(np.flatnonzero(held), np.flatnonzero(held))
        coef = np.array([1.0, -1.0]) * ~held[ends]
        rows = np.arange(count)
        place = (ends.ravel(), rows.repeat(2))
        self._incidence = sparse.csr_matrix((coef.ravel(), place), (size, count), complex)
        products = (coef[:, :, None] * coef[:, None]).ravel()
        place = (self._slots.ravel(), rows.repeat(4))
        self._into_slots = sparse.csc_matrix((products, place), (system.slot_count, count))
        self._out_of_slots = self._into_slots.T

    def invert(self, weight: np.ndarray) -> tuple[np.ndarray, Solver]:
        """The packed covariance, and a function from weight * z to the x that fits z."""
        entries = self._into_slots @ weight
        entries[self._held_slots] = 1
        covariance, solver = self._system.invert(entries)
        covariance = covariance.copy()
        covariance[self._held_slots] = 0
        return covariance, lambda pull: solver(self._incidence @ pull)

    def edge_variance(self, covariance: np.ndarray) -> np.ndarray:
        """Of each fitted difference: the effective resistance across the edge."""
        return self._out_of_slots @ covariance

    def query_variance(self, covariance: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Shape (N, queries, B), for N ways, shape (N, K), to combine each query's unknowns."""
        block = covariance[self._query_slots]
        products = (coef[:, :, None] * coef[:, None]).reshape(len(coef), -1)
        variance = products @ block.reshape(len(block), products.shape[1], -1)
        return np.maximum(variance, 0).swapaxes(0, 1)


laplacian = remembered(Laplacian)
