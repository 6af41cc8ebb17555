# SPDX-License-Identifier: GPL-3.0-or-later
"""Questions about graphs given as an (L, 2) array of ends."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def adjacency(nodes: int, ends: np.ndarray) -> sparse.csr_matrix:
    """Symmetric, with a positive entry for each edge."""
    rows, columns = np.concatenate([ends, ends[:, ::-1]]).T
    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(nodes, nodes))


def components(nodes: int, ends: np.ndarray) -> np.ndarray:
    """A label for each node, equal where a path joins two."""
    return csgraph.connected_components(adjacency(nodes, ends), directed=False)[1]


def breadth_first(nodes: int, ends: np.ndarray, root: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that `root` reaches, nearest first, and each node's parent (negative if none)."""
    return csgraph.breadth_first_order(adjacency(nodes, ends), root)


@dataclass(frozen=True)
class RootedTree:
    """A tree seen from its root. Edge l joins `parent[l]` to `child[l]`."""

    nodes: int
    parent: np.ndarray
    child: np.ndarray
    levels: list[np.ndarray]
    """The edges at each depth, the root's first."""

    @classmethod
    def of(cls, nodes: int, ends: np.ndarray, root: int) -> "RootedTree":
        order, above = breadth_first(nodes, ends, root)
        depth, parents = [0] * nodes, above.tolist()
        for node in order[1:].tolist():
            depth[node] = depth[parents[node]] + 1
        child = np.where(above[ends[:, 0]] == ends[:, 1], ends[:, 0], ends[:, 1])
        edge_depth = np.array(depth)[child]
        by_depth = np.argsort(edge_depth, kind="stable")
        levels = np.split(by_depth, np.flatnonzero(np.diff(edge_depth[by_depth])) + 1)
        return cls(nodes, above[child], child, levels)
