# SPDX-License-Identifier: GPL-3.0-or-later
"""Trying every wiring, for small arrays. A wiring is a bit set over the pairs of antennas."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from arraycal.planning.problem import Problem, ends_of

MOST_ANTENNAS = 7
_AT_ONCE = 20_000


def search_all(
    problem: Problem, references: Sequence[int], progress: Callable[[float], None]
) -> tuple[np.ndarray, int]:
    """The best adjacency matrix and reference."""
    pairs = np.array(list(itertools.combinations(range(problem.antennas), 2)))
    wirings = _candidates(problem, pairs)
    costs = []
    for first in range(0, len(wirings), _AT_ONCE):
        joined = _adjacency(wirings[first : first + _AT_ONCE], pairs)
        costs.append(np.stack([problem.cost(joined, f) for f in references], axis=1))
        progress(first / len(wirings))
    for best in np.argsort(np.concatenate(costs).ravel(), kind="stable"):
        wiring, k = divmod(best, len(references))
        joined = _adjacency(wirings[wiring : wiring + 1], pairs)[0]
        if problem.fits_in_time(ends_of(joined), references[k]):
            return joined, references[k]
    raise AssertionError("a tree within the port limits always fits")


def _candidates(problem: Problem, pairs: np.ndarray) -> np.ndarray:
    """The connected wirings within the budget and the ports, less some that cannot be best."""
    M = problem.antennas
    bit = 1 << np.arange(len(pairs), dtype=np.int32)
    ones = np.zeros(1, np.uint8)
    for _ in pairs:
        ones = np.concatenate([ones, ones + 1])
    wirings = np.flatnonzero((ones >= M - 1) & (ones <= problem.lines)).astype(np.int32)
    spare = []
    for m in range(M):
        spare.append(
            problem.ports[m] - ones[wirings & bit[(pairs == m).any(axis=1)].sum()].astype("i1")
        )
    keep = np.min(spare, axis=0) >= 0
    if problem.max_slots is None:  # a line more always helps
        for (p, q), own in zip(pairs, bit, strict=True):
            could_add = (wirings & own == 0) & (spare[p] > 0) & (spare[q] > 0)
            keep &= ~could_add | (ones[wirings] == problem.lines)
    wirings = wirings[keep]

    def crossing(colours: int) -> set[int]:
        """For each way to colour the antennas, the pairs of unlike colour."""
        ways = np.array(list(itertools.product(range(colours), repeat=M)))
        return set(((ways[:, pairs[:, 0]] != ways[:, pairs[:, 1]]) @ bit).tolist())

    for cut in crossing(2) - {0}:
        wirings = wirings[wirings & cut != 0]
    if problem.access == "coded" and problem.max_slots in (2, 3):
        colourable = np.zeros(len(wirings), bool)
        for allowed in crossing(problem.max_slots):
            colourable |= wirings & ~allowed == 0
        wirings = wirings[colourable]
    return wirings


def _adjacency(wirings: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    joined = np.zeros((len(wirings), *[pairs.max() + 1] * 2), bool)
    joined[:, pairs[:, 0], pairs[:, 1]] = wirings[:, None] >> np.arange(len(pairs)) & 1
    return joined | joined.transpose(0, 2, 1)
