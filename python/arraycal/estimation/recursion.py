# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's Algorithms 1 and 2, which are maximum likelihood on a tree, in linear time."""

import numpy as np

from arraycal.core.gains import Gains, complex_log
from arraycal.core.graph import Forest, along_paths, spanning_forest
from arraycal.estimation.chain_graph import ChainGraph


def solve_tree(links: ChainGraph, reference: int, quantities: tuple[str, ...]) -> dict[str, Gains]:
    """Gains with the reference's at 1, for links that form a tree and are all measured."""
    tree = spanning_forest(links.antennas, links.ends, np.array([reference]))
    downward = (links.ends[tree.edge, 1] == tree.child).astype(int)
    # Along axis 1: y[parent, child], which gives alpha, and y[child, parent], which gives beta.
    order = (tree.edge[:, None], np.stack([1 - downward, downward], axis=1))
    y = links.y[order]
    noise = links.log_variance[order] if links.noise_known else np.full(y.shape, np.nan)

    log_c = along_paths(tree, complex_log(y[:, 1] / y[:, 0]))
    gains = {"c": _gains(log_c, along_paths(tree, noise.sum(axis=1)), np.zeros(1))}
    if quantities != ("c",):
        assert links.h is not None
        log_gain = _alternating(tree, complex_log(y / links.h[tree.edge, None]), -1)
        variance = _alternating(tree, noise, 1)
        lines = along_paths(tree, links.line_variance[tree.edge])
        for k, name in enumerate(("alpha", "beta")):
            gains[name] = _gains(log_gain[:, k], variance[:, k], lines)
    return {name: gains[name] for name in quantities}


def _alternating(tree: Forest, step: np.ndarray, sign: int) -> np.ndarray:
    """Algorithm 1 in logarithms: a child's alpha follows from its parent's beta, and vice versa."""
    total = np.zeros((tree.nodes, *step.shape[1:]), step.dtype)
    for level in tree.levels:
        total[tree.child[level]] = step[level] + sign * total[tree.parent[level], ::-1]
    return total


def _gains(log_value: np.ndarray, noise: np.ndarray, floor: np.ndarray) -> Gains:
    half = np.full((2, *log_value.shape), 0.5)
    return Gains(bounded_exp(log_value), half * (noise + floor), half * floor)


def bounded_exp(log_value: np.ndarray) -> np.ndarray:
    """exp, kept finite where the noise of a very long path has run away."""
    if (abs(log_value.real) > 100).any():
        log_value = log_value.real.clip(-100, 100) + 1j * log_value.imag
    return np.exp(log_value)
