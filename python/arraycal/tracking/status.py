# SPDX-License-Identifier: GPL-3.0-or-later
"""How well the array is calibrated, in one word and two numbers."""

from dataclasses import dataclass

import numpy as np

from arraycal.core.calibration import Calibration
from arraycal.core.catalogue import Severity, severity_of
from arraycal.core.findings import Finding
from arraycal.core.gains import DB_PER_NEPER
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
    error_db, error_deg = _widest_intervals(calibration)
    severities = {severity_of(finding.kind) for finding in findings}
    is_impaired = bool(severities & {Severity.FAULT, Severity.LIMITED})
    is_precise = error_deg <= wanted.tolerance_deg and error_db <= wanted.tolerance_db
    is_trusted = Severity.UNSURE not in severities
    if is_impaired:
        state = "degraded"
    elif is_precise and is_trusted:
        state = "locked"
    else:
        state = "degraded" if was_locked else "acquiring"
    if np.isnan(error_deg):
        return Status(state, findings)
    return Status(state, findings, error_deg, error_db)


def _widest_intervals(calibration: Calibration) -> tuple[float, float]:
    """In dB and in degrees, over all quantities and valid antennas."""
    variance = np.array([gains.var[:, calibration.valid] for gains in calibration.gains.values()])
    over_band = variance.mean(axis=3)  # so that the few widest bins at its edges do not decide
    gain, phase = _SIGMAS_95 * np.sqrt(over_band.max(axis=(0, 2)))
    return float(gain * DB_PER_NEPER), float(np.degrees(phase))
