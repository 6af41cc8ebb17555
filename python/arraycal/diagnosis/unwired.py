# SPDX-License-Identifier: GPL-3.0-or-later
"""Signal between antennas that the wiring does not join."""

import numpy as np

from arraycal.core import catalogue, graph, thresholds
from arraycal.core.findings import Finding, found
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.diagnosis.levels import Levels
from arraycal.diagnosis.swaps import row_power
from arraycal.estimation.chain_graph import link_rows
from arraycal.support import checks


def unwired_signal(
    wiring: Wiring,
    measurement: Measurement,
    levels: Levels,
    boards: np.ndarray | None,
    muted: list[int],
) -> list[Finding]:
    """Splitters leak between outputs, and boards between channels: neither is a cable."""
    rx, tx = measurement.rx, measurement.tx
    if len(rx) == np.count_nonzero(levels.measured):
        return []
    unwired = (rx != tx) & ~np.isin(rx, muted) & ~np.isin(tx, muted)
    if boards is not None:
        unwired &= boards[rx] != boards[tx]
    row = link_rows(wiring, measurement)
    unwired[row[row >= 0]] = False
    if not unwired.any():
        return []
    rx = rx[unwired]
    tx = tx[unwired]
    power = row_power(measurement)[unwired]
    lines = np.median(levels.power[levels.measured & ~levels.silent])
    joined = graph.adjacency(wiring.antennas, wiring.ends)
    share_a_neighbour = np.asarray(joined[rx].multiply(joined[tx]).sum(axis=1)).ravel() > 0
    live = power > lines * 10 ** (-thresholds.COUPLING_DB / 10)
    is_cable = live & (~share_a_neighbour | (power > lines * 10 ** (-thresholds.SPLITTER_DB / 10)))
    if not is_cable.any():
        return []

    def pairs(chosen: np.ndarray) -> list[list[int]]:
        return np.unique(np.sort(np.stack([rx, tx], axis=1)[chosen], axis=1), axis=0).tolist()

    nearly_all_pairs = len(wiring.links) >= 1.5 * wiring.antennas and live.all()
    if nearly_all_pairs or (len(pairs(live)) > 2 and live.mean() > 0.5):
        return [found(catalogue.OVER_THE_AIR, np.unique(pairs(live)), count=len(pairs(live)))]
    return [
        found(catalogue.UNEXPECTED_LINK, pair, pair=checks.listed(pair)) for pair in pairs(is_cable)
    ]
