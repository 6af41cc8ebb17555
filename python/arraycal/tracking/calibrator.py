# SPDX-License-Identifier: GPL-3.0-or-later
"""Deciding which soundings to believe, and saying how well the array is calibrated."""

from collections.abc import Iterable
from dataclasses import replace

from arraycal.calibrating.described import is_on_radios, require_soundable, solve_described
from arraycal.calibrating.pipeline import LinkErrors, Solved
from arraycal.capture.events import Latency
from arraycal.core import catalogue
from arraycal.core.calibration import Calibration
from arraycal.core.findings import Finding, found
from arraycal.core.measurement import Measurement
from arraycal.core.settings import RadioSettings
from arraycal.description.array import ArrayLike, load_array
from arraycal.description.radio import traits_of
from arraycal.diagnosis.screening import Background
from arraycal.errors import ArraycalError
from arraycal.estimation.modes import mode_named
from arraycal.tracking.clock_watch import ClockWatch
from arraycal.tracking.keeper import Keeper
from arraycal.tracking.link_history import LinkHistory
from arraycal.tracking.refiner import Refiner
from arraycal.tracking.slopes import ClearLinks, Slopes
from arraycal.tracking.tracker import has_jumped

_MUTING = (catalogue.FREQUENCY_OFFSET.name, catalogue.MISALIGNED.name)


class Calibrator(Keeper):
    """Takes one measurement after another. A bad one never replaces good coefficients.

    Args:
        array: an array description, or anything that `load_array` takes.
        mode: "relative" or "full"; or "rx" or "tx" for one side of a star with an external hub.

    Attributes:
        calibration: the coefficients in force, or None before the first.
        status: its `state`, `findings`, and widest 95% intervals `error_deg` and `error_db`.

    Raises:
        ArraycalError: if sounding this array could not give this calibration.
    """

    def __init__(self, array: ArrayLike, mode: str = "relative") -> None:
        self._array = load_array(array)
        self._mode = mode
        require_soundable(self._array, mode)
        super().__init__(self._array.tracking)
        self.settings: RadioSettings | None = None
        """What the radios run at, once they have said that it is not what was described."""
        self.latency: Latency | None = None
        """As the radios have last measured it."""
        self._locked_start: int | None = None
        self._forget()

    def _forget(self) -> None:
        self._refiner = Refiner(self._array)
        self._slopes = Slopes(self._array)
        self._clocks = ClockWatch(self._array)
        self._history = LinkHistory(len(self._array.wiring.links))
        self._start: int | None = None
        self._steady_since: int | None = None

    @property
    def locked_until(self) -> int | None:
        """Once a lock has ended, the start of its last sounding. Later payload may be wrong."""
        return None if self.status.state == "locked" else self._locked_start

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
        findings = tuple(findings)
        is_mistuned = any(finding.kind == catalogue.WRONG_FREQUENCY.name for finding in findings)
        if is_mistuned and mode_named(self._mode).uses_h:  # h holds for the stated frequency
            self.reject(*findings)
            return None
        try:
            solved = self._solve(measurement, start, findings)
        except ArraycalError as error:
            if not any(finding.kind in _MUTING for finding in findings):
                findings += (found(catalogue.UNUSABLE, cause=error),)
            self.reject(*findings)
            return None
        new = solved.calibration
        findings = tuple(finding for finding in findings if finding not in new.findings)

        if not self._believes(new, findings):
            return None

        self._history.add(solved)
        elapsed = (
            None
            if start is None or self._start is None or start <= self._start
            else start - self._start
        )
        self._start = start
        new = self._refiner.refine(solved, measurement, elapsed, self._latency_s)
        if self._is_queued_behind_others(new):
            findings += (found(catalogue.NOT_YET_ON_AIR),)
        new = self._adopt(replace(new, settings=self.settings or new.settings), findings)
        if self.status.state == "locked":
            self._locked_start = start
        return new

    def start_anew(self) -> None:
        """Notes that the radios were set to other values, so that nothing learnt holds."""
        self._forget()
        self._was_locked = False
        self.reject(found(catalogue.RADIOS_CHANGED), lost=True)

    def wait(self, overdue_s: float) -> bool:
        """Grows the error bars in `status` while the next sounding is late.

        Args:
            overdue_s: how long ago it was due.

        Returns:
            Whether `status` has changed.
        """
        schedule = self._array.schedule
        used_for_s = schedule.period / schedule.rate + self._latency_s
        return overdue_s > 0 and self._grow_older(1 + overdue_s / used_for_s)

    @property
    def _latency_s(self) -> float:
        """From a sounding until its coefficients are on the air."""
        return traits_of(self._array.radio).latency_s if self.latency is None else sum(self.latency)

    def _is_queued_behind_others(self, new: Calibration) -> bool:
        """Whether payload from before the first sounding, or before a jump, is still queued."""
        if has_jumped(new).any() or self._start is None:
            self._steady_since = None
            return False
        if self._steady_since is None:
            self._steady_since = self._start
        steady_s = (self._start - self._steady_since) / self._array.schedule.rate
        return self.latency is not None and steady_s < self.latency.queued_s

    def _solve(
        self, measurement: Measurement, start: int | None, findings: tuple[Finding, ...]
    ) -> Solved:
        """With what this sounding's slopes, and all earlier soundings, show of the links."""
        array = self._array
        parts = self._history.errors()
        explained = tuple(finding for finding in findings if finding.kind in _MUTING)
        has_slopes = measurement.slope is not None and measurement.noise_var is not None
        if has_slopes and measurement.antennas == array.antennas:
            muted = [m for finding in explained for m in finding.antennas]
            links = ClearLinks.of(array.wiring, measurement, muted)
            on_radios = is_on_radios(array, measurement)
            explained += self._clocks.update(measurement, links, start, on_radios)
            self._slopes.add(measurement, links)
            for name, part in self._slopes.errors(on_radios).items():
                parts[name] = parts.get(name, 0) + part
        background = Background(past=self._history.expected_levels, explained=explained)
        errors = LinkErrors(parts, self._history.repeating)
        return solve_described(array, measurement, self._mode, True, background, errors)
