# SPDX-License-Identifier: GPL-3.0-or-later
"""The block that turns measurements into coefficients."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

import pmt
from gnuradio.arraycal.support import messages
from gnuradio.arraycal.support.base import Block, guarded

from arraycal.capture.events import Sounding
from arraycal.core import catalogue
from arraycal.core.calibration import DEFAULT_TAPS, Calibration
from arraycal.core.findings import Finding, found
from arraycal.description.array import ArrayLike, load_array
from arraycal.description.radio import traits_of
from arraycal.errors import ArraycalError
from arraycal.hosts.merger import Merger
from arraycal.support import checks
from arraycal.text import file_io
from arraycal.tracking.calibrator import Calibrator
from arraycal.tracking.status import Status
from arraycal.tracking.watchdog import Watchdog

_MOST_BACKLOG = 1000
_SAVE_EVERY_S = 1.0
_TICK_S = 0.05


class calibration_estimator(Block):
    """Solves each `measurement`, tracks over time, and emits `coefficients` and `status`.

    Measurements from several hosts are merged by sounding. When too much work is waiting,
    the oldest is skipped.

    Args:
        array: an array description, or anything that `load_array` takes.
        mode: "relative" or "full".
        save_path: a calibration file to keep up to date.
        taps: the length of the FIR filters that wideband coefficients carry; 0 for none.

    Attributes:
        soundings, skipped, refused: how many were solved, skipped as too old, and refused.
        calibrated_at: the time, in samples, for which the coefficients in force hold.
        stopped: set when the block has ended.
        on_status: called on the block's thread with each new status.

    Raises:
        ArraycalError: if the description or an argument cannot work.
    """

    def __init__(
        self,
        array: ArrayLike,
        mode: str = "relative",
        save_path: str = "",
        taps: int = DEFAULT_TAPS,
    ) -> None:
        array = load_array(array)
        calibrator = Calibrator(array, mode)
        taps = checks.whole("taps", taps, 0, 4096)
        path = file_io.require_writable(save_path) if save_path else None
        super().__init__(0, 0)
        self._array, self._calibrator, self._taps, self._save_path = array, calibrator, taps, path
        self._merger, self._watchdog = Merger(array), Watchdog(array)
        self._lock = threading.Lock()
        self._saved: Calibration | None = None
        self._saved_at = self._solve_s = 0.0
        self.soundings = self.skipped = self.refused = 0
        self.calibrated_at = 0.0
        self.stopped = threading.Event()
        self.on_status: Callable[[Status], None] = lambda status: None
        self.listen("measurement", self._on_measurement)
        self.offer("coefficients", "status")
        self._repeat(self._on_tick, _TICK_S)

    @property
    def calibration(self) -> Calibration | None:
        """The coefficients in force."""
        return self._calibrator.calibration

    @property
    def status(self) -> Status:
        return self._calibrator.status

    def on_start(self) -> None:
        self.stopped = threading.Event() if self.stopped.is_set() else self.stopped
        self._watchdog.feed(time.monotonic())

    def on_stop(self) -> None:
        with self._lock:
            try:
                self._save()
            finally:
                self.stopped.set()

    @guarded()
    def _on_measurement(self, message: Any) -> None:
        with self._lock:
            try:
                host, sounding = messages.read_measurement(self._array, message)
                ready = self._merger.add(host, sounding, time.monotonic())
            except ArraycalError as error:
                self.refused += 1
                self._announce(found(catalogue.BAD_MESSAGE, cause=error))
                return
            for sounding, findings in ready:
                self._solve(sounding, findings)

    def _on_fatal_error(self, cause: str) -> None:
        self._calibrator.reject(
            found(catalogue.INTERNAL_ERROR, cause=cause.splitlines()[-1]), lost=True
        )
        with contextlib.suppress(Exception):  # the error may lie in announcing
            self._announce()

    @guarded()
    def _on_tick(self) -> None:
        with self._lock:
            if self.stopped.is_set() or self.nmsgs(pmt.intern("measurement")):
                return
            for sounding, findings in self._merger.expire(time.monotonic()):
                self._solve(sounding, findings)
            if (finding := self._watchdog.check(time.monotonic())) is not None:
                self._calibrator.reject(finding, lost=True)
                self._announce()

    def _solve(self, sounding: Sounding, findings: tuple[Finding, ...]) -> None:
        began = time.monotonic()
        backlog = self.nmsgs(pmt.intern("measurement")) / max(len(self._array.hosts), 1)
        most_s = traits_of(self._array.radio).most_backlog_s
        if backlog * self._solve_s > most_s or backlog > _MOST_BACKLOG:
            self.skipped += 1
            return
        calibration = self._calibrator.update(
            sounding.measurement, sounding.start, sounding.findings + findings
        )
        self.soundings += 1
        if calibration is not None:
            self.calibrated_at = sounding.start + self._array.schedule.middle
            self.publish("coefficients", self._coefficients(calibration, sounding.start))
        self._announce()
        self._solve_s += (time.monotonic() - began - self._solve_s) / 8
        self._watchdog.feed(time.monotonic())
        if began - self._saved_at > _SAVE_EVERY_S:
            self._saved_at = began
            self._save()

    def _coefficients(self, calibration: Calibration, start: int) -> Any:
        extra = {"array": self._array.fingerprint, "start": start}
        try:
            return messages.coefficients_message(calibration, self._taps, **extra)
        except ArraycalError as error:
            flat = messages.coefficients_message(calibration, 0, **extra)
            self._calibrator.object_to(found(catalogue.TOO_FEW_TAPS, cause=error))
            return flat

    def _announce(self, *passing: Finding) -> None:
        status = self.status
        self.report(status.findings + passing)
        message = messages.status_message(
            status.findings + passing,
            state=status.state,
            error_deg=status.error_deg,
            error_db=status.error_db,
            soundings=self.soundings,
            skipped=self.skipped,
            refused=self.refused,
        )
        self.publish("status", message)
        self.on_status(status)

    def _save(self) -> None:
        if self._save_path and self.calibration and self.calibration is not self._saved:
            self.calibration.save(self._save_path)
            self._saved = self.calibration
