# SPDX-License-Identifier: GPL-3.0-or-later
"""Links whose two directions contradict the loops that they lie on."""

import numpy as np
from scipy import special

from arraycal.core import catalogue, thresholds
from arraycal.core.findings import Finding, found
from arraycal.core.gains import DB_PER_NEPER
from arraycal.core.observation import Residuals
from arraycal.estimation.chain_graph import ChainGraph
from arraycal.estimation.check_fit import asymmetry
from arraycal.estimation.gauss_newton import GaussNewton
from arraycal.estimation.models import ReciprocalModel, degrees_of_freedom
from arraycal.estimation.solution import Solution
from arraycal.support import checks

_MOST_REJECTED = 64
_BINS_EXAMINED = 9
_CLEAN = 0.75 * thresholds.OUTLYING_LINK
"""A squared residual under so many times its variance is clearly no outlier."""
_MANY_LOOPS = 60
"""With fewer, one bad link spreads its error over most of the others."""


def outlying_links(links: ChainGraph, solution: Solution) -> tuple[np.ndarray, list[Finding]]:
    """The links to reject, shape (L,), and the findings that name them.

    The worst link is taken out again and again, and each is judged against the scatter of those
    that remain. All up to the last outlier are rejected, so that one cannot mask another.
    """
    dropped = np.zeros(len(links.ends), bool)
    reference, residuals = solution.reference, solution.residuals
    if residuals is None or not _worth_a_look(links, solution, residuals):
        return dropped, []
    whole = np.flatnonzero((np.isnan(links.y) == ~links.present[..., None]).all(axis=(0, 1)))
    if len(whole) == 0:
        return dropped, []
    bins = whole[np.linspace(0, len(whole) - 1, min(len(whole), _BINS_EXAMINED)).astype(int)]
    links = links.at_bins(bins)
    variance = asymmetry(residuals)[:, bins]

    first = before = _LoopCheck(links, variance, reference)
    steps: list[tuple[np.ndarray, complex]] = []
    rejected = 0
    for _ in range(min((before.dof + 1) // 2, _MOST_REJECTED)):
        worst = int(np.argmax(before.score))
        dropped[worst] = True
        after = _LoopCheck(links.without(dropped), variance, reference)
        # Links that no loop checks any more were in series with it, and are as suspect.
        steps.append((np.flatnonzero(before.checked & ~after.checked), before.error(worst)))
        size, gross = abs(steps[-1][1]), _is_gross(steps[-1][1])
        stated = before.stated_score[worst]
        score = min(before.score[worst] / after.scatter, stated)
        if after.dof < 3:
            outlying = links.noise_known and gross and score > thresholds.OUTLYING_LINK
        elif after.is_clean:
            outlying = size > thresholds.NOTICEABLE_ASYMMETRY and score > thresholds.OUTLYING_LINK
            outlying &= len(steps) == 1 or not _is_clean_by_choice(first, after, len(steps))
        else:  # the scatter of few loops is itself uncertain
            outlying = gross and score > thresholds.OUTLYING_LINK * (1 + 5 / after.dof)
        rejected = len(steps) if outlying else rejected
        before = after
        if after.is_clean or not after.could_hold_outlier:
            break

    dropped[:] = False
    for group, _ in steps[:rejected]:
        dropped[group] = True
    return dropped, [_open_loop(links.ends[group], z) for group, z in steps[:rejected]]


def _is_clean_by_choice(first: "_LoopCheck", after: "_LoopCheck", dropped: int) -> bool:
    """Whether some choice of links would agree so well even if all of them wandered alike."""
    chance = special.chdtr(after.dof, after.dof * after.mean_square / first.mean_square)
    return bool(chance * special.comb(first.checked.sum(), dropped) > thresholds.CHOICE_FALSE_ALARM)


def _is_gross(log_error: complex) -> bool:
    db = abs(log_error.real) * DB_PER_NEPER
    return abs(log_error.imag) > thresholds.GROSS_ASYMMETRY or db > thresholds.GROSS_STEP_DB


def _open_loop(links: np.ndarray, log_error: complex) -> Finding:
    """`links`, shape (n, 2), are in series on the loops that do not close."""
    degrees = abs(np.degrees(log_error.imag))
    db = abs(log_error.real) * DB_PER_NEPER
    kind = catalogue.NONRECIPROCAL_LINK if len(links) == 1 else catalogue.NONRECIPROCAL_SERIES
    names = {"link": links[0].tolist(), "links": checks.listed(links.tolist())}
    return found(kind, np.unique(links), size=f"{degrees:.0f} degrees and {db:.1f} dB", **names)


def _worth_a_look(links: ChainGraph, solution: Solution, residuals: Residuals) -> bool:
    shown = residuals.redundancy[0, :, 0] + residuals.redundancy[1, :, 0]
    inverse_share = 2 / np.where(shown > 0, shown, np.inf)
    size, fitted = abs(residuals.value[:, 0]), asymmetry(residuals)
    excess = solution.fit.excess_phase_deg + solution.fit.excess_gain_db > 0
    may_stand_out = size**2 * inverse_share > _CLEAN * fitted
    if links.noise_known and not excess and not may_stand_out.any():
        return False

    # By how far each link's ratio is from the one that all other links predict
    suspicion, variance = _middle(size * inverse_share), _middle(fitted)
    if not links.noise_known:
        return bool(suspicion.max() > thresholds.GROSS_ASYMMETRY)
    looped = variance > 0
    if _only_wander(suspicion[looped], suspicion[looped] ** 2 / variance[looped], solution.fit.dof):
        return False
    stands_out = suspicion**2 > thresholds.OUTLYING_LINK * variance
    return bool(((suspicion > thresholds.NOTICEABLE_ASYMMETRY) & (stands_out | excess)).any())


def _only_wander(size: np.ndarray, score: np.ndarray, dof: int) -> bool:
    """Whether the worst of many links is no worse than the median one makes likely.

    The scores are squared residuals over their variances. If all wander is in the phase they are
    chi-square with one degree of freedom, which has the longest tail.
    """
    if dof < _MANY_LOOPS or len(size) == 0 or size.max() > thresholds.GROSS_ASYMMETRY:
        return False
    most = special.chdtri(1, thresholds.LOOP_FALSE_ALARM / len(score)) / special.chdtri(1, 0.5)
    return bool(score.max() < most * np.median(score))


def _middle(by_bin: np.ndarray) -> np.ndarray:
    return by_bin[:, 0] if by_bin.shape[1] == 1 else np.median(by_bin, axis=1)


class _LoopCheck:
    """The log-linear relative problem, with its residuals laid out by link."""

    def __init__(self, links: ChainGraph, fitted_variance: np.ndarray, reference: int) -> None:
        model = ReciprocalModel(links, reference)
        count = len(links.ends)
        self.dof = degrees_of_freedom(model)
        self.checked = np.zeros(count, bool)
        self.score = np.zeros(count)
        self.stated_score = np.full(count, np.inf)
        self.scatter, self.is_clean, self.could_hold_outlier = 1e-9, True, False
        self.mean_square = 1e-9  # of the residuals, in units of the stated noise
        if self.dof == 0:
            return
        iteration = GaussNewton(model)
        x = iteration.start()
        rows = model.rows(x, None)
        total = np.maximum(fitted_variance[model.link], rows.thermal * links.noise_known)
        total[total == 0] = 1  # such a link is on no loop, so its weight does not matter
        variance = np.stack([total / 2] * 2)
        rows = model.rows(x + iteration.step(x, rows, variance), None)
        share = iteration.linearised(rows, variance).redundancy[0]
        looped = (share > 0).all(axis=1)
        link = model.link[looped]
        z = rows.z[looped]
        share = share[looped]
        if len(link) == 0:
            return

        self.checked[link] = True
        self._errors = dict(zip(link.tolist(), z / share, strict=True))
        self.score[link] = np.median(abs(z) ** 2 / (share * total[looped]), axis=1)
        self.scatter = max(float(np.median(self.score[link])) / np.log(2), 1e-9)
        size = np.median(abs(z) / share, axis=1)
        self.could_hold_outlier = size.max() > thresholds.NOTICEABLE_ASYMMETRY and not _only_wander(
            size, self.score[link], self.dof
        )
        self.is_clean = False
        if links.noise_known:
            stated = np.median(abs(z) ** 2 / (share * rows.thermal[looped]), axis=1)
            self.stated_score[link], self.mean_square = stated, stated.mean() + 1e-9
            self.is_clean = bool(stated.max() < _CLEAN and np.median(stated) < 3)

    def error(self, link: int) -> complex:
        """The log of the link's y[p, q] / y[q, p] over what the other links predict."""
        errors = self._errors[link]
        return errors[np.argsort(abs(errors))[len(errors) // 2]]
