# SPDX-License-Identifier: GPL-3.0-or-later
"""How well the array is calibrated, in one word and two numbers."""

from dataclasses import dataclass

import numpy as np

from arraycal.core import budget, catalogue, thresholds
from arraycal.core.calibration import Calibration
from arraycal.core.catalogue import Severity, severity_of
from arraycal.core.findings import Finding, found
from arraycal.core.gains import DB_PER_NEPER
from arraycal.core.summary import advice_on
from arraycal.description.sections import TrackingSection

_SIGMAS_95 = 1.96


@dataclass(frozen=True)
class Status:
    """The state of a calibration over time.

    Attributes:
        state: "acquiring" until the first usable coefficients are within tolerance; "locked" while
            they are and nothing is at fault; "degraded" when not; "lost" when soundings have
            stopped, or three in a row were unusable.
        findings: those of the latest sounding.
        error_deg: the widest 95% interval of any valid coefficient's phase; None if there is none.
        error_db: the same for its magnitude.
    """

    state: str
    findings: tuple[Finding, ...] = ()
    error_deg: float | None = None
    error_db: float | None = None


def judge(
    calibration: Calibration,
    findings: tuple[Finding, ...],
    wanted: TrackingSection,
    was_locked: bool,
) -> Status:
    """Whatever state is not locked, a finding says why."""
    error_db, error_deg = _widest_intervals(calibration)
    severities = {severity_of(finding.kind) for finding in findings} - {Severity.NOTE}
    is_precise = error_deg <= wanted.tolerance_deg and error_db <= wanted.tolerance_db
    if not is_precise and not severities:
        advice = advice_on(calibration, (wanted.tolerance_db, wanted.tolerance_deg))
        findings += (
            found(catalogue.OUT_OF_TOLERANCE, degrees=error_deg, db=error_db, advice=advice),
        )
    if severities & {Severity.FAULT, Severity.LIMITED}:
        state = "degraded"
    elif is_precise and not severities:
        state = "locked"
    else:
        state = "degraded" if was_locked else "acquiring"
    if np.isnan(error_deg):
        return Status(state, findings)
    return Status(state, findings, error_deg, error_db)


def drift(
    calibration: Calibration, wanted: TrackingSection, used_for_s: float, soundings: int
) -> tuple[Finding, ...]:
    """If the age alone takes an antenna out of the tolerance."""
    ages = [parts[budget.AGE] for parts in calibration.budget.values() if budget.AGE in parts]
    if not ages:
        return ()
    gain, phase = np.sqrt(np.max(ages, axis=0))
    db = gain * DB_PER_NEPER
    degrees = np.degrees(phase)
    is_fast = (_SIGMAS_95 * degrees > wanted.tolerance_deg) | (
        _SIGMAS_95 * db > wanted.tolerance_db
    )
    others = np.max(
        [
            np.sum([v for part, v in parts.items() if part != budget.AGE], axis=0)
            for parts in calibration.budget.values()
        ],
        axis=0,
    )
    is_fast &= (np.max(ages, axis=0) > thresholds.CLEAR_DRIFT / soundings * others).any(axis=0)
    if not is_fast.any():
        return ()
    size = {"degrees": degrees[is_fast].max(), "db": db[is_fast].max()}
    return (found(catalogue.DRIFT, np.flatnonzero(is_fast), milliseconds=1e3 * used_for_s, **size),)


def _widest_intervals(calibration: Calibration) -> tuple[float, float]:
    """In dB and in degrees, over all quantities and valid antennas."""
    variance = np.array([gains.var[:, calibration.valid] for gains in calibration.gains.values()])
    has_bar = ~np.isinf(variance)
    # A mean, so that the few widest bins at the band's edges do not decide.
    over_band = np.where(has_bar, variance, 0).sum(axis=3) / np.maximum(has_bar.sum(axis=3), 1)
    gain, phase = _SIGMAS_95 * np.sqrt(over_band.max(axis=(0, 2)))
    return float(gain * DB_PER_NEPER), float(np.degrees(phase))
