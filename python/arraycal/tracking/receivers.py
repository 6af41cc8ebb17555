# SPDX-License-Identifier: GPL-3.0-or-later
"""Receivers on a common source, over time."""

from dataclasses import replace

import numpy as np

from arraycal.calibrating.described import floor_of
from arraycal.calibrating.looks import with_budget
from arraycal.calibrating.receivers import Receivers
from arraycal.core import budget, catalogue, thresholds
from arraycal.core.calibration import Calibration, has_band
from arraycal.core.findings import Finding, found
from arraycal.description.sections import TrackingSection
from arraycal.support.threads import one_blas_thread
from arraycal.tracking.keeper import Keeper
from arraycal.tracking.ripple import bending
from arraycal.tracking.status import drift
from arraycal.tracking.tracker import Tracker

_SLIP_SIGMAS = 5.0


class ReceiverTracker(Keeper):
    """Takes one look after another.

    Args:
        to_settle: how many looks it takes to lock.

    Attributes:
        lags: the whole samples by which each stream is late, once all of them have been found.
        latest: what the last look gave by itself, even if it was not believed.
    """

    def __init__(self, receivers: Receivers, wanted: TrackingSection, to_settle: int) -> None:
        super().__init__(wanted)
        self.receivers = receivers
        self._to_settle = to_settle
        self._tracker = Tracker()
        self.lags: np.ndarray | None = None
        self.latest: Calibration | None = None
        self._start: int | None = None
        self._usual_interval: int | None = None

    @one_blas_thread()
    def update(
        self, solved: Calibration, parts: dict[str, np.ndarray], start: int
    ) -> Calibration | None:
        """Takes what `Receivers.solve` gave for the samples from `start` on."""
        rate, self.latest = self.receivers.sample_rate, solved
        if not self._believes(solved, ()):
            self.lags = None
            return None
        late = solved.delays["beta"][0] * rate if solved.delays else np.zeros(solved.antennas)
        self.lags = np.rint(late).astype(int) if solved.valid.all() else None

        interval = 0 if self._start is None else start - self._start
        self._start, self._usual_interval = start, self._usual_interval or interval
        steps = interval / self._usual_interval if interval > 0 else 1.0
        tracked = self._tracker.update(solved, steps, used_for=steps)
        new = tracked if self._wanted.enabled else solved
        parts = parts | floor_of(self._wanted, 1.0, new) | {budget.AGE: self._tracker.age["beta"]}
        if new.freq_hz is not None and has_band(new) and len(new.freq_hz) > 2:
            parts[budget.RIPPLE] = bending(new.gains["beta"], new.freq_hz)
        new = with_budget(new, parts)

        findings = self._slips(new) + drift(
            new, self._wanted, interval / rate, self._tracker.soundings
        )
        self._to_settle -= 1
        if self._to_settle > 0:
            findings += (found(catalogue.SETTLING),)
        return self._adopt(new, findings)

    def retune(self, frequency_hz: float) -> None:
        """All that was learnt held for the old frequency."""
        before = self.receivers.frequency_hz
        self.receivers = replace(self.receivers, frequency_hz=frequency_hz)
        if before is None or abs(frequency_hz - before) <= thresholds.TUNING_TOLERANCE * before:
            return
        self._tracker = Tracker()
        self._start = None
        self.reject(found(catalogue.RETUNED, hertz=frequency_hz), lost=True)

    def _slips(self, new: Calibration) -> tuple[Finding, ...]:
        old = self.calibration
        if old is None or (old.settings, old.reference) != (new.settings, new.reference):
            return ()
        if not (old.delays and new.delays):
            return ()
        (before, spread), (now, _) = (
            each.delays["beta"] * self.receivers.sample_rate for each in (old, new)
        )
        limit = thresholds.LEAST_SLIP + _SLIP_SIGMAS * np.sqrt(2) * spread
        change = np.where(old.valid & new.valid, now - before, np.nan)
        change -= np.nanmax(change)  # losing samples makes a stream early, be it the reference's
        if not (has_slipped := abs(change) > limit).any():
            return ()
        how = f"by up to {np.nanmax(abs(change)):.0f} samples"
        return (found(catalogue.LOST_SAMPLES, np.flatnonzero(has_slipped), how=how),)
