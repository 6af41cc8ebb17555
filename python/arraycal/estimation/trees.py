# SPDX-License-Identifier: GPL-3.0-or-later
"""Solving along a tree, in linear time.

On a wiring that is one, the paper's Algorithms 1 and 2 are maximum likelihood. On any other, a
spanning tree gives a start for the joint solver, and serves for quantities that need no more.
"""

import numpy as np

from arraycal.core.budget import LINES, NOISE, ErrorBudget
from arraycal.core.gains import Gains, complex_log
from arraycal.core.graph import Forest, along_paths, spanning_forest
from arraycal.core.wiring import Wiring
from arraycal.estimation.chain_graph import ChainGraph
from arraycal.estimation.models import Model, ReciprocalModel
from arraycal.estimation.modes import Mode


def solve_tree(links: ChainGraph, reference: int, quantities: tuple[str, ...]) -> dict[str, Gains]:
    """Gains with the reference's at 1, for links that form a tree and are all measured."""
    tree = spanning_forest(links.antennas, links.ends, np.array([reference]))
    downward = (links.ends[tree.edge, 1] == tree.child).astype(int)
    # Along axis 1: y[parent, child], which gives alpha, and y[child, parent], which gives beta.
    order = (tree.edge[:, None], np.stack([1 - downward, downward], axis=1))
    y = links.y[order]
    noise = links.log_variance[order] if links.noise_known else np.full(y.shape, np.nan)

    log_c = along_paths(tree, complex_log(y[:, 1] / y[:, 0]))
    gains = {"c": _gains(log_c, {NOISE: along_paths(tree, noise.sum(axis=1))})}
    if quantities != ("c",):
        assert links.h is not None
        log_gain = _alternating(tree, complex_log(y / links.h[tree.edge, None]), -1)
        variance = _alternating(tree, noise, 1)
        lines = along_paths(tree, links.line_variance[tree.edge])
        from_lines = {LINES: lines} if lines.any() else {}
        for k, name in enumerate(("alpha", "beta")):
            gains[name] = _gains(log_gain[:, k], {NOISE: variance[:, k], **from_lines})
    return {name: gains[name] for name in quantities}


def _alternating(tree: Forest, step: np.ndarray, sign: int) -> np.ndarray:
    """Algorithm 1 in logarithms: a child's alpha follows from its parent's beta, and vice versa."""
    total = np.zeros((tree.nodes, *step.shape[1:]), step.dtype)
    for level in tree.levels:
        total[tree.child[level]] = step[level] + sign * total[tree.parent[level], ::-1]
    return total


def _gains(log_value: np.ndarray, errors: dict[str, np.ndarray]) -> Gains:
    """Half of each complex error is in the magnitude, and half in the phase."""
    budget = ErrorBudget(errors).propagate(lambda variance: np.stack([variance / 2] * 2))
    return Gains(bounded_exp(log_value), budget)


def bounded_exp(log_value: np.ndarray) -> np.ndarray:
    """exp, kept finite where the noise of a very long path has run away."""
    if (abs(log_value.real) > 100).any():
        log_value = log_value.real.clip(-100, 100) + 1j * log_value.imag
    return np.exp(log_value)


def tree_estimate(model: Model) -> np.ndarray:
    """x, summed outwards from the held nodes and so not wrapped."""
    return _outwards(model, complex_log(model.edges.ratio))[0]


def solve_sums(
    wiring: Wiring,
    present: np.ndarray,
    reference: int,
    mode: Mode,
    values: np.ndarray,
    variances: np.ndarray,
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each chain's share of something that adds along a link, such as a delay.

    Args:
        present: the directions to use, shape (L, 2).
        values, variances: K of each direction, without the line's own share, shape (L, 2, K).

    Returns:
        For each of the mode's quantities, its K values against the reference's and a bound on
        their variances, each (M, K). They are 0 and infinite where the links do not determine them.
    """
    links = ChainGraph.unweighted(wiring.antennas, wiring.ends, present)
    reciprocal = ReciprocalModel(links, reference)
    models: dict[Model, list[str]] = {reciprocal: [name for name in mode.quantities if name == "c"]}
    if mode.uses_h:
        model = mode.model(links, reference, reference_known=False)
        if (reciprocal.determined & ~model.determined).any():
            model = mode.model(links, reference, reference_known=True)
        models[model] = [name for name in mode.quantities if name != "c"]
    found = {}
    for each, names in models.items():
        x, forest = _outwards(each, each.on_edges(values, -1))
        variance = along_paths(forest, each.on_edges(variances, 1)[forest.edge])
        known = each.determined[:, None]
        for name in names:
            coef = each.outputs[name]
            own, own_var = coef @ x[each.queries], coef**2 @ variance[each.queries]
            found[name] = np.where(known, own, 0), np.where(known, own_var, np.inf)
    return found


def _outwards(model: Model, differences: np.ndarray) -> tuple[np.ndarray, Forest]:
    """The nodes' values from the `differences` along the edges, and the paths taken."""
    ends = model.edges.ends
    forest = spanning_forest(model.size, ends, np.flatnonzero(model.held))
    outward = np.where(ends[forest.edge, 0] == forest.child, 1, -1)[:, None]
    return along_paths(forest, outward * differences[forest.edge]), forest
