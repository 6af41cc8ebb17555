# SPDX-License-Identifier: GPL-3.0-or-later
"""Noticing that soundings have stopped."""

from arraycal.core import catalogue
from arraycal.core.findings import Finding, found
from arraycal.description.array import ArrayDescription
from arraycal.description.radio import traits_of

_PERIODS = 10
_LEAST_S = 3.0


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
        limit = (
            max(_LEAST_S, _PERIODS * self._interval_s) if self._fixed_s is None else self._fixed_s
        )
        pace_known = self._is_live or self._feeds > 1
        if self._fed_at is None or not pace_known or not limit or now - self._fed_at < limit:
            return None
        self._fed_at = None
        return found(catalogue.NO_MEASUREMENT)
