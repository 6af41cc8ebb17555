# SPDX-License-Identifier: GPL-3.0-or-later
"""The wiring that the levels show."""

from dataclasses import dataclass

import numpy as np

from arraycal.calibrating.described import isolation_db
from arraycal.core import graph, thresholds
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.description.array import ArrayDescription
from arraycal.description.devices import boards_of, radio_of
from arraycal.diagnosis.crosstalk import Crosstalk
from arraycal.survey.readings import Readings

_MARGIN_DB = 3.0
"""Pairs this far under the level at which a run reports an unwired pair are wired too."""
_MOST_CROSSTALK = 0.25
"""If more of a pair's power may be crosstalk, there may be no path between the antennas at all."""
_CLEAN = np.radians(thresholds.FLOOR_DEG) ** 2 * 4
"""A link with less crosstalk than this adds little to `tracking.floor_deg`."""
_LEAST_SNR_DB = -10.0
"""The least SNR of one sample on a path that is only added to avoid a board's crosstalk."""


@dataclass(frozen=True, eq=False)
class Links:
    """Symmetric matrices of shape (M, M).

    Attributes:
        level_db: the mean of both directions; NaN where no path joins the antennas.
        lines: the pairs that are cabled, or that hear each other about as well.
        used: these, and weaker paths between boards that keep crosstalk out of the result.
        tree: the ends of the strongest of those that join all antennas, shape (n, 2).
    """

    level_db: np.ndarray
    lines: np.ndarray
    used: np.ndarray
    tree: np.ndarray


def find_links(array: ArrayDescription, readings: Readings, is_described: bool) -> Links:
    """If the wiring `is_described`, its links are kept unless they are as low as a fault."""
    level_db = (readings.level_db + readings.level_db.T) / 2
    crosstalk = _crosstalk(array, readings)
    level_db[~(crosstalk < _MOST_CROSSTALK)] = np.nan
    lines = _matrix(graph.strongest_tree(level_db), array.antennas)
    if not lines.any():
        return Links(level_db, lines, lines, np.zeros((0, 2), int))
    if is_described:
        is_fair = level_db > np.median(level_db[lines]) - thresholds.LEAST_LINE_FAULT_DB
        lines |= _matrix(array.wiring.ends, array.antennas) & is_fair
    lines = _with_all_as_strong(lines, level_db)

    # Clean lines come first, then clean weaker paths, and only then the lines with crosstalk.
    is_audible = np.minimum(readings.snr_db, readings.snr_db.T) > _LEAST_SNR_DB
    is_clean = (crosstalk < _CLEAN) & (lines | is_audible)
    rank = np.where(is_clean | lines, level_db + 1000 * (2 * is_clean + lines), np.nan)
    tree = graph.strongest_tree(rank)
    used = _with_all_as_strong(lines | _matrix(tree, array.antennas), level_db)
    return Links(level_db, lines, used, tree)


def pairs_in(matrix: np.ndarray) -> list[list[int]]:
    return np.argwhere(np.triu(matrix)).tolist()


def levels_as_measurement(readings: Readings) -> Measurement:
    return Measurement.from_matrix(np.nan_to_num(10 ** (readings.level_db / 20)))


def _crosstalk(array: ArrayDescription, readings: Readings) -> np.ndarray:
    """The share of each pair's power that may have crossed within a board; NaN on the diagonal."""
    wiring = Wiring.all_pairs(array.antennas)
    is_half = radio_of(array).duplex == "half"
    measurement = levels_as_measurement(readings)
    found = Crosstalk(wiring, measurement, boards_of(array), isolation_db(array), is_half)
    share = np.full((array.antennas, array.antennas), np.nan)
    share[tuple(wiring.ends.T)] = share[tuple(wiring.ends.T[::-1])] = found.variance.mean(axis=1)
    return share


def _with_all_as_strong(links: np.ndarray, level_db: np.ndarray) -> np.ndarray:
    """Two antennas with a common neighbour may just hear each other through its splitter."""
    while True:
        has_common_neighbour = links.astype(int) @ links > 0
        below_db = np.where(has_common_neighbour, thresholds.SPLITTER_DB, thresholds.COUPLING_DB)
        more = ~links & (level_db > np.median(level_db[links]) - below_db - _MARGIN_DB)
        if not more.any():
            return links
        links = links | (more & (level_db == level_db[more].max()))


def _matrix(ends: np.ndarray, antennas: int) -> np.ndarray:
    return graph.adjacency(antennas, ends).toarray() > 0
