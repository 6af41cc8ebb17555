# SPDX-License-Identifier: GPL-3.0-or-later
"""The one solver path: the recursion on a tree, joint maximum likelihood on anything else."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from arraycal.core import graph
from arraycal.core.calibration import Fit
from arraycal.core.gains import DB_PER_NEPER, Gains
from arraycal.estimation import noise_fit
from arraycal.estimation.chain_graph import ChainGraph
from arraycal.estimation.gauss_newton import GaussNewton, Linearised
from arraycal.estimation.models import (
    Model,
    Noise,
    Rows,
    degrees_of_freedom,
)
from arraycal.estimation.modes import Mode
from arraycal.estimation.recursion import bounded_exp, solve_tree
from arraycal.estimation.thermal import fit_thermal

_NOISE_ROUNDS = 6
_SAME_NOISE, _SHORT_STEP = 0.05, 0.03
_VALUES_AT_ONCE = 30_000_000


@dataclass(frozen=True)
class Task:
    """What to solve for. If `reference_known`, h already holds the reference's alpha * beta."""

    reference: int
    mode: Mode
    reference_known: bool = False
    spread: float | None = None
    """The prior's standard deviation of log |alpha| and log |beta|."""

    def model(self, links: ChainGraph) -> Model:
        return self.mode.model(links, self.reference, self.reference_known)


@dataclass(frozen=True, eq=False)
class Solution:
    """What the solver finds.

    Attributes:
        gains: with the reference's at 1.
        determined: the antennas that the links determine at most frequencies, shape (M,). At the
            others their variances are infinite.
        used: the links that entered, shape (L,).
        asymmetry: for each link, the fitted variance of log(y[p, q] / y[q, p]), shape (L, F).
        suspicion: for each link, how far that ratio is from what all other links predict, (L, F).
    """

    gains: dict[str, Gains]
    determined: np.ndarray
    used: np.ndarray
    fit: Fit
    asymmetry: np.ndarray
    suspicion: np.ndarray


def solve(links: ChainGraph, task: Task) -> Solution:
    """Solves each frequency on its own."""
    groups, pieces = zip(
        *(
            (bins[part], solution)
            for bins in _alike_bins(links)
            for part, solution in _solve_alike(links.at_bins(bins), task)
        ),
        strict=True,
    )
    if len(pieces) == 1:
        return pieces[0]
    back = np.argsort(np.concatenate(groups))

    def joined(arrays: Iterator[np.ndarray]) -> np.ndarray:
        return np.concatenate(list(arrays), axis=-1)[..., back]

    gains = {}
    for name in pieces[0].gains:
        each = [piece.gains[name].only(piece.determined) for piece in pieces]
        gains[name] = Gains(
            *(joined(getattr(g, a) for g in each) for a in ("value", "var", "floor"))
        )
    counts = [len(bins) for bins in groups]
    return Solution(
        gains,
        np.average([piece.determined for piece in pieces], axis=0, weights=counts) > 0.5,
        np.any([piece.used for piece in pieces], axis=0),
        _pooled([piece.fit for piece in pieces], counts),
        joined(piece.asymmetry for piece in pieces),
        joined(piece.suspicion for piece in pieces),
    )


def is_plain_tree(links: ChainGraph) -> bool:
    return len(links.ends) == links.antennas - 1 and bool(links.present.all())


