# SPDX-License-Identifier: GPL-3.0-or-later
"""Deciding which soundings to believe, and saying how well the array is calibrated."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from arraycal.calibrating.described import calibrate, require_soundable
from arraycal.core import catalogue
from arraycal.core.calibration import Calibration, main_gains
from arraycal.core.findings import Finding, found
from arraycal.core.measurement import Measurement
from arraycal.core.response import with_gaps
from arraycal.description.array import ArrayLike, load_array
from arraycal.diagnosis.verdicts import imprecision
from arraycal.errors import ArraycalError
from arraycal.estimation.smoothing import smooth
from arraycal.support.threads import one_blas_thread
from arraycal.tracking.hidden_ripple import HiddenRipple
from arraycal.tracking.ripple import Ripple
from arraycal.tracking.status import Status, judge
from arraycal.tracking.tracker import Tracker, has_jumped

_LOST_AFTER = 3


class Calibrator:
    """Takes one measurement after another. A bad one never replaces good coefficients.

    Args:
        array: an array description, or anything that `load_array` takes.
        mode: "relative" or "full".

    Attributes:
        calibration: the coefficients in force, or None before the first.
        status: its `state`, `findings`, and widest 95% intervals `error_deg` and `error_db`.

    Raises:
        ArraycalError: if sounding this array could not give this calibration.
    """

    def __init__(self, array: ArrayLike, mode: str = "relative") -> None:
        self._array, self._mode = load_array(array), mode
        require_soundable(self._array, mode)
        self._tracker, self._hidden_ripple = Tracker(), HiddenRipple()
        self._heard = np.zeros(0, int)
        self._ripple = Ripple(self._array.wiring)
        self._start: int | None = None
        self._bad_in_a_row = 0
        self._was_locked = self._loss_seen = False
        self.calibration: Calibration | None = None
        self.status = Status("acquiring")

    def update(
        self, measurement: Measurement, start: int | None = None, findings: Iterable[Finding] = ()
    ) -> Calibration | None:
        """Takes the next sounding. Whatever comes of it, `status` says so.

        Args:
            measurement: of the array's M antennas.
            start: the sounding's time in samples; by default one period after the last.
            findings: what is already known to be wrong with this sounding.

        Returns:
            The new coefficients, or None if the old ones stay.

        Raises:
            ArraycalError: if `measurement` is not a Measurement.
        """
        if not isinstance(measurement, Measurement):
            raise ArraycalError(
                "update takes a Measurement (see Measurement.from_matrix), not "
                f"{type(measurement).__name__}"
            )
        try:
            new = calibrate(self._array, measurement, self._mode, sounded=True)
        except ArraycalError as error:
            self.reject(*findings, found(catalogue.UNUSABLE, cause=error))
            return None
        # Antennas are given up only when a second sounding confirms that they are gone.
        loses = self.calibration is not None and (self.calibration.valid & ~new.valid).any()
        confirmed, self._loss_seen = self._loss_seen, bool(loses)
        if not new.valid.any() or (loses and not confirmed):
            self.reject(*findings, *new.findings)
            return None

        steps = 1.0
        if start is not None and self._start is not None and start > self._start:
            steps = (start - self._start) / self._array.schedule.period
        heard = _heard_bins(new)
        if not np.array_equal(heard, self._heard):
            self._heard, self._tracker, self._hidden_ripple = heard, Tracker(), HiddenRipple()
        refined = self._refined(_at_bins(new, heard), measurement, steps)
        new = _on_all_bins(refined, heard, new)
        self._start, self._bad_in_a_row, self._loss_seen = start, 0, False
        self.calibration = new
        self.status = judge(
            refined, (*findings, *new.findings), self._array.tracking, self._was_locked
        )
        self._was_locked |= self.status.state == "locked"
        return new

    def reject(self, *findings: Finding, lost: bool = False) -> None:
        """Notes that a sounding was unusable.

        Args:
            *findings: why.
            lost: whether soundings have stopped altogether.
        """
        self._bad_in_a_row += 1
        state = "lost" if lost or self._bad_in_a_row >= _LOST_AFTER else "degraded"
        old = self.status
        state = "acquiring" if self.calibration is None else state
        self.status = Status(state, findings, old.error_deg, old.error_db)

    def object_to(self, fault: Finding) -> None:
        """Notes a fault that showed only when the latest coefficients were put to use.

        Args:
            fault: it is added to the status, which becomes degraded.
        """
        self.status = replace(
            self.status, state="degraded", findings=(*self.status.findings, fault)
        )

    @one_blas_thread()
    def _refined(self, raw: Calibration, measurement: Measurement, steps: float) -> Calibration:
        """With what other frequencies and earlier soundings add."""
        new = smoothed = replace(raw, gains=smooth(raw.gains, raw.freq_hz))
        if self._array.tracking.enabled:
            new = self._hidden_ripple.restore(self._tracker.update(smoothed, steps), raw, smoothed)
        new = self._ripple.allow_for(new, measurement)
        settled = raw.valid & ~has_jumped(new)
        others = [finding for finding in new.findings if finding.kind != catalogue.IMPRECISE.name]
        return replace(new, findings=(*others, *imprecision(main_gains(new), settled)))


def _heard_bins(calibration: Calibration) -> np.ndarray:
    """All but those that are empty on every link, such as guard subcarriers."""
    return np.flatnonzero(~np.isinf(main_gains(calibration).var).all(axis=(0, 1)))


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
