# SPDX-License-Identifier: GPL-3.0-or-later
"""The steps from one measurement to its calibration: screen the links, solve, and judge."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from arraycal.core import budget
from arraycal.core.calibration import Calibration
from arraycal.core.gains import DB_PER_NEPER, Gains, checked_reference_gains
from arraycal.core.measurement import Measurement
from arraycal.core.response import with_gaps, with_own_gaps_filled
from arraycal.core.wiring import Wiring
from arraycal.diagnosis import verdicts
from arraycal.diagnosis.loops import outlying_links
from arraycal.diagnosis.one_way import OneWayScreening
from arraycal.diagnosis.screening import Background, Screening
from arraycal.diagnosis.two_way import TwoWayScreening
from arraycal.errors import ArraycalError
from arraycal.estimation.chain_graph import ChainGraph, link_rows
from arraycal.estimation.modes import measured_directions, mode_named
from arraycal.estimation.propagation import propagate
from arraycal.estimation.smoothing import smooth
from arraycal.estimation.solver import Solution, Task, largest_part, solve
from arraycal.support import checks
from arraycal.support.threads import one_blas_thread


@dataclass(frozen=True, eq=False)
class LinkErrors:
    """What is known of the links' errors beyond the stated noise.

    Attributes:
        parts: of the error budget: variances of log-magnitude and phase, shape (2, L, 2).
        repeating: the share of each link's stated noise that is the same in every sounding, (L,).
    """

    parts: Mapping[str, np.ndarray]
    repeating: np.ndarray | None = None


class Solved(NamedTuple):
    """The solution of one sounding, with what tracking needs to know of it.

    Attributes:
        calibration: its error bars hold the noise, and what this sounding's own loops show.
        parts: for each quantity, what the `LinkErrors` add to them.
        repeating: for each quantity, the share of its noise that repeats, shape (M,).
        screening: with the links that were used.
        heard: the bins of the measurement that those links have.
        errors: those of the links, by which they were weighted.
    """

    calibration: Calibration
    parts: dict[str, dict[str, np.ndarray]]
    repeating: dict[str, np.ndarray]
    screening: Screening
    heard: np.ndarray
    errors: LinkErrors


@one_blas_thread()
def solve_sounding(
    wiring: Wiring,
    measurement: Measurement,
    mode: str,
    reference_gains: Any,
    gain_spread_db: float | None,
    *,
    smoothing: bool,
    background: Background | None = None,
    errors: LinkErrors | None = None,
) -> Solved:
    """Takes the arguments of `estimate`, and what else is known of the array."""
    known, chosen = checked_reference_gains(reference_gains), mode_named(mode)
    chosen.require_solvable(wiring, known is not None)
    task = Task(wiring.reference, chosen, known is not None, _prior_spread(gain_spread_db))
    if chosen.side and wiring.h is None:
        wiring = wiring.replace(h=1)
    all_bins = ChainGraph.of(wiring, measurement)
    if chosen.side:
        all_bins = all_bins.without(~measured_directions(wiring, chosen.side))
    if known is not None and known.shape[1] not in (1, all_bins.bins):
        raise ArraycalError(
            f"reference_gains has {known.shape[1]} frequencies, y has {all_bins.bins}"
        )
    heard = _heard_bins(all_bins)
    links = all_bins.at_bins(heard)
    anchor = known[:, heard] if known is not None and known.shape[1] > 1 else known

    # Screen and solve.
    background = replace(background or Background(), chain_spread_db=gain_spread_db or 0.0)
    screening = (OneWayScreening if chosen.side else TwoWayScreening)(
        wiring, measurement, links, chosen, background
    )
    errors = _with_unsteady_rows(errors or LinkErrors({}), wiring, measurement)
    weighted, solution, solved = _solve_without_faults(screening, task, anchor, errors)

    # Judge.
    misfit = verdicts.misfit(weighted, solution)
    findings = screening.findings() + misfit
    valid = solution.determined & (not misfit)
    valid &= valid.sum() > 1  # one antenna alone is calibrated against nothing
    gains, parts, repeating = _split_errors(
        solution.gains, screening.links, weighted, solved, errors, valid
    )
    freq_hz = None if measurement.freq_hz is None else measurement.freq_hz[heard]
    gains = {name: with_own_gaps_filled(each.only(valid), freq_hz) for name, each in gains.items()}
    if smoothing and freq_hz is not None:
        gains = smooth(gains, freq_hz)
    snr_db, used = screening.levels.link_snr_db, solution.used
    findings += verdicts.remarks(
        wiring, solved.reference, gains[chosen.quantities[0]], valid, findings
    )
    findings += verdicts.low_snr(wiring.ends[used], snr_db[used], solved.reference, valid)
    if not chosen.side:
        findings += verdicts.wrong_mode(measurement, links)
        if chosen.uses_h and valid.any():
            findings += verdicts.unchecked_lines(links, solution)

    # Give the result the measurement's frequencies and the reference's scale.
    if len(heard) < all_bins.bins:
        gains = {
            name: with_gaps(each, heard, all_bins.bins, measurement.freq_hz)
            for name, each in gains.items()
        }
    if known is not None and solved.reference_known:
        gains = _scaled_to(known, gains, valid)
    calibration = Calibration(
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
    return Solved(calibration, parts, repeating, screening, heard, errors)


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


def _with_unsteady_rows(errors: LinkErrors, wiring: Wiring, measurement: Measurement) -> LinkErrors:
    if measurement.excess_var is None or not measurement.excess_var.any():
        return errors
    own = np.stack([measurement.excess_var[link_rows(wiring, measurement)] / 2] * 2)
    return replace(
        errors, parts={**errors.parts, budget.WANDER: errors.parts.get(budget.WANDER, 0) + own}
    )


def _solve_without_faults(
    screening: Screening, task: Task, known: np.ndarray | None, errors: LinkErrors
) -> tuple[ChainGraph, Solution, Task]:
    """Some faults show only in a solution, which must then be made again without them."""
    weighted = _weighted(screening.links, errors)
    solution, solved = _solve_on_what_remains(screening, weighted, task, known)
    if screening.reject(*outlying_links(weighted, solution, solved.reference)):
        weighted = _weighted(screening.links, errors)
        solution, solved = _solve_on_what_remains(screening, weighted, task, known)
    return weighted, solution, solved


def _weighted(links: ChainGraph, errors: LinkErrors) -> ChainGraph:
    """With the errors in its noise, at the size that the worse of magnitude and phase has."""
    if not errors.parts or not links.noise_known:
        return links
    variance = 2 * sum(errors.parts.values(), np.zeros(1)).max(axis=0)
    return replace(links, noise=links.noise + variance[..., None] * np.nan_to_num(links.power))


def _split_errors(
    gains: dict[str, Gains],
    links: ChainGraph,
    weighted: ChainGraph,
    task: Task,
    errors: LinkErrors,
    valid: np.ndarray,
) -> tuple[dict[str, Gains], dict[str, dict[str, np.ndarray]], dict[str, np.ndarray]]:
    """The gains with only the noise in their error bars, and the rest of `Solved`."""
    if (
        not (errors.parts or errors.repeating is not None)
        or not links.noise_known
        or not valid.any()
    ):
        return gains, {}, {}
    bins = np.maximum((~np.isnan(links.power)).sum(axis=2), 1)
    noise, total = (np.nansum(each.log_variance, axis=2)[None] / bins for each in (links, weighted))
    share = 0 if errors.repeating is None else errors.repeating[:, None]
    asked = {**errors.parts, "noise": noise, "total": total, "repeating": noise * share}
    bare = {}
    parts = {}
    repeating = {}
    for name, found in propagate(weighted, task, asked).items():
        from_noise, from_all = found.pop("noise")[0] + 1e-300, found.pop("total")[0] + 1e-300
        repeating[name] = np.minimum(found.pop("repeating")[0] / from_noise, 1)
        each = gains[name]
        noise_share = np.minimum(from_noise / from_all, 1)[:, None]
        with np.errstate(invalid="ignore"):  # undetermined antennas have infinite variances
            var = each.floor + (each.var - each.floor) * noise_share
        var = np.where(np.isinf(each.var), np.inf, var)
        bare[name] = Gains(each.value, var, each.floor)
        parts[name] = found
    return bare, parts, repeating


def _solve_on_what_remains(
    screening: Screening, links: ChainGraph, task: Task, known: np.ndarray | None
) -> tuple[Solution, Task]:
    """If faults have cut the reference off from most of the array, another antenna stands in."""
    deaf = screening.deaf_antennas
    if deaf or not links.present.all():
        candidates = largest_part(links, task.mode) & screening.wiring.in_array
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
