# SPDX-License-Identifier: GPL-3.0-or-later
"""What to say about a solution as a whole."""

import numpy as np

from arraycal.core import catalogue, graph, thresholds
from arraycal.core.findings import Finding, found
from arraycal.core.gains import Gains
from arraycal.core.measurement import Measurement, is_covariance
from arraycal.core.wiring import Wiring
from arraycal.estimation.chain_graph import ChainGraph
from arraycal.estimation.gauge import chain_ends
from arraycal.estimation.solver import Solution

_MOST_COMPARED = 1024
_EXPLAINING = {
    kind.name
    for kind in (
        catalogue.WEAK_TX,
        catalogue.WEAK_RX,
        catalogue.MODEL_MISFIT,
        catalogue.SWAPPED_CABLES,
        catalogue.FREQUENCY_OFFSET,
        catalogue.MISALIGNED,
        catalogue.CLIPPING,
        catalogue.DISTURBED,
        catalogue.NOT_FINITE,
    )
}


def misfit(links: ChainGraph, solution: Solution) -> list[Finding]:
    """A finding if the residuals are too large for any coefficient to mean something."""
    if not (solution.asymmetry.any() or solution.fit.excess_line_variance):
        return []
    everyone = range(links.antennas)
    strength = np.nan_to_num(abs(links.y).prod(axis=1)) * (solution.asymmetry > 0)
    excess = solution.asymmetry
    if links.noise_known:
        excess = excess - np.nan_to_num(links.log_variance.sum(axis=1))
    is_significant = (solution.fit.p_value or 0) < thresholds.MISFIT_FALSE_ALARM
    if is_significant and (strength * excess).sum() > thresholds.MOST_ASYMMETRY * strength.sum():
        is_noisy = links.noise_known and np.nanmedian(links.log_variance) > 10 ** (
            -thresholds.LOW_SNR_DB / 10
        )
        return [
            found(
                catalogue.MODEL_MISFIT, everyone, doubt=catalogue.MISFIT_AT_LOW_SNR * bool(is_noisy)
            )
        ]
    if solution.fit.excess_line_variance > thresholds.MOST_LINE_ERROR:
        return [
            found(catalogue.WRONG_H, everyone, error=np.sqrt(solution.fit.excess_line_variance))
        ]
    return []


def remarks(
    wiring: Wiring, reference: int, c: Gains, valid: np.ndarray, earlier: list[Finding]
) -> list[Finding]:
    """Findings about what the result does and does not hold."""
    notes = []
    named = {m for finding in earlier if finding.kind in _EXPLAINING for m in finding.antennas}
    lost = [m for m in np.flatnonzero(~valid) if m not in named and m not in wiring.external]
    if lost:
        notes.append(found(catalogue.UNCALIBRATED, lost))
    if not valid.any():
        return notes
    if reference != wiring.reference:
        old = wiring.reference
        notes.append(found(catalogue.REFERENCE_MOVED, (old, reference), old=old, new=reference))
    if np.isnan(c.var).any():
        notes.append(found(catalogue.NOISE_UNKNOWN))
    return notes + imprecision(c, valid)


def imprecision(c: Gains, valid: np.ndarray) -> list[Finding]:
    phase_deg = np.degrees(np.sqrt(np.sort(c.var[1])[:, c.var.shape[2] // 2]))
    vague = np.flatnonzero(valid & (phase_deg > thresholds.IMPRECISE_DEG))
    if len(vague) == 0:
        return []
    return [found(catalogue.IMPRECISE, vague, degrees=phase_deg[vague].max())]


def low_snr(
    ends: np.ndarray, snr_db: np.ndarray, reference: int, valid: np.ndarray
) -> list[Finding]:
    """`ends` and `snr_db` are of the links that were used."""
    if not (weak := snr_db < thresholds.LOW_SNR_DB).any():
        return []
    label = graph.components(len(valid), ends[~weak])
    beyond = np.flatnonzero(valid & (label != label[reference]))
    if len(beyond) == 0:
        return []
    return [found(catalogue.LOW_SNR, beyond, db=thresholds.LOW_SNR_DB)]


def unchecked_lines(links: ChainGraph, solution: Solution) -> list[Finding]:
    """For a mode that uses h. Only an even cycle, or a second odd one, checks its values."""
    used = links.ends[solution.used]
    if links.line_variance.any() or not len(used):
        return []
    if len(used) > links.antennas:
        return []
    antennas = len(np.unique(used))
    doubled = chain_ends(links.antennas, used).reshape(-1, 2)
    label = graph.components(2 * links.antennas, doubled)
    has_odd_cycle = label[used[0, 0]] == label[links.antennas + used[0, 0]]
    return [] if len(used) > antennas - 1 + has_odd_cycle else [found(catalogue.LINES_UNCHECKED)]


def wrong_mode(measurement: Measurement, links: ChainGraph) -> list[Finding]:
    """For a two-way mode: whether the data are those of a one-way array."""
    if not links.present.all(axis=1).any():
        return [found(catalogue.ONE_WAY_DATA)]
    if len(measurement.y) == measurement.antennas**2 and measurement.antennas <= _MOST_COMPARED:
        Y = measurement.to_matrix()
        if is_covariance(Y) and Y.imag.any():
            return [found(catalogue.COVARIANCE)]
    return []
