# SPDX-License-Identifier: GPL-3.0-or-later
"""From one sounding's solution to the coefficients in force, each part of the error as it behaves.

Noise averages across frequency and over time, and wander over time alone. What repeats does not
average at all, and age is what the coefficients lose before the next ones come.
"""

from dataclasses import replace

import numpy as np

from arraycal.calibrating.described import floor_parts, is_on_radios
from arraycal.calibrating.pipeline import Solved
from arraycal.core import budget, catalogue, thresholds
from arraycal.core.calibration import Calibration, main_gains, with_parts
from arraycal.core.findings import found
from arraycal.core.gains import Gains
from arraycal.core.measurement import Measurement
from arraycal.core.response import with_gaps
from arraycal.description.array import ArrayDescription
from arraycal.diagnosis.verdicts import imprecision
from arraycal.estimation.smoothing import smooth
from arraycal.support.threads import one_blas_thread
from arraycal.tracking.hidden_ripple import HiddenRipple
from arraycal.tracking.ripple import Ripple
from arraycal.tracking.status import drift
from arraycal.tracking.tracker import Tracker, has_jumped


class Refiner:
    def __init__(self, array: ArrayDescription) -> None:
        self._array = array
        self._heard = np.zeros(0, int)
        self._tracker, self._hidden_ripple = Tracker(), HiddenRipple()
        self._ripple = Ripple(array.wiring)
        self._to_settle = thresholds.SETTLING_SOUNDINGS

    @one_blas_thread()
    def refine(
        self, solved: Solved, measurement: Measurement, elapsed: int | None, latency_s: float
    ) -> Calibration:
        """`elapsed` is the time since the last sounding, in samples, if that is known.

        `latency_s` is the time from a sounding until its coefficients are on the air.
        """
        array, schedule = self._array, self._array.schedule
        if not np.array_equal(solved.heard, self._heard):
            self._heard = solved.heard
            self._tracker = Tracker()
            self._hidden_ripple = HiddenRipple()
        raw = _at_bins(solved.calibration, solved.heard)
        smoothed = replace(raw, gains=smooth(raw.gains, raw.freq_hz))
        parts = {name: dict(solved.parts.get(name, {})) for name in raw.gains}

        steps = 1.0 if elapsed is None else elapsed / schedule.period
        used_for = steps if array.sounding.triggered else 1.0
        used_for += latency_s * schedule.rate / schedule.period
        averaged = self._averaged(smoothed, solved.repeating, parts, steps, used_for)
        if array.tracking.enabled and not any(share.any() for share in solved.repeating.values()):
            averaged = self._hidden_ripple.restore(averaged, raw, smoothed)

        # Measurements that come without a time are judged for their own moment only.
        is_timed = (
            elapsed
            or array.sounding.period is not None
            or array.radio
            or measurement.slope is not None
        )
        floor = floor_parts(array, measurement, raw)
        for name, age in self._tracker.age.items() if is_timed else ():
            parts[name][budget.AGE] = age
        new = with_parts(averaged, {name: each | floor for name, each in parts.items()})
        new = self._ripple.allow_for(new, measurement)

        settled = raw.valid & ~has_jumped(new)
        findings = [finding for finding in new.findings if finding.kind != catalogue.IMPRECISE.name]
        findings += drift(
            new, array.tracking, used_for * schedule.period / schedule.rate, self._tracker.soundings
        ) or imprecision(main_gains(new), settled)
        if self._is_settling(new) and is_on_radios(array, measurement):
            findings.append(found(catalogue.SETTLING))
        return _on_all_bins(
            replace(new, findings=tuple(findings)), solved.heard, solved.calibration
        )

    def _is_settling(self, latest: Calibration) -> bool:
        """Whether too few soundings have agreed to show how the gains move between them."""
        if self._to_settle and has_jumped(latest).any():
            self._to_settle = thresholds.RESETTLING_SOUNDINGS
        self._to_settle = max(self._to_settle - 1, 0)
        schedule = self._array.schedule
        is_spaced = schedule.period >= 2 * schedule.length and not schedule.sounding.triggered
        return is_spaced and self._to_settle > 0

    def _averaged(
        self,
        smoothed: Calibration,
        repeating: dict[str, np.ndarray],
        parts: dict[str, dict[str, np.ndarray]],
        steps: float,
        used_for: float,
    ) -> Calibration:
        """Over time. `parts` is left with what the result's error bars lack."""
        gains, wander_share = {}, {}
        for name, each in smoothed.gains.items():
            noise = _averaging_part(each)
            repeats = noise * repeating.get(name, np.zeros(1))[:, None]
            wander = parts[name].get(budget.WANDER, np.zeros((2, 1)))[..., None]
            gains[name] = Gains(each.value, each.var - repeats + wander, each.floor)
            parts[name][budget.BIAS] = parts[name].get(budget.BIAS, 0) + repeats.mean(axis=2)
            wander_share[name] = wander / (noise - repeats + wander + 1e-300)
        # Without tracking, the tracker still says how fast the gains move.
        tracked = self._tracker.update(replace(smoothed, gains=gains), steps, used_for)
        if not self._array.tracking.enabled:
            tracked = replace(smoothed, gains=gains)

        gains = {}
        for name, each in tracked.gains.items():
            averaging = _averaging_part(each)
            wander = (averaging * wander_share[name]).min(axis=2)
            gains[name] = Gains(each.value, each.var - wander[..., None], each.floor)
            parts[name][budget.WANDER] = wander
        return replace(tracked, gains=gains)


def _averaging_part(gains: Gains) -> np.ndarray:
    """0 where there is no error bar."""
    return np.where(np.isfinite(gains.var), gains.var - np.nan_to_num(gains.floor, posinf=0), 0)


def _at_bins(calibration: Calibration, bins: np.ndarray) -> Calibration:
    if len(bins) == main_gains(calibration).value.shape[1]:
        return calibration
    gains = {name: g.at_bins(bins) for name, g in calibration.gains.items()}
    freq_hz = None if calibration.freq_hz is None else calibration.freq_hz[bins]
    return replace(calibration, gains=gains, freq_hz=freq_hz)


def _on_all_bins(part: Calibration, bins: np.ndarray, whole: Calibration) -> Calibration:
    """`part`, which is at those `bins` of `whole`, with the gaps between them filled."""
    count = main_gains(whole).value.shape[1]
    if len(bins) == count:
        return part
    gains = {name: with_gaps(g, bins, count, whole.freq_hz) for name, g in part.gains.items()}
    return replace(part, gains=gains, freq_hz=whole.freq_hz)
