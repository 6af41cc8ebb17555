# SPDX-License-Identifier: GPL-3.0-or-later
"""Least squares on a graph, where each row is the difference of two unknowns."""

import numpy as np
from scipy import sparse

from arraycal.algebra.dense import Solver
from arraycal.algebra.least_squares import system_for
from arraycal.support.memo import remembered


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
        return np.maximum(products @ block.reshape(len(block), products.shape[1], -1), 0).swapaxes(
            0, 1
        )


laplacian = remembered(Laplacian)