def _alike_bins(links: ChainGraph) -> Iterator[np.ndarray]:
    """Frequencies that miss the same values, in batches that fit in memory."""
    if links.bins == 1:
        yield np.zeros(1, int)
        return
    missing = np.isnan(links.y).reshape(-1, links.bins)
    group = np.zeros(links.bins, int)
    if (missing != missing[:, :1]).any():
        group = np.unique(missing, axis=1, return_inverse=True)[1].ravel()
    most = max(_VALUES_AT_ONCE // (32 * len(links.ends) + 4 * min(links.antennas, 64) ** 2), 1)
    for label in range(group.max() + 1):
        bins = np.flatnonzero(group == label)
        yield from np.split(bins, range(most, len(bins), most))


def _solve_alike(links: ChainGraph, task: Task) -> Iterator[tuple[np.ndarray, Solution]]:
    """Solutions, each with the frequencies that it is for."""
    bins = np.arange(links.bins)

    def unremarkable(
        gains: dict[str, Gains], determined: np.ndarray, used: np.ndarray, fit: Fit
    ) -> Solution:
        nothing = np.zeros((len(links.ends), next(iter(gains.values())).value.shape[1]))
        return Solution(gains, determined, used, fit, nothing, nothing)

    if is_plain_tree(links) and not (task.spread and links.noise_known):
        determined = np.ones(links.antennas, bool)
        if task.mode.uses_h and not task.reference_known:
            determined = task.model(links).determined
        gains = solve_tree(links, task.reference, task.mode.quantities)
        yield bins, unremarkable(gains, determined, links.present[:, 0], Fit())
        return
    model = task.model(links)
    used = np.zeros(len(links.ends), bool)
    used[model.link] = True
    if not used.any():
        shape = (links.antennas, links.bins)
        unknown = Gains(np.ones(shape, complex), *np.full((2, 2, *shape), np.inf))
        gains = dict.fromkeys(model.outputs, unknown)
        yield bins, unremarkable(gains, np.zeros(links.antennas, bool), used, Fit())
        return
    start = None
    has_uncertain_lines = task.mode.uses_h and links.line_variance.any()
    if links.noise_known and not task.spread and not has_uncertain_lines:
        explained, gains, chi2, start = fit_thermal(model)
        if explained.any():
            fit = _report(links, Noise.stated(1), degrees_of_freedom(model), chi2)
            yield bins[explained], unremarkable(gains, model.determined, used, fit)
            bins = bins[~explained]
            if len(bins) == 0:
                return
            links = links.at_bins(bins)
            model = task.model(links)
    yield bins, _solve_jointly(links, model, task.spread, used, start)


def _solve_jointly(
    links: ChainGraph,
    model: Model,
    spread: float | None,
    used: np.ndarray,
    start: np.ndarray | None,
) -> Solution:
    """`start` is the estimate for the stated noise alone, if that is at hand."""
    iteration = GaussNewton(model)
    noise = Noise.stated(links.bins)
    if start is None:
        x, rows = iteration.converge(iteration.start(), noise)
    else:
        x = start
        rows = model.rows(start, noise)
    problem = stated = iteration.linearised(rows, rows.variance(noise))
    dof = degrees_of_freedom(model)
    fit = Fit()
    widening = np.full(links.bins, 1.0 if links.noise_known else np.nan)
    asymmetry, suspicion = np.zeros((2, len(links.ends), links.bins))

    if dof > 0:
        chi2 = noise_fit.chi_square(rows.z, problem.variance, problem.redundancy)[0]
        x, rows, noise, problem = _with_fitted_noise(iteration, x, rows, problem, links.noise_known)
        widening = noise_fit.widening(rows, problem.redundancy, noise, links.noise_known)
        fit = _report(links, noise, dof, chi2)
        paired = ~rows.common
        checked = problem.redundancy.mean(axis=0)
        beyond_others = abs(rows.z) / np.where(checked > 0, checked, np.inf)
        asymmetry[model.link[paired]] = (problem.variance.sum(axis=0) * (checked > 0))[paired]
        suspicion[model.link[paired]] = beyond_others[paired]

    with_prior = spread is not None and (links.noise_known or dof > 0)
    if with_prior:
        iteration = GaussNewton(model, spread)
        x, rows = iteration.converge(x + iteration.log_linear_step(x), noise)
        problem = iteration.linearised(rows, rows.variance(noise))

    # What the variances would be with noise alone is the part that averages.
    variances = averaging = problem.variances()
    if noise.wander.any() or noise.line.any() or rows.stated_line.any():
        if with_prior or rows.stated_line.any() or not links.noise_known:
            stated = iteration.linearised(rows, np.stack([noise.scale * rows.thermal / 2] * 2))
        averaging = stated.variances()
    gains = {}
    for name, coef in model.outputs.items():
        floor = np.maximum(variances[name] - averaging[name], 0)
        if with_prior:
            floor[0] = variances[name][0]  # a second look brings the same prior, not a new one
        value = bounded_exp(np.einsum("mkf,k->mf", x[model.queries], coef))
        gains[name] = Gains(value, widening * variances[name], widening * floor)
    return Solution(gains, model.determined, used, fit, asymmetry, suspicion)


def _with_fitted_noise(
    iteration: GaussNewton, x: np.ndarray, rows: Rows, problem: Linearised, noise_known: bool
) -> tuple[np.ndarray, Rows, Noise, Linearised]:
    """Fits the noise to the residuals and the estimate to the noise, in turns."""
    model = iteration.model
    noise = Noise.stated(iteration.model.bins)
    for round_ in range(_NOISE_ROUNDS):
        better = noise_fit.refit(rows, problem.redundancy, noise, noise_known)
        if (abs(rows.variance(better) / problem.variance - 1) < _SAME_NOISE).all():
            break
        noise = better
        rows = model.rows(x, better)
        if round_ == 0 and noise.wander.any():
            # The first residuals were additive, in which a turn of phase also shortens the phasor.
            # The factorisation at hand serves to take that out of the estimate of the noise.
            residuals = problem.solved(rows.z)[1]
            noise = noise_fit.refit(residuals, problem.redundancy, noise, noise_known)
        problem = iteration.linearised(rows, rows.variance(noise))
        step, rows = problem.solved()
        # The rows are nearly linear in x, so that a short step needs no second one.
        if abs(step).max() < _SHORT_STEP:
            x = x + step
        else:
            x, rows = iteration.converge(x, noise)
            problem = iteration.linearised(rows, rows.variance(noise))
    return x, rows, noise, problem


def _report(links: ChainGraph, noise: Noise, dof: int, chi2: np.ndarray) -> Fit:
    if dof == 0:
        return Fit()
    count = len(noise.scale)
    gain, phase = np.sqrt(noise.wander.sum(axis=1) / (2 * count))
    known = links.noise_known
    total = 2 * dof * len(chi2)
    return Fit(
        dof=dof,
        chi2=float(chi2.sum() / total) if known else None,
        p_value=float(special.chdtrc(total, chi2.sum())) if known else None,
        noise_var=None if known else float(noise.scale.mean() * np.median(links.noise)),
        excess_gain_db=float(gain * DB_PER_NEPER),
        excess_phase_deg=float(np.degrees(phase)),
        excess_line_variance=float(noise.line.sum() / count),
    )


def _pooled(fits: list[Fit], bins: list[int]) -> Fit:
    """One report for several batches of frequencies."""
    looped = [(fit, count) for fit, count in zip(fits, bins, strict=True) if fit.dof]
    if not looped:
        return Fit()
    weights = [fit.dof * count for fit, count in looped]
    mean = {
        name: float(np.average([vars(fit)[name] for fit, _ in looped], weights=weights))
        for name, value in vars(looped[0][0]).items()
        if value is not None and name != "dof"
    }
    if "chi2" in mean:
        mean["p_value"] = float(special.chdtrc(2 * sum(weights), 2 * sum(weights) * mean["chi2"]))
    return Fit(max(fit.dof for fit, _ in looped), **mean)


def largest_part(links: ChainGraph, mode: Mode) -> np.ndarray:
    """The antennas in the largest set that the links which this mode can use hold together."""
    is_usable = links.present.any(axis=1) if mode.side else links.present.all(axis=1)
    label = graph.components(links.antennas, links.ends[is_usable])
    return np.bincount(label)[label] == np.bincount(label).max()
