# SPDX-License-Identifier: GPL-3.0-or-later
"""Ripple that hides in the noise of each sounding, recovered from the mean of many.

Smoothing removes it from every sounding alike, so tracking alone would close its error bars
around a response that is too smooth. What smoothing removes does not depend on drift, and can
be averaged for far longer than the gains themselves.
"""

from dataclasses import replace

import numpy as np

from arraycal.core.calibration import Calibration, main_gains
from arraycal.core.gains import Gains, complex_log, parts
from arraycal.estimation.smoothing import smooth_curves
from arraycal.tracking.tracker import has_jumped

_MEMORY = 256
_PENALTY = 1.5
"""Less than Akaike's 2, since the smoothest terms of what was removed are empty even of noise."""


class HiddenRipple:
    def __init__(self) -> None:
        self._layout: object = None
        self._count = np.zeros(0)
        self._means: dict[str, np.ndarray] = {}

    def restore(self, tracked: Calibration, raw: Calibration, smoothed: Calibration) -> Calibration:
        """`tracked` with that ripple put back. Antennas that have jumped start anew."""
        if tracked.freq_hz is None:
            return tracked
        layout = (tracked.reference, tracked.freq_hz.tobytes())
        if layout != self._layout:
            self._layout = layout
            self._count = np.zeros(tracked.antennas)
            self._means = {}
        usable = np.isfinite(main_gains(raw).var).all(axis=(0, 2)) & ~has_jumped(tracked)
        self._count = np.minimum(self._count + 1, _MEMORY) * usable
        gains = {}
        for name, each in tracked.gains.items():
            removed, noise, kept = self._mean(name, raw.gains[name], smoothed.gains[name])
            noise = noise * (self._count > 1)[:, None]
            ripple, variance = smooth_curves(removed, noise, tracked.freq_hz, _PENALTY)
            ripple *= noise.all(axis=2, keepdims=True)
            # The smoothest terms of that fit are in the tracked variance already.
            variance = each.var + np.maximum(variance - kept, 0)
            gains[name] = Gains(
                each.value * np.exp(ripple[0] + 1j * ripple[1]), variance, each.floor
            )
        return replace(tracked, gains=gains)

    def _mean(self, name: str, raw: Gains, smoothed: Gains) -> np.ndarray:
        """Of what was removed; its variance; and that of the mean of what was kept."""
        with np.errstate(invalid="ignore"):  # invalid antennas have infinite variances
            removed = parts(complex_log(raw.value / smoothed.value))
            new = np.stack([removed, raw.var - raw.floor, smoothed.var - smoothed.floor])
        share = 1 / np.maximum(self._count, 1)[:, None]
        power = np.reshape([1, 2, 2], (3, 1, 1, 1))
        new = np.where(self._count[:, None] > 0, new, 0)
        self._means[name] = share**power * new + (1 - share) ** power * self._means.get(name, 0)
        return self._means[name]
