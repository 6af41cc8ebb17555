# SPDX-License-Identifier: GPL-3.0-or-later
"""Tracking an array from its soundings, with what each teaches about the links."""

from collections.abc import Iterable
from dataclasses import replace

from arraycal.calibrating.described import (
    observe,
    reference_gains_repeat,
    require_soundable,
    solve_described,
)
from arraycal.core import catalogue, thresholds
from arraycal.core.budget import ErrorBudget
from arraycal.core.calibration import Calibration
from arraycal.core.findings import Finding, found
from arraycal.core.measurement import Measurement
from arraycal.core.observation import Observation
from arraycal.description.array import ArrayDescription, ArrayLike, load_array
from arraycal.description.radio import traits_of
from arraycal.diagnosis.screening import Background
from arraycal.errors import ArraycalError
from arraycal.estimation.modes import mode_named
from arraycal.support.threads import one_blas_thread
from arraycal.tracking.clock_watch import ClockWatch
from arraycal.tracking.link_history import LinkHistory
from arraycal.tracking.slopes import ClearLinks, Slopes
from arraycal.tracking.tracker import Pace, Tracker

_MUTING = (catalogue.FREQUENCY_OFFSET.name, catalogue.MISALIGNED.name)
_PERIODS = 10
_LEAST_S = 3.0


class Calibrator(Tracker):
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
        self._array = array = load_array(array)
        self._mode = mode
        require_soundable(array, mode)
        is_anchored = not mode_named(mode).uses_h or reference_gains_repeat(array)
        self._reference_gains = array.reference_gains if is_anchored else None
        self.settings = array.settings
        """What the radios run at. They may say that it is not what was described."""
        schedule, sounding = array.schedule, array.sounding
        pace = Pace(
            schedule.rate,
            schedule.period,
            is_periodic=not sounding.triggered,
            is_timed=sounding.period is not None or array.radio is not None,
            is_spaced=schedule.period >= 2 * schedule.length and not sounding.triggered,
            latency_s=traits_of(array.radio).latency_s,
        )
        super().__init__(array.tracking, pace)

    @one_blas_thread()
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
        observation = observe(self._array, measurement, self.settings, findings=findings)
        observation = replace(observation, start=start)
        observation, background = self._learn(observation, measurement)
        try:
            solution, screening = solve_described(
                self._array, observation, self._mode, self._reference_gains, background
            )
        except ArraycalError as error:
            unexplained = () if background.explained else (found(catalogue.UNUSABLE, cause=error),)
            self.reject(*observation.findings, *unexplained)
            return None
        if (calibration := self.follow(observation, solution)) is not None:
            self._history.add(solution, screening)
        return calibration

    def _forget(self) -> None:
        super()._forget()
        self._to_settle = thresholds.SETTLING_SOUNDINGS
        self._slopes, self._clocks = Slopes(self._array), ClockWatch(self._array)
        self._history = LinkHistory(len(self._array.wiring.links))

    def _learn(
        self, observation: Observation, measurement: Measurement
    ) -> tuple[Observation, Background]:
        """What this sounding's slopes, and all earlier soundings, show of the clocks and links."""
        errors, findings = ErrorBudget(self._history.errors()), observation.findings
        has_slopes = measurement.slope is not None and measurement.noise_var is not None
        if has_slopes and measurement.antennas == self._array.antennas:
            muted = [m for each in findings if each.kind in _MUTING for m in each.antennas]
            links = ClearLinks.of(self._array.wiring, measurement, muted)
            on_radios = observation.is_from_radios
            findings += self._clocks.update(measurement, links, observation.start, on_radios)
            self._slopes.add(measurement, links)
            errors = errors.add(self._slopes.errors(on_radios))
        explained = tuple(each for each in findings if each.kind in _MUTING)
        background = Background(
            past=self._history.expected_levels,
            explained=explained,
            errors=errors,
            repeating=self._history.repeating,
            most_repeating=self._history.most_repeating,
        )
        return replace(observation, findings=findings), background


class Watchdog:
    """Times are in seconds on any steady clock."""

    def __init__(self, array: ArrayDescription) -> None:
        self._fixed_s = array.tracking.timeout
        if self._fixed_s is None and array.sounding.triggered:
            self._fixed_s = 0.0
        self._interval_s = array.schedule.period / array.schedule.rate
        self._fed_at: float | None = None
        self._is_live = traits_of(array.radio).is_live
        self._feeds = 0
        self._period_s = None if array.sounding.triggered else self._interval_s
        self._renewed_at: float | None = None

    def feed(self, now: float) -> None:
        """Call it at the start, and after each sounding."""
        self._feeds += 1
        # A simulation may run slower than real time, so the interval is the one observed.
        if self._fed_at is not None:
            self._interval_s += (now - self._fed_at - self._interval_s) / 2
        self._fed_at = now

    def note_coefficients(self, now: float) -> None:
        self._renewed_at = now

    def overdue_s(self, now: float) -> float:
        """For how long new coefficients have been due, where soundings come in real time."""
        if not self._is_live or self._period_s is None or self._renewed_at is None:
            return 0.0
        return max(now - self._renewed_at - self._period_s, 0.0)

    def check(self, now: float) -> Finding | None:
        """A finding, once, when the last sounding is too long ago."""
        usual_s = max(_LEAST_S, _PERIODS * self._interval_s)
        limit = usual_s if self._fixed_s is None else self._fixed_s
        pace_known = self._is_live or self._feeds > 1
        if self._fed_at is None or not pace_known or not limit or now - self._fed_at < limit:
            return None
        self._fed_at = None
        return found(catalogue.NO_MEASUREMENT)
