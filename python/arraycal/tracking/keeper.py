# SPDX-License-Identifier: GPL-3.0-or-later
"""Keeping the coefficients in force, and their status. A bad sounding never replaces them."""

from dataclasses import replace

from arraycal.core import catalogue
from arraycal.core.calibration import Calibration
from arraycal.core.findings import Finding, found
from arraycal.description.sections import TrackingSection
from arraycal.tracking.status import Status, judge

_LOST_AFTER = 3


class Keeper:
    def __init__(self, wanted: TrackingSection) -> None:
        self._wanted, self._bad_in_a_row = wanted, 0
        self._was_locked = self._loss_seen = False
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
        self._bad_in_a_row, self._loss_seen = 0, False
        self.status = judge(new, (*findings, *new.findings), self._wanted, self._was_locked)
        self.calibration = new = replace(new, findings=self.status.findings)
        self._was_locked |= self.status.state == "locked"
        return new
