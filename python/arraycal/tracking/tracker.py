# SPDX-License-Identifier: GPL-3.0-or-later
"""Combining calibrations over time."""

from dataclasses import replace

import numpy as np

from arraycal.core import catalogue, thresholds
from arraycal.core.calibration import Calibration, main_gains
from arraycal.core.findings import found
from arraycal.core.gains import Gains, complex_log, parts, wrap
from arraycal.core.running import Running, student_widening
from arraycal.tracking.kalman_bank import KalmanBank

_AGE_MEMORY, _FIRST_RATES = 0.5, 2
_STEP_MEMORY = 8
_MEDIAN_SQUARE = 0.455
"""Of a standard normal variable."""


class Tracker:
    """Averages what is steady, follows what drifts, and restarts an antenna that has jumped.

    One sounding cannot tell a jump from a glitch. An antenna that surprises keeps its value
    under an error bar that spans both, and the next sounding decides.

    Attributes:
        age: for each quantity, the mean square by which it will move while in use, shape (2, M).
        soundings: how many the latest result rests on, for the antenna that has most.
    """

    def __init__(self) -> None:
        self._tracks: dict[str, _Track] = {}
        self._layout: object = None
        self.age: dict[str, np.ndarray] = {}
        self.soundings = 0

    def update(
        self, calibration: Calibration, steps: float = 1.0, used_for: float = 1.0
    ) -> Calibration:
        """`calibration` combined with the earlier ones, the last of them `steps` periods ago."""
        main = main_gains(calibration)
        if np.isnan(main.var[:, calibration.valid]).any():
            return calibration
        axis = None if calibration.freq_hz is None else calibration.freq_hz.tobytes()
        layout = (calibration.reference, calibration.mode, main.value.shape, axis)
        if layout != self._layout:
            self._layout = layout
            self._tracks = {name: _Track(main.value.shape) for name in calibration.gains}
        gains = {}
        jumped = np.zeros(calibration.antennas, bool)
        for name, track in self._tracks.items():
            gains[name], self.age[name] = track.update(
                calibration.gains[name], calibration.valid, steps, used_for
            )
            jumped |= track.doubted
            self.soundings = int(track.count.max())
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
        self._unit = np.full(self._shape, np.inf)
        self._age = np.zeros((2, shape[0]))
        self._step_var = Running(self._shape, _STEP_MEMORY)
        self.count = np.zeros(shape[0], int)
        self.doubted = np.zeros(shape[0], bool)

    def update(
        self, gains: Gains, valid: np.ndarray, steps: float, used_for: float
    ) -> tuple[Gains, np.ndarray]:
        heard = valid[:, None] & np.isfinite(gains.var).all(axis=0)  # a single bin may be empty
        floor = np.where(heard, gains.floor, 0)
        noise = np.maximum(np.where(heard, gains.var, 1) - floor, floor / 100 + 1e-14)
        # The filters' scale follows the noise slowly upwards, so one bad sounding is not a drift.
        self._unit = np.minimum(noise, 2 * self._unit)
        bank = self._bank
        unit = self._unit.ravel()
        expected, spread = (a.reshape(-1, *self._shape) for a in bank.predict(steps, unit))
        likeliest = np.nanmean(expected + 0 * spread, axis=0)
        value = _nearest(gains.value, likeliest)

        is_known = valid & (self.count >= 1)
        usual = _usual_step(value - likeliest, is_known & (gains.var[1, :, 0] > 0))
        distance = np.nanmin((value - expected) ** 2 / (spread + noise + floor + usual), axis=0)
        if (is_second := self.count == 1).any():  # no rate is known yet, so any would seem to fit
            distance[:, is_second] = (
                (value - likeliest) ** 2 / (noise + self._last[1] + floor + usual)
            )[:, is_second]
        surprised = is_known & (distance.sum(axis=0).mean(axis=1) > thresholds.JUMP)
        confirmed = surprised & self.doubted
        self.doubted = surprised & ~confirmed
        if confirmed.any():
            # Start again from the sounding that was doubted, which also gives a new slope.
            again = KalmanBank(*(a.ravel() for a in self._last))
            again.predict(steps, unit)
            bank.adopt(self._each(confirmed), again)
            value = np.where(confirmed[:, None], _nearest(gains.value, self._last[0]), value)
        bank.update(self._each(valid & ~self.doubted), value.ravel(), noise.ravel(), unit)
        bank.reset(self._each(self.count == 0), value.ravel(), noise.ravel())
        self.count = np.where(confirmed, 2, self.count + ~self.doubted) * valid
        step = _nearest(gains.value, self._last[0]) - self._last[0]
        self._step_var.add(step**2 / steps, is_known[:, None] & heard)
        self._last = value, noise

        believed = np.where(self.doubted[:, None], likeliest, value)
        estimate = bank.estimate(
            used_for, unit, believed.ravel(), noise.ravel(), self._most_step_var().ravel()
        )
        mean, variance, age = (a.reshape(self._shape) for a in estimate)
        variance = np.where(((self.count == 1) & ~self.doubted)[:, None], noise, variance)
        variance = variance + floor + self.doubted[:, None] * (value - mean) ** 2
        is_exact = gains.var == 0
        is_given = is_exact.all(axis=0) | ~heard
        tracked = np.where(is_given, gains.value, np.exp(mean[0] + 1j * mean[1]))
        variance = np.where(is_exact | ~heard, gains.var, variance)
        # A clock that has just stood still for a moment is no steadier than before.
        age = (age * ~is_given).mean(axis=2) * (self.count > 1)
        age = self._age = np.maximum(age, _AGE_MEMORY * self._age * (self.count > _FIRST_RATES))
        return Gains(tracked, variance, np.where(heard, floor, np.inf)).only(valid), age

    def _most_step_var(self) -> np.ndarray:
        """Per period. The steps that were seen hold two soundings' noise too, so they err high."""
        seen = self._step_var
        return np.where(seen.count > 0, seen.mean * student_widening(seen.count), np.inf)

    def _each(self, antennas: np.ndarray) -> np.ndarray:
        return np.broadcast_to(antennas[:, None], self._shape).ravel()


def _usual_step(step: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The variance of the rack's steps, shape (2, 1, 1): a jump must stand out from them too.

    A step that all have in common is the reference's, and does not count.
    """
    if among.sum() < 3:
        return np.zeros((2, 1, 1))
    steps = step[:, among].mean(axis=2)
    deviation = steps - np.median(steps, axis=1, keepdims=True)
    variance = np.median(deviation**2, axis=1) / _MEDIAN_SQUARE
    return np.minimum(variance, thresholds.MOST_USUAL_STEP**2)[:, None, None]


def _nearest(value: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Log-magnitude and phase of `value`, with the phase unwrapped towards that of `near`."""
    centre = near[0] + 1j * near[1]
    return parts(centre + wrap(complex_log(value) - centre))
