# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibration from one measurement: screen the links, solve, and say what was seen."""

from dataclasses import replace
from typing import Any

import numpy as np

from arraycal.algebra.threads import one_blas_thread
from arraycal.core import checks
from arraycal.core.calibration import Calibration
from arraycal.core.gains import DB_PER_NEPER
from arraycal.core.measurement import Measurement
from arraycal.core.response import with_gaps
from arraycal.core.wiring import Wiring
from arraycal.diagnosis import verdicts
from arraycal.diagnosis.loops import outlying_links
from arraycal.diagnosis.screening import Screening
from arraycal.errors import ArraycalError
from arraycal.estimation.links import Links
from arraycal.estimation.requirements import checked_reference_gains, require_solvable
from arraycal.estimation.smoothing import smooth
from arraycal.estimation.solver import Solution, Task, largest_part, solve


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
        mode: "relative" finds c = beta / alpha. "full" finds alpha and beta too, and needs h.
        reference_gains: (alpha, beta) of the reference. Without them its values are 1.
        gain_spread_db: a prior: the standard deviation of |alpha| and of |beta| among antennas.
        smoothing: whether to share information across `measurement.freq_hz`.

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
    known = checked_reference_gains(reference_gains)
    require_solvable(wiring, mode, known is not None)
    spread = None
    if gain_spread_db is not None:
        spread = max(checks.real("gain_spread_db", gain_spread_db, 0, 100), 1e-3) / DB_PER_NEPER
    links = Links.of(wiring, measurement)
    if known is not None and known.shape[1] not in (1, links.bins):
        raise ArraycalError(f"reference_gains has {known.shape[1]} frequencies, y has {links.bins}")
    # Frequencies with nothing at all, such as guard subcarriers, say nothing about the links.
    heard = (
        np.flatnonzero((links.power > 0).any(axis=(0, 1))) if links.bins > 1 else np.zeros(1, int)
    )
    links, bins = links.at_bins(heard) if len(heard) else links, links.bins

    task = Task(wiring.reference, mode == "full", known is not None, spread)
    anchor = known[:, heard] if known is not None and known.shape[1] > 1 else known
    screening = Screening(wiring, measurement, links, task.full, gain_spread_db or 0.0)
    solution, solved = _solve_on_what_remains(screening, task, anchor)
    if screening.reject(*outlying_links(screening.links, solution, solved.reference)):
        solution, solved = _solve_on_what_remains(screening, task, anchor)
    if screening.judge_chains(solution):
        solution, solved = _solve_on_what_remains(screening, task, anchor)

    misfit = verdicts.misfit(screening.links, solution)
    findings = screening.findings() + misfit
    valid = solution.determined & (not misfit)
    valid &= valid.sum() > 1
    gains = {name: each.only(valid) for name, each in solution.gains.items()}
    if smoothing and measurement.freq_hz is not None:
        gains = smooth(gains, measurement.freq_hz[heard])
    remarks = verdicts.remarks(wiring, solved.reference, gains["c"], valid, findings)
    snr_db, used = screening.levels.link_snr_db, solution.used
    remarks += verdicts.low_snr(wiring.ends[used], snr_db[used], solved.reference, valid)
    if len(heard) < bins:
        gains = {k: with_gaps(each, heard, bins, measurement.freq_hz) for k, each in gains.items()}
    if known is not None and solved.reference_known:
        factor = {"alpha": known[0], "beta": known[1], "c": known[1] / known[0]}
        gains = {k: replace(g, value=g.value * factor[k]).only(valid) for k, g in gains.items()}
    return Calibration(
        gains,
        solved.reference,
        valid,
        has_frequency_axis=measurement.y.ndim == 2,
        freq_hz=measurement.freq_hz,
        findings=(*findings, *remarks),
        fit=solution.fit,
        links=wiring.ends,
        link_snr_db=snr_db,
        link_used=used,
    )


def _solve_on_what_remains(
    screening: Screening, task: Task, known: np.ndarray | None
) -> tuple[Solution, Task]:
    """If faults have cut the reference off from most of the array, another antenna stands in."""
    links = screening.links
    deaf = screening.deaf_antennas
    if deaf or not links.present[:, 1].all():
        # Against a deaf reference, every other antenna would get a large weight.
        candidates = largest_part(links) & screening.wiring.in_array
        candidates[[] if task.reference_known else deaf] = False
        if candidates.any() and not candidates[task.reference]:
            task = replace(task, reference=int(candidates.argmax()), reference_known=False)
    if task.full and task.reference_known and known is not None:
        links = replace(links, h=links.h * known.prod(axis=0))
    return solve(links, task), task
