# SPDX-License-Identifier: GPL-3.0-or-later
"""Ripple across the band that one sounding cannot follow: within its bins, or under its noise."""

import numpy as np

from arraycal.core import budget, catalogue, response
from arraycal.core.budget import Over
from arraycal.core.findings import Finding, found
from arraycal.core.gains import DB_PER_NEPER, Gains, complex_log, parts
from arraycal.core.measurement import SUBBANDS, Measurement
from arraycal.core.observation import Observation
from arraycal.core.statistics import exceeds, excess_variance
from arraycal.estimation.smoothing import smooth_curves
from arraycal.estimation.solution import Solution

_LEAST_SNR_DB = 20.0
"""Of a link. Below it, the noise in one subband is no longer small."""
_FALSE_ALARM = 1e-7
"""How often noise alone passes for ripple within a bin."""
_NOTABLE = np.radians(1.0) ** 2
_MEMORY, _HIDDEN_MEMORY = 64, 256
_PENALTY = 1.5
"""Less than Akaike's 2, since the smoothest terms of what was removed are empty even of noise."""
_STRIDE = 4
"""Ripple changes slowly, so after the first few only one sounding in so many is examined."""


class Ripple:
    """Widens the error bars for what lies within a bin.

    A bin is a mean over its tones. Where the chains' responses bend inside it, the mean is known
    far better than it stands for any one frequency.
    """

    def __init__(self) -> None:
        self._layout: object = None
        self._count = 0
        self._sums: dict[str, np.ndarray] = {}
        self._variance: dict[str, np.ndarray] = {}

    def allow_for(self, observation: Observation, solution: Solution) -> Solution:
        freq_hz, sounded = solution.freq_hz, observation.measurement
        if freq_hz is not None and len(freq_hz) > 2:
            extra = {name: _bending(gains, freq_hz) for name, gains in solution.gains.items()}
        elif sounded is not None and sounded.subbands is not None and sounded.noise_var is not None:
            extra = self._across_the_band(sounded, solution)
        else:
            return solution
        if not any(variance.any() for variance in extra.values()):
            return solution
        for variance in extra.values():
            variance[:, ~solution.valid] = variance[:, solution.reference] = 0
        widened = solution.with_each(lambda name, gains: gains.adding({budget.RIPPLE: extra[name]}))
        return widened.noting(*_remark(solution, extra))

    def _across_the_band(self, sounded: Measurement, solution: Solution) -> dict[str, np.ndarray]:
        layout = (solution.reference, solution.valid.tobytes())
        if layout != self._layout or solution.named_by(catalogue.JUMP.name).any():
            self._layout, self._count, self._sums = layout, 0, {}
        self._count += 1
        if self._count > _STRIDE and self._count % _STRIDE:
            return self._variance

        # What all chains share, and in c what the lines add, cancels as it does in y.
        assert sounded.subbands is not None and sounded.noise_var is not None
        log_variance = SUBBANDS * sounded.noise_var / (abs(sounded.y) ** 2 + 1e-100)
        by_subband = log_variance[:, None] / abs(sounded.subbands + 1e-10) ** 2
        logs = complex_log(sounded.subbands + 1e-10)
        shapes = solution.shares_of(sounded, logs, by_subband, _LEAST_SNR_DB)
        for name, (shape, noise) in shapes.items():
            weight = 1 / (noise + 1e-12)
            new = np.stack([weight, weight * shape.real, weight * shape.imag])
            self._sums[name] = new + self._sums.get(name, 0) * (1 - 1 / _MEMORY)
        spreads = _spread(np.concatenate(list(self._sums.values()), axis=1))
        self._variance = dict(zip(self._sums, np.split(spreads, len(self._sums), 1), strict=True))
        return self._variance


