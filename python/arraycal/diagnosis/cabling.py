# SPDX-License-Identifier: GPL-3.0-or-later
"""Cables that are on another antenna's port, and signal between antennas that no line joins."""

import itertools

import numpy as np

from arraycal.core import catalogue, graph, thresholds
from arraycal.core.findings import Finding, found
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.diagnosis.levels import Levels
from arraycal.estimation.chain_graph import link_rows
from arraycal.support import checks

_MOST_ANTENNAS = 512
_MOST_SUSPECTS = 24
_MOST_STRAY = 0.35
"""Of the unwired pairs, the share that may be as loud as lines: a board's channels can be."""


def swapped_cables(
    wiring: Wiring, measurement: Measurement, wired_rows: int, is_half_duplex: bool
) -> list[Finding]:
    """From the pairs that the wiring leaves out, if the measurement has any."""
    M = wiring.antennas
    if len(measurement.rx) == wired_rows or M > _MOST_ANTENNAS:
        return []
    power = np.full((M, M), np.nan)
    power[measurement.rx, measurement.tx] = row_power(measurement)
    wired = np.zeros((M, M), bool)
    wired[tuple(wiring.directed.T)] = True
    by_leakage = [] if is_half_duplex else _by_own_leakage(measurement, power, wired)
    return by_leakage or _by_lines(power, wired, is_half_duplex)


def row_power(measurement: Measurement) -> np.ndarray:
    """|y|^2, as a mean over frequency; 0 where noise could be all of it."""
    rows = len(measurement.y)
    power = np.nan_to_num(abs(measurement.y) ** 2).reshape(rows, -1)
    if measurement.noise_var is None:
        return power.mean(axis=1)
    noise = np.nan_to_num(measurement.noise_var).reshape(rows, -1).mean(axis=1)
    least = noise * (1 + (thresholds.DETECTED_SNR - 1) / np.sqrt(power.shape[1]))
    return power.mean(axis=1) * (power.mean(axis=1) > least)


def _by_own_leakage(
    measurement: Measurement, power: np.ndarray, wired: np.ndarray
) -> list[Finding]:
    """A transmitter is loudest in the receiver on its own antenna, if leakage is loud at all."""
    M = len(power)
    ordered = np.sort(np.nan_to_num(power), axis=0)
    is_clear = ordered[-1] > ordered[-2] * 10 ** (thresholds.CLEAR_LEAKAGE_DB / 10)
    loudest = np.nan_to_num(power).argmax(axis=0)
    is_own = is_clear & (loudest == np.arange(M))
    is_elsewhere = is_clear & ~is_own & ~np.isnan(np.diag(power))
    # A strong line is loudest too. Leakage stands where no line is, or where the others' does.
    lines = np.nanmedian(power[wired]) * 10 ** (thresholds.CLEAR_LEAKAGE_DB / 10)
    is_leakage = ordered[-1] > lines
    if (is_own & is_leakage).sum() < (is_elsewhere.sum() + 1) // 2 or not is_own.any():
        is_leakage &= ~wired[loudest, np.arange(M)]
    moved = np.flatnonzero(is_elsewhere & is_leakage)
    moved = moved[np.isin(loudest[moved], moved)]
    receiver = np.arange(M)
    receiver[moved] = loudest[moved]
    if len(moved) < 2 or not _is_swap(measurement, power, wired, receiver):
        return []
    evidence = f"the leakage of transmitter {moved[0]} arrives in receiver {loudest[moved[0]]}"
    return [found(catalogue.SWAPPED_CABLES, moved, evidence=evidence)]


