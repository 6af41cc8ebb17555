# SPDX-License-Identifier: GPL-3.0-or-later
"""Sparse LDL^H of a batch of matrices, and the entries of their inverses on the same pattern.

SciPy's sparse solvers take one matrix at a time and give an inverse only column by column, at
quadratic cost. Error bars need only the entries on the filled pattern, which Takahashi's
recursion yields for the price of the factorisation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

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


class _Pivot(NamedTuple):
    node: int
    later: np.ndarray
    """The neighbours that are eliminated after it."""
    diagonal: int
    row: np.ndarray
    column: np.ndarray
    block: np.ndarray
    """Slots of later x later."""


def _symmetric_lu(matrix: sparse.csc_matrix) -> Any:
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def elimination_fronts(pattern: sparse.spmatrix, budget: float) -> dict[int, list[int]] | None:
    """Each node's later neighbours. Both are in a minimum-degree order of elimination.

    None if the sum of their squared counts, the work of one factorisation, exceeds `budget`.
    """
    size = pattern.shape[0]
    dominant = (pattern.sign() + size * sparse.identity(size)).tocsc()
    order = np.argsort(_symmetric_lu(dominant).perm_c)
    upper = sparse.triu(dominant[order][:, order], 1, "csr")
    fronts = [set(row.tolist()) for row in np.split(upper.indices, upper.indptr[1:-1])]
    for front in fronts:
        budget -= len(front) ** 2
        if budget < 0:
            return None
        if front:
            fronts[min(front)] |= front - {min(front)}
    names = order.tolist()
    return {names[k]: [names[j] for j in sorted(front)] for k, front in enumerate(fronts)}


class SparseSystem:
    """The same interface as `DenseSystem`, with slots only on the filled pattern."""

    def __init__(self, fronts: dict[int, list[int]]) -> None:
        self.size = len(fronts)
        later = {node: np.array(front, int) for node, front in fronts.items()}
        rows = np.repeat(list(later), [len(front) for front in later.values()])
        columns = np.concatenate(list(later.values()))
        nodes = np.arange(self.size)
        upper, lower = rows * self.size + columns, columns * self.size + rows
        self._keys = np.sort(np.concatenate([upper, lower, nodes * self.size + nodes]))
        self.slot_count = len(self._keys)
        # A front lies within its parent's, whose slots are then looked up instead of searched for.
        rank = {node: k for k, node in enumerate(fronts)}
        tables: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._pivots: list[_Pivot] = []
        for node, front in reversed(later.items()):
            members = np.append(node, front)
            at = np.empty((len(members), len(members)), np.intp)
            at[0] = self.slots(members[0], members)
            at[:, 0] = self.slots(members, members[0])
            if len(front):
                ranks, parent_slots = tables[fronts[node][0]]
                where = np.searchsorted(ranks, [rank[m] for m in fronts[node]])
                at[1:, 1:] = parent_slots[where[:, None], where]
            tables[node] = np.array([rank[node], *(rank[m] for m in fronts[node])]), at
            self._pivots.append(_Pivot(node, front, at[0, 0], at[0, 1:], at[1:, 0], at[1:, 1:]))
        self._pivots.reverse()

    def slots(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, row * self.size + column)

    def solve(self, entries: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        if entries.shape[1] == 1:
            return self._compiled_solver(entries)(rhs)
        return self._substitute(self._factor(entries), rhs)

    def invert(self, entries: np.ndarray) -> tuple[np.ndarray, Solver]:
        compiled = self._compiled_solver(entries) if entries.shape[1] == 1 else None
        factors = self._factor(entries)
        inverse = np.empty_like(factors)
        for pivot in reversed(self._pivots):
            lower = factors[pivot.column]
            beside = -np.einsum("ikb,kb->ib", inverse[pivot.block], lower)
            inverse[pivot.row] = inverse[pivot.column] = beside
            inverse[pivot.diagonal] = 1 / factors[pivot.diagonal] - (lower * beside).sum(axis=0)
        return inverse, compiled or functools.partial(self._substitute, factors)

    def _compiled_solver(self, entries: np.ndarray) -> Solver:
        """For a single matrix, SuperLU is faster than any loop in Python."""
        filled = np.flatnonzero(entries[:, 0])
        place = divmod(self._keys[filled], self.size)
        lu = _symmetric_lu(sparse.csc_matrix((entries[filled, 0], place), (self.size, self.size)))
        if np.iscomplexobj(entries):
            return lambda rhs: lu.solve(rhs.astype(complex))
        return lambda rhs: lu.solve(rhs.real.copy()) + 1j * lu.solve(rhs.imag.copy())

    def _substitute(self, factors: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        x = rhs.astype(complex)
        for pivot in self._pivots:
            x[pivot.later] -= factors[pivot.column] * x[pivot.node]
        for pivot in reversed(self._pivots):
            known = (factors[pivot.row] * x[pivot.later]).sum(axis=0)
            x[pivot.node] = (x[pivot.node] - known) / factors[pivot.diagonal]
        return x

    def _factor(self, entries: np.ndarray) -> np.ndarray:
        """L below the diagonal and D L^H on and above it, in place."""
        for pivot in self._pivots:
            lower = entries[pivot.column] / entries[pivot.diagonal]
            entries[pivot.column] = lower
            entries[pivot.block] -= lower[:, None] * entries[pivot.row]
        return entries
