# SPDX-License-Identifier: GPL-3.0-or-later
"""Keeping the coefficients in force, and their status. A bad sounding never replaces them."""

from dataclasses import replace

import numpy as np

from arraycal.core import budget, catalogue
from arraycal.core.calibration import Calibration, with_parts
from arraycal.core.findings import Finding, found
from arraycal.description.sections import TrackingSection
from arraycal.tracking.status import Status, judge
from arraycal.tracking.tracker import has_jumped

_LOST_AFTER = 3
_NOTICEABLY_WIDER = 1.1
_USELESS_VAR = np.radians(45.0) ** 2
"""Of a phase. Its 95% interval then reaches 90 degrees, beyond which an antenna weakens a beam."""


class Keeper:
    """The coefficients in force.

    Attributes:
        is_outdated: whether the coefficients in force are known not to hold any more.
    """

    def __init__(self, wanted: TrackingSection) -> None:
        self._wanted, self._bad_in_a_row = wanted, 0
        self._was_locked = self._loss_seen = self.is_outdated = False
        self.calibration: Calibration | None = None
        self.status = Status("acquiring", (found(catalogue.NOTHING_YET),))

    def reject(self, *findings: Finding, lost: bool = False) -> None:
        """Notes that a sounding was unusable.

        Args:
            *findings: why.
            lost: whether soundings have stopped altogether.
        """
        self._bad_in_a_row += 1
        state = "lost" if lost or self._bad_in_a_row >= _LOST_AFTER else "degraded"
        self.is_outdated |= state == "lost"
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

    def _grow_older(self, factor: float) -> bool:
        """Judges a lock again, with its age so many times as large. Returns whether it changed."""
        old = self.status
        if self.calibration is None or old.state != "locked":
            return False
        ages = {
            name: {budget.AGE: (factor**2 - 1) * parts[budget.AGE]}
            for name, parts in self.calibration.budget.items()
            if budget.AGE in parts
        }
        new = judge(with_parts(self.calibration, ages), old.findings, self._wanted, True)
        self.is_outdated = new.state != "locked"
        if self.is_outdated or (new.error_deg or 0) > _NOTICEABLY_WIDER * (old.error_deg or 0):
            self.status = new
        return self.status is new

    def _believes(self, new: Calibration, findings: tuple[Finding, ...]) -> bool:
        """Antennas are given up only when a second sounding confirms that they are gone."""
        loses = self.calibration is not None and (self.calibration.valid & ~new.valid).any()
        confirmed = self._loss_seen
        self._loss_seen = bool(loses)
        if not new.valid.any() or (loses and not confirmed):
            self.reject(*findings, *new.findings)
            return False
        return True

    def _adopt(self, new: Calibration, findings: tuple[Finding, ...]) -> Calibration:
        self._bad_in_a_row, self._loss_seen, self.is_outdated = 0, False, False
        new = _without_useless(new)
        findings += new.findings
        self.status = judge(new, findings, self._wanted, self._was_locked)
        self.calibration = new = replace(new, findings=findings, state=self.status.state)
        self._was_locked |= self.status.state == "locked"
        return new


def _without_useless(new: Calibration) -> Calibration:
    """Mutes each antenna whose phase is too uncertain to help a beam.

    One that may just have jumped has a wide bar for one sounding, and is judged by its age alone.
    """
    widest = np.zeros(new.antennas)
    for name, gains in new.gains.items():
        phase_var = np.where(np.isfinite(gains.var[1]), gains.var[1], 0).mean(axis=1)
        age = new.budget.get(name, {}).get(budget.AGE, np.zeros((2, 1)))[1]
        widest = np.maximum(widest, np.where(has_jumped(new), age, phase_var))
    is_useless = new.valid & (widest > _USELESS_VAR)
    if not is_useless.any():
        return new
    degrees = np.degrees(np.sqrt(widest[is_useless].max()))
    finding = found(catalogue.TOO_UNCERTAIN, np.flatnonzero(is_useless), degrees=degrees)
    valid = new.valid & ~is_useless
    gains_left = {name: gains.only(valid) for name, gains in new.gains.items()}
    return replace(new, gains=gains_left, valid=valid, findings=(*new.findings, finding))
