# SPDX-License-Identifier: GPL-3.0-or-later
"""Questions about graphs given as an (L, 2) array of ends."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from arraycal.support.memo import remembered


def adjacency(nodes: int, ends: np.ndarray) -> sparse.csr_matrix:
    """Symmetric, with a positive entry for each edge."""
    rows, columns = np.concatenate([ends, ends[:, ::-1]]).T
    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(nodes, nodes))


@remembered
def components(nodes: int, ends: np.ndarray) -> np.ndarray:
    """A label for each node, equal where a path joins two."""
    return csgraph.connected_components(adjacency(nodes, ends), directed=False)[1]


def breadth_first(nodes: int, ends: np.ndarray, root: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that `root` reaches, nearest first, and each node's parent (negative if none)."""
    return csgraph.breadth_first_order(adjacency(nodes, ends), root)


@dataclass(frozen=True)
class Forest:
    """Shortest paths from some roots. Edge `edge[k]` joins `parent[k]` to `child[k]`."""

    nodes: int
    edge: np.ndarray
    parent: np.ndarray
    child: np.ndarray
    levels: list[slice]
    """The entries at each depth, the roots' first."""


@remembered
def spanning_forest(nodes: int, ends: np.ndarray, roots: np.ndarray) -> Forest:
    to_roots = np.column_stack([np.full(len(roots), nodes), roots])
    order, above = breadth_first(nodes + 1, np.concatenate([ends, to_roots]), nodes)
    child = order[1 + len(roots) :]
    depth = [0] * nodes
    parents = above.tolist()
    for node in child.tolist():
        depth[node] = depth[parents[node]] + 1
    edge_to = np.zeros(nodes, int)
    for near, far in (ends.T, ends.T[::-1]):
        downward = np.flatnonzero(above[far] == near)
        edge_to[far[downward]] = downward
    bounds = [0, *np.flatnonzero(np.diff(np.array(depth)[child])) + 1, len(child)]
    levels = [slice(*pair) for pair in itertools.pairwise(bounds)]
    return Forest(nodes, edge_to[child], above[child], child, levels)


def along_paths(forest: Forest, step: np.ndarray) -> np.ndarray:
    """For each node, the sum of `step`, which has an entry for each child, from its root."""
    total = np.zeros((forest.nodes, *step.shape[1:]), step.dtype)
    total[forest.child] = step
    above = np.arange(forest.nodes)
    above[forest.child] = forest.parent
    # Each round doubles the length of path that has been summed, so a long chain takes few.
    for _ in range((len(forest.levels) - 1).bit_length()):
        total = total + total[above]
        above = above[above]
    return total


def strongest_tree(strength: np.ndarray) -> np.ndarray:
    """The ends, shape (n, 2), of the forest whose edges are strongest. NaN stands for no edge."""
    cost = np.nan_to_num(np.nanmax(strength, initial=0) + 1 - strength)
    return np.column_stack(csgraph.minimum_spanning_tree(np.triu(cost, 1)).nonzero())
