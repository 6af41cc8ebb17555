# SPDX-License-Identifier: GPL-3.0-or-later
"""Which gains the chain graph determines, and which nodes are held to fix their common scale.

Node q is antenna q's transmitter, and M + p antenna p's receiver. On a wiring without an odd cycle
the graph falls into two halves, each with a scale of its own.
"""

from dataclasses import dataclass

import numpy as np

from arraycal.core import graph
from arraycal.support.memo import remembered


@remembered
def chain_ends(antennas: int, ends: np.ndarray) -> np.ndarray:
    """The receiver and the transmitter that each direction of each link joins, shape (L, 2, 2)."""
    return np.stack([antennas + ends, ends[:, ::-1]], axis=-1)


@dataclass(frozen=True, eq=False)
class Gauge:
    """Which gains the links determine, and which are held to fix the scale.

    Attributes:
        held: the nodes that set the scale, and those that nothing joins to them, shape (2 M,).
        determined: the antennas whose alpha and beta both follow, shape (M,).
        alike: the transmitters and the receivers, each with its factor on the prior's variance.
        used, present: the links that take part, and which directions they have.
        direction, edges: those directions as indices into (L, 2), and their nodes.
        link, columns: the link and the four nodes of each row: the differences, then the means.
        queries: each antenna's two nodes with the reference's, shape (M, 4).
    """

    held: np.ndarray
    determined: np.ndarray
    alike: list[tuple[np.ndarray, float]]
    used: np.ndarray
    present: np.ndarray
    direction: np.ndarray
    edges: np.ndarray
    link: np.ndarray
    columns: np.ndarray
    queries: np.ndarray


@remembered
def gauge_of(
    M: int,
    links: np.ndarray,
    present: np.ndarray,
    reference: int,
    reference_known: bool,
    side: str | None,
) -> Gauge:
    """With a `side`, "rx" or "tx", an antenna is determined if that one of its chains is."""
    ends = chain_ends(M, links)
    anchors = [reference, M + reference]
    label = graph.components(2 * M, ends[present])
    tx, rx = label[anchors]
    held = (label != tx) & (label != rx)
    present = present & ~held[ends[..., 0]]
    known = ~held if reference_known else label == np.repeat([tx, rx], M)
    determined = (known[:M] | (side == "rx")) & (known[M:] | (side == "tx"))
    held[anchors] = True, reference_known or tx != rx

    used = np.flatnonzero(present.any(axis=1))
    link = np.concatenate([np.flatnonzero(present.all(axis=1)), used])
    return Gauge(
        held,
        determined,
        [
            (np.flatnonzero(determined) + first, 1.0)
            for first in {"tx": [0], "rx": [M], None: [0, M]}[side]
        ],
        used,
        present[used],
        np.flatnonzero(present),
        ends[present],
        link,
        ends[link].reshape(-1, 4),
        np.arange(M)[:, None] * [1, 0, 1, 0] + [0, reference, M, M + reference],
    )
