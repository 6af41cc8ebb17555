# SPDX-License-Identifier: GPL-3.0-or-later
"""Combining calibrations over time."""

from dataclasses import replace

import numpy as np

from arraycal.core import catalogue
from arraycal.core.calibration import Calibration, main_gains
from arraycal.core.findings import found
from arraycal.core.gains import Gains, complex_log, parts, wrap
from arraycal.tracking.kalman_bank import KalmanBank

_JUMP = 36.0
"""Chi-square with two degrees of freedom: noise gets there once in 60 million."""


class Tracker:
    """Averages what is steady, follows what drifts, and restarts an antenna that has jumped.

    One sounding cannot tell a jump from a glitch. An antenna that surprises keeps its value
    under an error bar that spans both, and the next sounding decides.
    """

    def __init__(self) -> None:
        self._tracks: dict[str, _Track] = {}
        self._layout: object = None

    def update(self, calibration: Calibration, steps: float = 1.0) -> Calibration:
        """`calibration` combined with the earlier ones, the last of them `steps` periods ago."""
        c = main_gains(calibration)
        if not np.isfinite(c.var[:, calibration.valid]).all():
            return calibration
        axis = None if calibration.freq_hz is None else calibration.freq_hz.tobytes()
        layout = (calibration.reference, calibration.mode, c.value.shape, axis)
        if layout != self._layout:
            self._layout = layout
            self._tracks = {name: _Track(c.value.shape) for name in calibration.gains}
        gains, jumped = {}, np.zeros(calibration.antennas, bool)
        for name, track in self._tracks.items():
            gains[name] = track.update(calibration.gains[name], calibration.valid, steps)
            jumped |= track.doubted
        findings = calibration.findings
        if jumped.any():
            findings += (found(catalogue.JUMP, np.flatnonzero(jumped)),)
        return replace(calibration, gains=gains, findings=findings)


def has_jumped(calibration: Calibration) -> np.ndarray:
    """Which antennas surprised the tracker that gave `calibration`, shape (M,)."""
    jumped = np.zeros(calibration.antennas, bool)
    jumped[
        [m for f in calibration.findings if f.kind == catalogue.JUMP.name for m in f.antennas]
    ] = True
    return jumped


class _Track:
    """One of c, alpha and beta. The bank holds log-magnitude and unwrapped phase, flattened."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = (2, *shape)
        self._last = np.zeros(self._shape), np.ones(self._shape)
        self._bank = KalmanBank(*(a.ravel() for a in self._last))
        self._age = np.zeros(shape[0], int)
        self.doubted = np.zeros(shape[0], bool)

    def update(self, gains: Gains, valid: np.ndarray, steps: float) -> Gains:
        floor = np.where(valid[:, None], gains.floor, 0)
        noise = np.where(valid[:, None], gains.var, 1) - floor
        noise = np.maximum(noise, floor / 100 + 1e-14)
        bank, flat_noise = self._bank, noise.ravel()

        expected, spread = (a.reshape(-1, *self._shape) for a in bank.predict(steps, flat_noise))
        value = _nearest(gains.value, np.nanmean(expected + 0 * spread, axis=0))
        distance = np.nanmin((value - expected) ** 2 / (spread + noise + floor), axis=0)
        distance = distance.sum(axis=0).mean(axis=1)
        surprised = valid & (self._age >= 2) & (distance > _JUMP)

        confirmed = surprised & self.doubted
        self.doubted = surprised & ~confirmed
        if confirmed.any():
            # Start again from the sounding that was doubted, which also gives a new slope.
            again = KalmanBank(*(a.ravel() for a in self._last))
            again.predict(steps, flat_noise)
            bank.adopt(self._each(confirmed), again)
            value = np.where(confirmed[:, None], _nearest(gains.value, self._last[0]), value)
        bank.update(self._each(valid & ~self.doubted), value.ravel(), flat_noise)
        bank.reset(self._each(self._age == 0), value.ravel(), flat_noise)
        self._age = np.where(confirmed, 2, self._age + 1) * valid
        self._last = value, noise

        mean, variance = (a.reshape(self._shape) for a in bank.estimate)
        variance = variance + floor + self.doubted[:, None] * (value - mean) ** 2
        exact = gains.var == 0
        tracked = np.where(exact.all(axis=0), gains.value, np.exp(mean[0] + 1j * mean[1]))
        return Gains(tracked, np.where(exact, 0, variance), floor).only(valid)

    def _each(self, antennas: np.ndarray) -> np.ndarray:
        return np.broadcast_to(antennas[:, None], self._shape).ravel()


def _nearest(value: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Log-magnitude and phase of `value`, with the phase unwrapped towards that of `near`."""
    centre = near[0] + 1j * near[1]
    return parts(centre + wrap(complex_log(value) - centre))
