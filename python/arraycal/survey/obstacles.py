# SPDX-License-Identifier: GPL-3.0-or-later
"""What no description can mend."""

from typing import Any

import numpy as np

from arraycal.core import catalogue, graph, thresholds
from arraycal.core.findings import Finding, found
from arraycal.description.array import ArrayDescription
from arraycal.description.devices import radio_of
from arraycal.diagnosis.levels import to_db
from arraycal.diagnosis.swaps import swapped_cables
from arraycal.estimation.clocks import Offsets
from arraycal.survey.clocks import Clocks
from arraycal.survey.links import Links, levels_as_measurement
from arraycal.survey.readings import Readings

_SURE_OFFSET_HZ = 25.0
"""Five times what phase noise of 2 degrees leaves in the probe. The trial shows smaller ones."""
_MOST_LATE = 32
"""Samples. Filters of the default length can undo twice that."""


def in_the_levels(array: ArrayDescription, readings: Readings, links: Links) -> list[Finding]:
    last = readings.ramp.steps[-1]
    clipping = np.flatnonzero(np.array(last.peak_db) >= to_db(np.array(thresholds.CLIP_LEVEL**2)))
    if len(clipping):
        return [found(catalogue.TOO_STRONG, clipping, gain=last.tx_gain_db)]
    stopped: dict[str, Any] = {"gain": last.tx_gain_db, "cause": readings.ramp.stopped_by}
    if not links.lines.any():
        return [found(catalogue.NO_PAIR_HEARD, **stopped)]

    is_half_duplex = radio_of(array).duplex == "half"
    if swaps := swapped_cables(array.wiring, levels_as_measurement(readings), 0, is_half_duplex):
        return swaps
    group = graph.components(array.antennas, links.tree)
    is_cut_off = group != np.bincount(group).argmax()
    is_heard = np.isfinite(readings.level_db) & ~np.eye(array.antennas, dtype=bool)
    sends = is_heard[~is_cut_off].any(axis=0)
    hears = is_heard[:, ~is_cut_off].any(axis=1)
    dead: dict[str, Any] = {"state": "is dead: it shows no signal", "doubt": ""}
    causes = [
        (catalogue.WEAK_TX, hears & ~sends, dead),
        (catalogue.WEAK_RX, sends & ~hears, dead),
        (catalogue.CUT_OFF, sends == hears, stopped),
    ]
    return [
        found(kind, np.flatnonzero(is_cut_off & where), **words)
        for kind, where, words in causes
        if (is_cut_off & where).any()
    ]


def in_the_clocks(clocks: Clocks) -> list[Finding]:
    if findings := Offsets(clocks.fast_hz, np.zeros_like(clocks.fast_hz)).finding(_SURE_OFFSET_HZ):
        return list(findings)
    if len(apart := np.flatnonzero(abs(clocks.late) > _MOST_LATE)):
        return [found(catalogue.CLOCKS_APART, apart, samples=abs(clocks.late).max())]
    return []
