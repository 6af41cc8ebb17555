# SPDX-License-Identifier: GPL-3.0-or-later
"""What successive soundings show of the links: errors that repeat, and levels that have dropped."""

import numpy as np

from arraycal.calibrating.pipeline import Solved
from arraycal.core import budget
from arraycal.core.gains import CHI2_95, complex_log, parts
from arraycal.core.running import Running, exceeds, falls_short
from arraycal.diagnosis.level_faults import Expectation
from arraycal.estimation.chain_graph import ChainGraph

_MOST_BINS = 16
_NEWTON_STEPS = 6
_FADING_MARGIN = 4.0
"""On a link's variance in dB: fades are deeper than a Gaussian's."""


class LinkHistory:
    """Of L links, at some of their F frequencies."""

    def __init__(self, links: int) -> None:
        self._levels = Running((links, 2))
        self._start_anew((links, 0), None)

    def _start_anew(self, shape: tuple[int, int], layout: object) -> None:
        self._layout = layout
        self._last_ratio = np.full(shape, np.nan, complex)
        self._steps = Running((2, shape[0]))
        self._residuals = Running((2, *shape, 2))
        self._residual_noise = Running((*shape, 2))
        self._loops = self._bins = 0
        self._budgeted = np.zeros(1)  # the variance of what is known to repeat, on each link

    def add(self, solved: Solved) -> None:
        screening, calibration = solved.screening, solved.calibration
        healthy = screening.healthy_links[:, None] & screening.levels.measured
        self._levels.add(screening.levels.level_db, healthy & ~screening.levels.silent)
        links = screening.links
        if not links.noise_known:
            return
        bins = np.unique(np.linspace(0, links.bins - 1, _MOST_BINS).astype(int))
        links = links.at_bins(bins)
        layout = (
            links.y.shape,
            solved.heard.tobytes(),
            None if calibration.freq_hz is None else calibration.freq_hz.tobytes(),
        )
        if layout != self._layout:
            self._start_anew((len(links.ends), links.bins), layout)
        self._add_step(links)
        if calibration.fit.dof:
            self._add_residuals(links, solved, solved.heard[bins])

    @property
    def expected_levels(self) -> Expectation | None:
        """Each link's own past."""
        levels = self._levels
        known = levels.count.max(axis=1) > 0
        if not known.any():
            return None
        level_db = np.where(levels.count > 0, levels.mean, levels.mean[:, ::-1])
        level_db[~known] = np.nan
        return Expectation(level_db, fading_var=_FADING_MARGIN * levels.variance.max(axis=1))

    @property
    def repeating(self) -> np.ndarray | None:
        """The share of each link's stated noise that is the same every time, shape (L,).

        Another transmitter's sequence, or an image, looks like noise within one sounding. It shows
        as steps between soundings that are smaller than that noise would make them.
        """
        ratio, dof = self._steps.mean, self._steps.count * self._bins * 2 / 3  # steps overlap
        total = dof.sum(axis=1, keepdims=True)
        pooled = (dof * np.minimum(ratio, 3)).sum(axis=1, keepdims=True) / np.maximum(total, 1e-9)
        share = np.maximum(
            falls_short(ratio, dof / 2) * (1 - ratio), falls_short(pooled, total / 2) * (1 - pooled)
        )
        return share.max(axis=0) if share.any() else None

    def errors(self) -> dict[str, np.ndarray]:
        """The bias of every link, judged by what stays of the residuals around loops; (2, L, 2)."""
        residuals = self._residuals
        seen = self._residual_noise.count > 0
        if not self._loops or residuals.count.max() < 2:
            return {}
        variance = np.maximum(self._residual_noise.mean, residuals.variance * (residuals.count > 8))
        expected = (variance / np.maximum(residuals.count, 1) + self._budgeted)[:, seen]
        square = (residuals.mean**2)[:, seen]
        dof = self._loops * self._bins
        if not exceeds((square / expected).sum() / (2 * dof), 2 * dof):
            return {}
        own = _common_excess(square, expected, dof)
        few_loops = 2 * self._loops * np.expm1(CHI2_95 / (2 * self._loops)) / CHI2_95  # Fisher's F
        bias = np.maximum(own, own.mean() / 2) * few_loops
        return {budget.BIAS: np.broadcast_to(bias[:, None, None], (2, *self._levels.mean.shape))}

    def _add_step(self, links: ChainGraph) -> None:
        with np.errstate(invalid="ignore"):
            ratio = links.y[:, 0] / links.y[:, 1]
            step = parts(complex_log(ratio / self._last_ratio))
        squares = (step**2 / links.log_variance.sum(axis=1)).mean(axis=2)
        self._steps.add(np.minimum(squares, 10), ~np.isnan(squares))
        self._last_ratio, self._bins = ratio, links.bins

    def _add_residuals(self, links: ChainGraph, solved: Solved, bins: np.ndarray) -> None:
        """Of each direction. Where h is free, the two directions share their disagreement."""
        calibration, (p, q) = solved.calibration, links.ends.T
        gain = {name: each.value[:, bins] for name, each in calibration.gains.items()}
        with np.errstate(invalid="ignore"):
            if links.h is not None and {"alpha", "beta"} <= set(gain):
                chains = np.stack(
                    [gain["beta"][p] * gain["alpha"][q], gain["beta"][q] * gain["alpha"][p]], axis=1
                )
                ratio = links.y / (chains * links.h[:, None])
                ratio /= np.nansum(ratio * abs(links.y) ** 2, axis=(0, 1)) / np.nansum(
                    links.power, axis=(0, 1)
                )
                residual = complex_log(ratio)
                noise = links.log_variance / 2
            elif "c" in gain:
                half = complex_log(links.y[:, 0] / links.y[:, 1] * gain["c"][q] / gain["c"][p]) / 2
                residual = np.stack([half, -half], axis=1)
                noise = np.stack([links.log_variance.mean(axis=1) / 2] * 2, axis=1)
            else:
                return
        usable = (
            ~np.isnan(residual)
            & (calibration.link_used & calibration.valid[p] & calibration.valid[q])[:, None, None]
        )
        usable, noise = usable.swapaxes(1, 2), noise.swapaxes(1, 2)
        self._residuals.add(parts(residual.swapaxes(1, 2)), usable)
        none = np.zeros((2, *links.present.shape))
        wander, crosstalk = (
            solved.errors.parts.get(part, none) for part in (budget.WANDER, budget.CROSSTALK)
        )
        self._residual_noise.add(noise + wander.max(axis=0)[:, None], usable)
        self._budgeted = crosstalk.mean(axis=(0, 2))[:, None, None]
        self._loops = calibration.fit.dof


def _common_excess(square: np.ndarray, expected: np.ndarray, dof: int) -> np.ndarray:
    """For each row, the b that gives sum(square / (expected + b)) = dof; 0 if none is needed.

    The inverse of that sum is nearly linear in b, so a few of Newton's steps find it.
    """
    excess = np.maximum(square.sum(axis=1) / dof - expected.max(axis=1), 0)
    for _ in range(_NEWTON_STEPS):
        total = expected + excess[:, None]
        chi2 = (square / total).sum(axis=1)
        slope = (square / total**2).sum(axis=1)
        excess = np.maximum(excess + chi2 * (chi2 / dof - 1) / (slope + 1e-300), 0)
    return excess
