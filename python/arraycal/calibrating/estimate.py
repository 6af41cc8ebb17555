# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibration from one measurement: screen the links, solve, and say what was seen."""

from dataclasses import replace
from typing import Any

import numpy as np

from arraycal.core.calibration import Calibration
from arraycal.core.gains import DB_PER_NEPER, Gains, checked_reference_gains
from arraycal.core.measurement import Measurement
from arraycal.core.response import with_gaps
from arraycal.core.wiring import Wiring
from arraycal.diagnosis import verdicts
from arraycal.diagnosis.loops import outlying_links
from arraycal.diagnosis.screening import Screening
from arraycal.errors import ArraycalError
from arraycal.estimation.chain_graph import ChainGraph
from arraycal.estimation.modes import mode_named
from arraycal.estimation.smoothing import smooth
from arraycal.estimation.solver import Solution, Task, largest_part, solve
from arraycal.support import checks
from arraycal.support.threads import one_blas_thread


@one_blas_thread()
def estimate(
    wiring: Wiring,
    measurement: Measurement,
    mode: str = "relative",
    reference_gains: Any = None,
    gain_spread_db: float | None = None,
    *,
    smoothing: bool = True,
) -> Calibration:
    """The maximum-likelihood calibration, with error bars and findings.

    Args:
        wiring: the links between M antennas. Measured pairs that it lacks are not used.
        measurement: y at one frequency, or at F.
        mode: "relative" finds c = beta / alpha. "full" finds alpha and beta too, and needs h.
        reference_gains: (alpha, beta) of the reference, shape (2,) or (2, F). Without them its
            values are 1.
        gain_spread_db: a prior: the standard deviation of |alpha| and of |beta| among antennas.
        smoothing: whether to share information across `measurement.freq_hz`.

    Returns:
        Coefficients of shape (M,), or (M, F) if y has a frequency axis.

    Raises:
        ArraycalError: if the wiring cannot give this calibration, or no link carries a signal.

    >>> Y = [[np.nan, 1], [2j, np.nan]]
    >>> estimate(Wiring.star(2), Measurement.from_matrix(Y, 1e-4)).c.round(6).tolist()
    [(1+0j), 2j]
    """
    if not isinstance(wiring, Wiring) or not isinstance(measurement, Measurement):
        raise ArraycalError(
            "estimate takes a Wiring and a Measurement (see Measurement.from_matrix), not "
            f"{type(wiring).__name__} and {type(measurement).__name__}"
        )
    known, chosen = checked_reference_gains(reference_gains), mode_named(mode)
    chosen.require_solvable(wiring, known is not None)
    task = Task(wiring.reference, chosen, known is not None, _prior_spread(gain_spread_db))
    all_bins = ChainGraph.of(wiring, measurement)
    if known is not None and known.shape[1] not in (1, all_bins.bins):
        raise ArraycalError(
            f"reference_gains has {known.shape[1]} frequencies, y has {all_bins.bins}"
        )
    heard = _heard_bins(all_bins)
    links = all_bins.at_bins(heard)
    anchor = known[:, heard] if known is not None and known.shape[1] > 1 else known

    # Screen and solve.
    screening = Screening(wiring, measurement, links, chosen.uses_h, gain_spread_db or 0.0)
    solution, solved = _solve_without_faults(screening, task, anchor)

    # Judge.
    misfit = verdicts.misfit(screening.links, solution)
    findings = screening.findings() + misfit
    valid = solution.determined & (not misfit)
    valid &= valid.sum() > 1  # one antenna alone is calibrated against nothing
    gains = {name: each.only(valid) for name, each in solution.gains.items()}
    if smoothing and measurement.freq_hz is not None:
        gains = smooth(gains, measurement.freq_hz[heard])
    snr_db, used = screening.levels.link_snr_db, solution.used
    findings += verdicts.remarks(
        wiring, solved.reference, gains[chosen.quantities[0]], valid, findings
    )
    findings += verdicts.low_snr(wiring.ends[used], snr_db[used], solved.reference, valid)

    # Give the result the measurement's frequencies and the reference's scale.
    if len(heard) < all_bins.bins:
        gains = {
            name: with_gaps(each, heard, all_bins.bins, measurement.freq_hz)
            for name, each in gains.items()
        }
    if known is not None and solved.reference_known:
        gains = _scaled_to(known, gains, valid)
    return Calibration(
        gains,
        solved.reference,
        valid,
        has_frequency_axis=measurement.y.ndim == 2,
        freq_hz=measurement.freq_hz,
        findings=tuple(findings),
        fit=solution.fit,
        links=wiring.ends,
        link_snr_db=snr_db,
        link_used=used,
        mode=chosen.name,
    )


def _prior_spread(gain_spread_db: float | None) -> float | None:
    """In nepers, and never quite zero."""
    if gain_spread_db is None:
        return None
    return max(checks.real("gain_spread_db", gain_spread_db, 0, 100), 1e-3) / DB_PER_NEPER


def _heard_bins(links: ChainGraph) -> np.ndarray:
    """Frequencies with nothing at all, such as guard subcarriers, say nothing about the links."""
    if links.bins == 1:
        return np.zeros(1, int)
    has_signal = (links.power > 0).any(axis=(0, 1))
    return np.flatnonzero(has_signal) if has_signal.any() else np.arange(links.bins)


def _solve_without_faults(
    screening: Screening, task: Task, known: np.ndarray | None
) -> tuple[Solution, Task]:
    """Some faults show only in a solution, which must then be made again without them."""
    solution, solved = _solve_on_what_remains(screening, task, known)
    if screening.reject(*outlying_links(screening.links, solution, solved.reference)):
        solution, solved = _solve_on_what_remains(screening, task, known)
    if screening.judge_chains(solution):
        solution, solved = _solve_on_what_remains(screening, task, known)
    return solution, solved


def _solve_on_what_remains(
    screening: Screening, task: Task, known: np.ndarray | None
) -> tuple[Solution, Task]:
    """If faults have cut the reference off from most of the array, another antenna stands in."""
    links, deaf = screening.links, screening.deaf_antennas
    if deaf or not links.present[:, 1].all():
        candidates = largest_part(links) & screening.wiring.in_array
        if not task.reference_known:
            # Against a deaf reference, every other antenna would get a large weight.
            candidates[deaf] = False
        if candidates.any() and not candidates[task.reference]:
            task = replace(task, reference=int(candidates.argmax()), reference_known=False)
    if task.mode.uses_h and task.reference_known and known is not None:
        alpha, beta = known
        links = replace(links, h=links.h * (alpha * beta))
    return solve(links, task), task


def _scaled_to(known: np.ndarray, gains: dict[str, Gains], valid: np.ndarray) -> dict[str, Gains]:
    """From gains with the reference's at 1, to gains with the reference's at `known`."""
    alpha, beta = known
    factor = {"alpha": alpha, "beta": beta, "c": beta / alpha}
    return {
        name: replace(each, value=each.value * factor[name]).only(valid)
        for name, each in gains.items()
    }
