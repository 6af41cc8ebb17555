# SPDX-License-Identifier: GPL-3.0-or-later
"""Where to draw each antenna of a wiring."""

import numpy as np

from arraycal.core import graph


def radial_layout(antennas: int, ends: np.ndarray, reference: int) -> np.ndarray:
    """Places, shape (M, 2), on rings around the reference, or on a circle if rings hide links."""
    order, parent = graph.breadth_first(antennas, ends, reference)
    depth, leaves = np.zeros(antennas), np.zeros(antennas)
    for m in order[1:]:
        depth[m] = depth[parent[m]] + 1
    for m in order[:0:-1]:
        leaves[m] = max(leaves[m], 1)
        leaves[parent[m]] += leaves[m]
    is_tree = (ends[:, 0] != ends[:, 1]).sum() == antennas - 1
    if len(order) < antennas or leaves[reference] <= 2 or (not is_tree and antennas <= 12):
        angle = (np.arange(antennas) + 0.5) / antennas
        depth = np.ones(antennas)
    else:
        first, taken = np.zeros(antennas), np.zeros(antennas)
        for m in order[1:]:
            first[m] = first[parent[m]] + taken[parent[m]]
            taken[parent[m]] += leaves[m]
        angle = (first + leaves / 2) / leaves[reference]
    radius = depth / depth.max()
    return radius[:, None] * np.column_stack([np.sin(2 * np.pi * angle), np.cos(2 * np.pi * angle)])


def is_labelled(antennas: int) -> np.ndarray:
    """Which antennas get their number written: all of a few, every so many of a crowd."""
    return np.arange(antennas) % (1 << max((antennas - 1).bit_length() - 5, 0)) == 0
