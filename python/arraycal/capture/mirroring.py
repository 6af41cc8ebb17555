# SPDX-License-Identifier: GPL-3.0-or-later
"""The two receptions of each row in a mirrored sounding: joining them, and comparing them.

They lie equally far before and after the middle, so any steady change cancels in their mean.
"""

from collections import deque

import numpy as np

from arraycal.capture.receive_plan import ReceivePlan
from arraycal.capture.windows import Receptions
from arraycal.core import catalogue, thresholds
from arraycal.core.findings import Finding, found
from arraycal.core.statistics import Running

_TINY = 1e-200
_USUAL_VOTES = 2
"""In the scatter of a slope, the usual wander has the weight of this many soundings."""
_REMEMBERED, _PERSISTENT = 8, 3
"""A random phase often repeats by chance. So many failures among the last keep the verdict."""


def align_mirrored(
    y: np.ndarray, noise_var: np.ndarray, in_window: np.ndarray, span: np.ndarray, window: int
) -> tuple[np.ndarray, np.ndarray]:
    """Turns the receptions `y`, shape (R, 2, F), to their mean phase, in place.

    `in_window` is each row's slope of phase within its windows, and `span` the samples between
    them.

    Returns:
        The slope of log y, per sample; and its variance beyond noise, where a row is unsteady.
    """
    # A bin that an interferer falls in counts for little.
    weight = 1 / (noise_var.sum(axis=1) + _TINY)
    weight /= weight.mean(axis=1, keepdims=True)
    early, late = y[:, 0], y[:, 1]
    power = (weight[:, None] * abs(y) ** 2).sum(axis=2)
    noise = (weight[:, None] * noise_var).sum(axis=2)
    snr = (power * y.shape[2] / (noise + _TINY)).min(axis=1)
    has_phase = snr > thresholds.DETECTED_SNR * y.shape[2]

    # The windows' own slope says how many whole turns lie between them, if it is beyond doubt.
    # var(slope) = 12 var(phase) / window^2, for the mean phase of the two
    phase_var = 1 / (4 * snr + 1e-3) + thresholds.USUAL_WANDER**2 / 2
    doubt = 9 * 12 * phase_var / window**2
    expected = span * in_window * np.maximum(1 - doubt / (in_window**2 + 1e-100), 0)
    product = (weight * late * early.conj()).sum(axis=1)
    surprise = np.angle(product * np.exp(-1j * expected)) * has_phase
    turn = expected * has_phase + surprise
    y *= np.exp(0.5j * np.stack([turn, -turn], axis=1))[..., None]

    growth = np.log((power[:, 1] + _TINY) / (power[:, 0] + _TINY)) / 2
    step = np.ptp(np.sqrt(power), axis=1) ** 2  # (|late| - |early|)^2
    is_large = step > thresholds.UNEVEN_POWER * power.max(axis=1)
    is_uneven = is_large & (step > thresholds.UNEVEN_SNR * noise.sum(axis=1))
    is_ambiguous = abs(surprise) > np.pi / 2  # near half a turn, the mean phase could be either
    excess_var = np.minimum(growth**2 + surprise**2, 4) * (is_uneven | is_ambiguous)
    return (growth * has_phase + 1j * turn) / span, excess_var


class BurstPhaseCheck:
    """Checks, in half duplex, that each transmitter's second burst repeats the phase of its first.

    A clock offset or a moving room turns some links between the two as well. But a burst's own
    phase turns every row of its transmitter, and does not show within a window. Steps are in
    radians from the first burst to the second, one for each of the R rows.
    """

    def __init__(self, plan: ReceivePlan) -> None:
        self._rows = plan.receptions
        self._tx = plan.pairs[:, 1]
        self._antennas = plan.schedule.wiring.antennas
        self._span = np.diff(plan.offset[self._rows], axis=1)[:, 0]
        # var(slope) = 12 var(phase) / window^2, for the mean of two windows
        self._usual_slope_var = 6 * thresholds.USUAL_WANDER**2 / plan.schedule.window**2
        self._slopes = Running(self._span.shape)
        self._steps: deque[np.ndarray] = deque(maxlen=2)
        self._failures: deque[np.ndarray] = deque(maxlen=_REMEMBERED)
        self._finding: Finding | None = None

    def fault(self, receptions: Receptions) -> Finding | None:
        early, late = receptions.y[self._rows].swapaxes(0, 1)
        is_strong = receptions.detected & ~receptions.disturbed & ~receptions.clipped
        power, noise = (abs(receptions.y) ** 2).sum(axis=1), receptions.noise_var.mean(axis=1)
        is_strong &= power > thresholds.MEASURABLE_PHASE_SNR * noise
        is_clear = is_strong[self._rows].all(axis=1)
        step = np.where(is_clear, np.angle((late * early.conj()).sum(axis=1)), np.nan)

        is_new = self._differs_from_the_last(step)
        is_unexplained = is_new | self._differs_from_the_offset(step, receptions, is_clear)
        turns_all = ~self._any_row(abs(step) < thresholds.BURST_PHASE_STEP)
        failed = turns_all & self._any_row(is_unexplained)
        self._failures.append(failed)
        is_persistent = np.array(self._failures).sum(axis=0) >= _PERSISTENT
        if failed.any():
            own = failed[self._tx] & is_clear
            is_random = is_new[own].any() or (len(self._failures) > 2 and not self._has_repeated())
            how = catalogue.NEW_PHASE_EACH_BURST if is_random else catalogue.SAME_STEP_EACH_BURST
            antennas = np.flatnonzero(failed | is_persistent)
            degrees = np.degrees(abs(step[own]))
            self._finding = found(catalogue.BURST_PHASE, antennas, degrees=degrees.max(), **how)
        return self._finding if failed.any() or is_persistent.any() else None

    def _has_repeated(self) -> bool:
        """Whether the last two soundings had the same steps."""
        return not (_apart(*self._steps) > thresholds.BURST_PHASE_STEP).any()

    def _differs_from_the_last(self, step: np.ndarray) -> np.ndarray:
        """Whether a step differs from both of the last two, as one of them may be spoiled."""
        earlier = list(self._steps) or [step]
        self._steps.append(step)
        return np.min([_apart(step, each) for each in earlier], 0) > thresholds.BURST_PHASE_STEP

    def _differs_from_the_offset(
        self, step: np.ndarray, receptions: Receptions, is_clear: np.ndarray
    ) -> np.ndarray:
        """Whether a step differs from the one that the slope within the windows predicts."""
        slopes = self._slopes
        slopes.add(receptions.slope[self._rows].mean(axis=1), is_clear)
        noise_var = 1 / (receptions.slope_weight[self._rows].sum(axis=1) + 1e-30)
        scatter = _USUAL_VOTES * (self._usual_slope_var + noise_var) + slopes.dof * slopes.variance
        mean_var = scatter / (_USUAL_VOTES + slopes.dof) / np.maximum(slopes.count, 1)
        doubt = thresholds.BURST_PHASE_SIGMAS * self._span * np.sqrt(mean_var)
        return _apart(step, self._span * slopes.mean) > np.hypot(thresholds.BURST_PHASE_STEP, doubt)

    def _any_row(self, where: np.ndarray) -> np.ndarray:
        """Whether `where` holds for any row of each transmitter, shape (M,)."""
        return np.bincount(self._tx, where, self._antennas) > 0


def _apart(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The angle between two phases; 0 where one is unknown."""
    return abs(np.angle(np.exp(1j * np.nan_to_num(one - other))))
