# SPDX-License-Identifier: GPL-3.0-or-later
"""How errors of the links become errors of the gains, part by part."""

from collections.abc import Mapping

import numpy as np

from arraycal.algebra.laplacian import laplacian
from arraycal.core import graph
from arraycal.estimation.chain_graph import ChainGraph
from arraycal.estimation.solver import Task, is_plain_tree

_STEP = 1e-4


def propagate(
    links: ChainGraph, task: Task, variances: Mapping[str, np.ndarray]
) -> dict[str, dict[str, np.ndarray]]:
    """For each quantity and each part, its variance of shape (K, M).

    Args:
        links: weighted as they were solved.
        variances: for each part, K variances of each direction's log y, shape (K, L, 2).
    """
    bins = np.maximum((~np.isnan(links.power)).sum(axis=2), 1)
    weighted = np.where(links.present, np.nansum(links.log_variance, axis=2) / bins, 1)
    columns = np.concatenate(list(variances.values()))
    # A solution's covariance C(v) is the least over all weights. Its derivative towards a part
    # is therefore that part's share under the present weights: A W part W A'.
    step = _STEP / np.maximum((columns / weighted).max(axis=(1, 2)), 1e-100)
    noise = np.concatenate([weighted[None], weighted + step[:, None, None] * columns]).transpose(
        1, 2, 0
    )
    model = task.model(ChainGraph.unweighted(links.antennas, links.ends, links.present))
    ends, edge_variance = model.edges.ends, model.on_edges(noise, 1)
    coef = np.array(list(model.outputs.values()))
    if is_plain_tree(links) and (task.reference_known or not task.mode.uses_h):
        forest = graph.spanning_forest(model.size, ends, np.flatnonzero(model.held))
        totals = (
            coef**2 @ graph.along_paths(forest, edge_variance[forest.edge])[model.queries]
        ).swapaxes(0, 1)
    else:
        system = laplacian(ends, model.held, model.queries, noise.shape[2])
        totals = system.query_variance(system.invert(1 / edge_variance)[0], coef)
    shares = np.maximum(totals[..., 1:] - totals[..., :1], 0) / step
    bounds = np.cumsum([len(each) for each in variances.values()])[:-1]
    return {
        name: dict(zip(variances, np.split(share.T, bounds), strict=True))
        for name, share in zip(model.outputs, shares, strict=True)
    }
