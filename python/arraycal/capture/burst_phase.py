# SPDX-License-Identifier: GPL-3.0-or-later
"""Checking, in half duplex, that each transmitter's second burst repeats the phase of its first.

A clock offset or a moving room turns some links between the two as well. But a burst's own phase
turns every row of its transmitter, on its own board too, and does not show within a window.
"""

from collections import deque

import numpy as np

from arraycal.capture.receive_plan import ReceivePlan
from arraycal.capture.windows import Receptions
from arraycal.core import catalogue, thresholds
from arraycal.core.findings import Finding, found
from arraycal.core.running import Running

_USUAL_VOTES = 2
"""How many soundings the usual wander counts for, in the scatter of a slope."""
_REMEMBERED, _PERSISTENT = 8, 3
"""A random phase often repeats by chance. So many failures among the last keep the verdict."""


class BurstPhaseCheck:
    """Steps are in radians from the first burst to the second, one for each of the R rows."""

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
        is_strong &= (abs(receptions.y) ** 2).sum(axis=1) > (
            thresholds.MEASURABLE_PHASE_SNR * receptions.noise_var.mean(axis=1)
        )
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
        """From both of the last two, so that one spoiled sounding does not condemn the next."""
        earlier = list(self._steps) or [step]
        self._steps.append(step)
        return np.all(
            [_apart(step, each) > thresholds.BURST_PHASE_STEP for each in earlier], axis=0
        )

    def _differs_from_the_offset(
        self, step: np.ndarray, receptions: Receptions, is_clear: np.ndarray
    ) -> np.ndarray:
        """From the step that the slope within the windows predicts."""
        slopes = self._slopes
        slopes.add(receptions.slope[self._rows].mean(axis=1), is_clear)
        noise_var = 1 / (receptions.slope_weight[self._rows].sum(axis=1) + 1e-30)
        scatter = _USUAL_VOTES * (self._usual_slope_var + noise_var) + slopes.dof * slopes.variance
        mean_var = scatter / (_USUAL_VOTES + slopes.dof) / np.maximum(slopes.count, 1)
        doubt = thresholds.BURST_PHASE_SIGMAS * self._span * np.sqrt(mean_var)
        return _apart(step, self._span * slopes.mean) > np.hypot(thresholds.BURST_PHASE_STEP, doubt)

    def _any_row(self, where: np.ndarray) -> np.ndarray:
        """For each transmitter, shape (M,)."""
        return np.bincount(self._tx, where, self._antennas) > 0


def _apart(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The angle between two phases; 0 where one is unknown."""
    return abs(np.angle(np.exp(1j * np.nan_to_num(one - other))))
