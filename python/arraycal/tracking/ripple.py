# SPDX-License-Identifier: GPL-3.0-or-later
"""Error bars for the ripple that a sounding's bins are too wide to follow.

A bin is a mean over its tones. Where the chains' responses bend inside it, the mean is known
far better than it stands for any one frequency.
"""

from dataclasses import replace

import numpy as np

from arraycal.core import budget, catalogue, response
from arraycal.core.calibration import Calibration, with_parts
from arraycal.core.findings import Finding, found
from arraycal.core.gains import DB_PER_NEPER, Gains, complex_log, parts
from arraycal.core.measurement import SUBBANDS, Measurement
from arraycal.core.wiring import Wiring
from arraycal.estimation.chain_graph import ChainGraph
from arraycal.estimation.modes import MODES
from arraycal.estimation.spanning_tree import tree_estimates
from arraycal.tracking.tracker import has_jumped

_LEAST_SNR_DB = 20.0
"""Of a link. Below it, the noise in one subband is no longer small."""
_SIGNIFICANT = 3.0
"""A reduced chi-square of 29 degrees of freedom: noise gets there once in ten million."""
_NOTABLE = np.radians(1.0) ** 2
_MEMORY = 64
_STRIDE = 4
"""Ripple changes slowly, so after the first few only one sounding in so many is examined."""


class Ripple:
    """Widens the error bars of successive calibrations of one wiring."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring.replace(h=1)
        self._layout: object = None
        self._count = 0
        self._sums: dict[str, np.ndarray] = {}
        self._variance: dict[str, np.ndarray] = {}

    def allow_for(self, calibration: Calibration, measurement: Measurement) -> Calibration:
        """`calibration` is from `measurement`, which is the demultiplexer's."""
        if calibration.freq_hz is not None and len(calibration.freq_hz) > 2:
            extra = {k: bending(g, calibration.freq_hz) for k, g in calibration.gains.items()}
        elif measurement.subbands is not None and measurement.noise_var is not None:
            extra = self._across_the_band(calibration, measurement)
        else:
            return calibration
        if not any(variance.any() for variance in extra.values()):
            return calibration
        for variance in extra.values():
            variance[:, ~calibration.valid] = variance[:, calibration.reference] = 0
        findings = calibration.findings + _remark(calibration, extra)
        added = {name: {budget.RIPPLE: variance} for name, variance in extra.items()}
        return replace(with_parts(calibration, added), findings=findings)

    def _across_the_band(
        self, calibration: Calibration, measurement: Measurement
    ) -> dict[str, np.ndarray]:
        layout = (calibration.reference, calibration.valid.tobytes())
        if layout != self._layout or has_jumped(calibration).any():
            self._layout = layout
            self._count = 0
            self._sums = {}
        self._count += 1
        if self._count <= _STRIDE or self._count % _STRIDE == 0:
            for name, (shape, noise) in self._shapes(calibration, measurement).items():
                weight = 1 / (noise + 1e-12)
                new = np.stack([weight, weight * shape.real, weight * shape.imag])
                self._sums[name] = new + self._sums.get(name, 0) * (1 - 1 / _MEMORY)
            spreads = _spread(np.concatenate(list(self._sums.values()), axis=1))
            self._variance = dict(
                zip(self._sums, np.split(spreads, len(self._sums), axis=1), strict=True)
            )
        return self._variance

    def _shapes(
        self, calibration: Calibration, measurement: Measurement
    ) -> dict[str, tuple[np.ndarray, ...]]:
        """What all chains share, and in c what the lines add, cancels as it does in y."""
        assert measurement.subbands is not None and measurement.noise_var is not None
        noise_var = SUBBANDS * measurement.noise_var / (abs(measurement.y) ** 2 + 1e-100)
        by_subband = measurement.refilled(measurement.subbands + 1e-10, noise_var[:, None])
        clear = calibration.link_used & (calibration.link_snr_db > _LEAST_SNR_DB)
        links = ChainGraph.of(self._wiring, by_subband).without(~clear)
        return tree_estimates(links, calibration.reference, MODES[calibration.mode])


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
    significant = chi2.sum(axis=0) > _SIGNIFICANT * dof.sum()
    # Ripple that has shown in only one of the two is as likely to be in the other.
    own = np.maximum(chi2 - dof, 0) / (2 * total.T)
    own = significant * np.maximum(own, own.mean(axis=0) / 2)
    if not significant.any():
        return own
    # Where noise hides it, a coefficient has the ripple of the others, as far as it can hide.
    hidden = np.minimum(np.median(own[:, significant], axis=1, keepdims=True), 2 * dof / total.T)
    return np.where(significant, own, hidden)


def bending(gains: Gains, freq_hz: np.ndarray) -> np.ndarray:
    """The variance, shape (2, M), of a bin's mean against the values in it.

    The mean is off by a 24th of the second difference, and interpolation adds about as much.
    """
    flat = (gains.value / response.fitted_delay(gains, freq_hz))[:, np.argsort(freq_hz)]
    second = parts(complex_log(flat[:, :-2] * flat[:, 2:] / flat[:, 1:-1] ** 2))
    return ((second / 10) ** 2).mean(axis=2) * np.isfinite(gains.var).all(axis=2)


def _remark(calibration: Calibration, extra: dict[str, np.ndarray]) -> tuple[Finding, ...]:
    """Only where ripple is large, and most of the error bar."""
    own = np.array([np.mean(calibration.gains[name].var.sum(axis=0), axis=1) for name in extra])
    ripple = np.array(list(extra.values()))
    notable = (ripple.sum(axis=1) > np.maximum(own, _NOTABLE)).any(axis=0)
    if not notable.any():
        return ()
    gain, phase = np.sqrt(ripple[..., notable].max(axis=(0, 2)))
    size = {"degrees": np.degrees(phase), "db": gain * DB_PER_NEPER}
    return (found(catalogue.RIPPLE, np.flatnonzero(notable), **size),)
