# SPDX-License-Identifier: GPL-3.0-or-later
"""The estimate from a spanning tree alone: rough, but it takes linear time on any wiring."""

import numpy as np

from arraycal.core import graph
from arraycal.core.gains import complex_log
from arraycal.estimation.chain_graph import ChainGraph
from arraycal.estimation.models import Model, ReciprocalModel
from arraycal.estimation.modes import Mode


def tree_estimate(model: Model) -> tuple[np.ndarray, graph.Forest]:
    """x, summed outwards from the held nodes and so not wrapped, and the paths taken."""
    ends, ratio, _ = model.edges
    forest = graph.spanning_forest(model.size, ends, np.flatnonzero(model.held))
    outward = np.where(ends[forest.edge, 0] == forest.child, 1, -1)[:, None]
    return graph.along_paths(forest, outward * complex_log(ratio[forest.edge])), forest


def tree_estimates(
    links: ChainGraph, reference: int, mode: Mode
) -> dict[str, tuple[np.ndarray, ...]]:
    """For each of the mode's quantities: the logarithm, and a bound on its variance, (M, F).

    Where the links do not determine an antenna, they are 0 and infinite.
    """
    reciprocal = ReciprocalModel(links, reference)
    models: dict[Model, list[str]] = {reciprocal: [name for name in mode.quantities if name == "c"]}
    if mode.uses_h:
        model = mode.model(links, reference, reference_known=False)
        if (reciprocal.determined & ~model.determined).any():
            model = mode.model(links, reference, reference_known=True)
        models[model] = [name for name in mode.quantities if name != "c"]
    found: dict[str, tuple[np.ndarray, ...]] = {}
    for each, names in models.items():
        x, forest = tree_estimate(each)
        variance = graph.along_paths(forest, each.edges.variance[forest.edge])
        known = each.determined[:, None]
        for name in names:
            coef = each.outputs[name]
            found[name] = (
                np.where(known, coef @ x[each.queries], 0),
                np.where(known, coef**2 @ variance[each.queries], np.inf),
            )
    return found