class HiddenRipple:
    """Recovers ripple that hides in the noise of each sounding, from the mean of many.

    Smoothing removes it from every sounding alike, so tracking alone would close its error bars
    around a response that is too smooth. What smoothing removes does not depend on drift, and can
    be averaged for far longer than the gains themselves.
    """

    def __init__(self) -> None:
        self._layout: object = None
        self._count = np.zeros(0)
        self._means: dict[str, np.ndarray] = {}

    def restore(self, tracked: Solution, raw: Solution, smooth: Solution) -> Solution:
        """`tracked` with that ripple put back. Antennas that have jumped start anew."""
        freq_hz = tracked.freq_hz
        if freq_hz is None or budget.REPEATING in raw.main.budget.parts:  # it would pass for ripple
            return tracked
        if tracked.layout != self._layout:
            self._layout, self._count, self._means = tracked.layout, np.zeros(len(raw.valid)), {}
        usable = np.isfinite(raw.main.var).all(axis=(0, 2)) & ~tracked.named_by(catalogue.JUMP.name)
        self._count = np.minimum(self._count + 1, _HIDDEN_MEMORY) * usable

        def restored(name: str, gains: Gains) -> Gains:
            removed, noise, kept = self._mean(name, raw.gains[name], smooth.gains[name])
            noise = noise * (self._count > 1)[:, None]
            ripple, variance = smooth_curves(removed, noise, freq_hz, _PENALTY)
            ripple *= noise.all(axis=2, keepdims=True)
            # The smoothest terms of that fit are in the tracked variance already.
            errors = gains.budget.add({budget.NOISE: np.maximum(variance - kept, 0)})
            return Gains(gains.value * np.exp(ripple[0] + 1j * ripple[1]), errors)

        return tracked.with_each(restored)

    def _mean(self, name: str, raw: Gains, smooth: Gains) -> np.ndarray:
        """Of what was removed; its variance; and that of the mean of what was kept."""
        removed = parts(complex_log(raw.value / smooth.value))
        noise, kept = (each.budget.averaging(Over.FREQUENCY) for each in (raw, smooth))
        new = np.stack([removed, noise, kept])
        share = 1 / np.maximum(self._count, 1)[:, None]
        power = np.reshape([1, 2, 2], (3, 1, 1, 1))
        new = np.where(self._count[:, None] > 0, new, 0)
        self._means[name] = share**power * new + (1 - share) ** power * self._means.get(name, 0)
        return self._means[name]


def _spread(sums: np.ndarray) -> np.ndarray:
    """The variance over subbands beyond noise and delay, in log-magnitude and phase, (2, N)."""
    weight = sums[0] + 1e-30
    total = weight.sum(axis=1, keepdims=True)
    x = np.arange(SUBBANDS)
    shape = sums[1:] / weight - sums[1:].sum(axis=2, keepdims=True) / total
    x = x - (weight * x).sum(axis=1, keepdims=True) / total
    shape[1] -= x * ((weight * x * shape[1]).sum(axis=1) / (weight * x**2).sum(axis=1))[:, None]
    chi2 = 2 * (weight * shape**2).sum(axis=2)
    dof = np.array([[SUBBANDS - 1], [SUBBANDS - 2]])
    significant = exceeds(chi2.sum(axis=0) / dof.sum(), dof.sum(), _FALSE_ALARM)
    # Ripple that has shown in only one of the two is as likely to be in the other.
    own = dof * excess_variance(chi2[..., None], dof[..., None], 1.0) / (2 * total.T)
    own = significant * np.maximum(own, own.mean(axis=0) / 2)
    if not significant.any():
        return own
    # Where noise hides it, a coefficient has the ripple of the others, as far as it can hide.
    hidden = np.minimum(np.median(own[:, significant], axis=1, keepdims=True), 2 * dof / total.T)
    return np.where(significant, own, hidden)


def _bending(gains: Gains, freq_hz: np.ndarray) -> np.ndarray:
    """The variance, shape (2, M), of a bin's mean against the values in it.

    The mean is off by a 24th of the second difference, and interpolation adds about as much.
    """
    flat = (gains.value / response.fitted_delay(gains, freq_hz))[:, np.argsort(freq_hz)]
    second = parts(complex_log(flat[:, :-2] * flat[:, 2:] / flat[:, 1:-1] ** 2))
    return ((second / 10) ** 2).mean(axis=2) * np.isfinite(gains.var).all(axis=2)


def _remark(solution: Solution, extra: dict[str, np.ndarray]) -> tuple[Finding, ...]:
    """Only where ripple is large, and most of the error bar."""
    own = np.array([np.mean(solution.gains[name].var.sum(axis=0), axis=1) for name in extra])
    ripple = np.array(list(extra.values()))
    notable = (ripple.sum(axis=1) > np.maximum(own, _NOTABLE)).any(axis=0)
    if not notable.any():
        return ()
    gain, phase = np.sqrt(ripple[..., notable].max(axis=(0, 2)))
    size = {"degrees": np.degrees(phase), "db": gain * DB_PER_NEPER}
    return (found(catalogue.RIPPLE, np.flatnonzero(notable), **size),)