def _is_swap(
    measurement: Measurement, power: np.ndarray, wired: np.ndarray, receiver: np.ndarray
) -> bool:
    """Whether each transmitter's leakage is what is loud in its `receiver`, or only a link."""
    is_moved = receiver != np.arange(len(power))
    moved = np.flatnonzero(is_moved)
    line = np.nanmedian(power[wired])
    is_heard = power > line * 10 ** (-thresholds.COUPLING_DB / 10)
    y = np.nan_to_num(measurement.y).reshape(len(measurement.y), -1)
    Y = np.zeros(power.shape, complex)
    Y[measurement.rx, measurement.tx] = y[:, np.median(abs(y), axis=0).argmax()]
    Y *= is_heard

    # A link of any strength is reciprocal. A swap opens loops, which close when it is undone.
    as_it_is = _misclosure(Y, moved[0])
    rx_undone = _misclosure(Y[receiver], moved[0])
    tx_undone = _misclosure(Y[:, np.argsort(receiver)], moved[0])
    undone = np.fmin(rx_undone, tx_undone)
    closed = thresholds.GROSS_ASYMMETRY / 2
    if abs(as_it_is - undone) > closed > min(as_it_is, undone):
        return bool(undone < as_it_is)
    if not wired[receiver[moved], moved].any():
        return True
    if np.isnan(as_it_is):  # without a loop, a swap takes one direction of some other line away
        is_one_way = wired & ~is_heard & (power < power.T * 10 ** (-thresholds.UNUSABLE_DB / 10))
        return bool(is_one_way[moved].any() or is_one_way[:, moved].any())

    # Lines that are all alike close loops either way. Leakage and link must have traded levels.
    own = np.diag(power)
    clear = 10 ** (thresholds.CLEAR_LEAKAGE_DB / 10)
    if not len(others := own[~is_moved & (own > 0)]) or others.min() < clear * own[moved].max():
        return False
    as_leakage = power[receiver[moved], moved] / np.median(others)
    levels = np.array([np.prod(as_leakage), np.prod(own[moved] / line)]) ** (1 / len(moved))
    return bool(((levels > 1 / clear) & (levels < clear)).all())


def _misclosure(Y: np.ndarray, m: int) -> float:
    """The median |log| of Y[p, q] / Y[q, p] multiplied around triangles through m. NaN if none."""
    both_ways = (Y != 0) & (Y.T != 0) & ~np.eye(len(Y), dtype=bool)
    p, q = np.nonzero(both_ways & np.outer(both_ways[m], both_ways[m]))
    around = (Y[m, p] / Y[p, m]) * (Y[p, q] / Y[q, p]) * (Y[q, m] / Y[m, q])
    return float(np.median(abs(np.log(around)))) if len(p) else np.nan


def _by_lines(power: np.ndarray, wired: np.ndarray, has_one_cable: bool) -> list[Finding]:
    """Whether exchanging two receivers, transmitters or both puts every line in its place."""
    apart = ~np.eye(len(power), dtype=bool)
    heard = np.sort(np.nan_to_num(power[apart]))[::-1]
    typical = heard[(wired & apart).sum() // 2]
    is_line = np.nan_to_num(power) > typical * 10 ** (-thresholds.SPLITTER_DB / 10)
    least_line = typical * 10 ** (-thresholds.LEAST_FAULT_DB / 10)
    is_absent = power < least_line
    missing = wired & apart & is_absent
    stray = ~wired & apart & is_line
    if missing.sum() < 2 or not stray.any():
        return []
    suspects = np.flatnonzero((missing | stray).any(axis=0) | (missing | stray).any(axis=1))
    for a, b in itertools.combinations(suspects[:_MOST_SUSPECTS].tolist(), 2):
        same = np.arange(len(power))
        other = np.where(same == a, b, np.where(same == b, a, same))
        halves = [(other, same, "receive cable"), (same, other, "transmit cable")]
        for rx, tx, part in [*([] if has_one_cable else halves), (other, other, "cables")]:
            # A pair that was not measured is no evidence that a line has moved there.
            are_found = (power[np.ix_(rx, tx)][missing] >= least_line).all()
            if not are_found or (wired & apart & is_absent[np.ix_(rx, tx)]).any():
                continue
            # Where most pairs hear each other, as over the air, some exchange fits by chance.
            if is_line[np.ix_(rx, tx)][~wired & apart].mean() <= _MOST_STRAY:
                evidence = f"every line would be in its place if each had the other's {part}"
                return [found(catalogue.SWAPPED_CABLES, (a, b), evidence=evidence)]
    return []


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
    cables = pairs(is_cable)
    return [found(catalogue.UNEXPECTED_LINK, pair, pair=checks.listed(pair)) for pair in cables]
