# SPDX-License-Identifier: GPL-3.0-or-later
"""The places and the colours of antennas and links, shared by the monitor and the figures."""

from collections.abc import Iterable

import numpy as np

from arraycal.core import catalogue, graph

PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")
COLOURS = {"good": "#009e73", "weak": "#e69f00", "unused": "#d55e00", "unknown": "#999999"}
"""People with the common kinds of colour blindness can tell these apart."""
LEGEND = {"good": "good", "weak": "under 20 dB SNR", "unused": "faulty or not used"}
_WEAK_SNR_DB = 20.0
_LINK_FAULTS = (catalogue.BROKEN_LINK.name, catalogue.NONRECIPROCAL_LINK.name)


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


def link_health(
    ends: np.ndarray,
    used: np.ndarray,
    snr_db: np.ndarray | None,
    findings: Iterable[tuple[str, Iterable[int]]],
) -> np.ndarray:
    """A key of COLOURS for each link. `findings` are pairs of a kind and antennas."""
    faulty = ~used & (ends[:, 0] != ends[:, 1])  # A healthy loopback is often not used.
    for kind, antennas in findings:
        if kind in _LINK_FAULTS:
            faulty |= np.isin(ends, list(antennas)).all(axis=1)
    weak = False if snr_db is None else snr_db < _WEAK_SNR_DB
    return np.where(faulty, "unused", np.where(weak, "weak", "good"))
