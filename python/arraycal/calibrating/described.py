# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibration with everything that an array description states."""

from dataclasses import replace

import numpy as np

from arraycal.calibrating.pipeline import LinkErrors, Solved, solve_sounding
from arraycal.calibrating.skew import judge_skew, with_stream_delays
from arraycal.core import budget, thresholds
from arraycal.core.calibration import Calibration, with_parts
from arraycal.core.gains import DB_PER_NEPER
from arraycal.core.measurement import Measurement
from arraycal.description.array import ArrayDescription, surveyed_levels_db
from arraycal.description.devices import boards_of
from arraycal.description.radio import traits_of
from arraycal.description.sections import TrackingSection
from arraycal.diagnosis.crosstalk import Crosstalk
from arraycal.diagnosis.screening import Background
from arraycal.errors import ArraycalError
from arraycal.estimation.modes import mode_named


def require_soundable(array: ArrayDescription, mode: str) -> None:
    """Raises ArraycalError if sounding this array could not give this calibration."""
    wiring = array.wiring
    chosen = mode_named(mode)
    if chosen.uses_h and array.has_line_responses and array.sounding.frequency is None:
        raise ArraycalError("lines with a response over frequency need `sounding.frequency`")
    chosen.require_solvable(wiring, array.reference_gains is not None)
    if array.reference_gains is not None and not _reference_gains_repeat(array):
        try:
            chosen.require_solvable(wiring, reference_known=False)
        except ArraycalError:
            raise ArraycalError(
                "reference_gains cannot anchor a full calibration on radios or across a band: "
                "the reference's alpha * beta changes with every start, burst and loop delay. "
                "Add a loopback link, close an odd cycle, or use a star whose hub is external"
            ) from None


def calibrate(
    array: ArrayDescription, measurement: Measurement, mode: str = "relative"
) -> Calibration:
    """`estimate` with the description's lines, priors, boards and radio settings."""
    solved = solve_described(array, measurement, mode, sounded=False)
    floor = floor_parts(array, measurement, solved.calibration)
    parts = {name: solved.parts.get(name, {}) | floor for name in solved.calibration.gains}
    return with_parts(solved.calibration, parts) if solved.parts or floor else solved.calibration


def solve_described(
    array: ArrayDescription,
    measurement: Measurement,
    mode: str,
    sounded: bool,
    background: Background | None = None,
    errors: LinkErrors | None = None,
) -> Solved:
    """`sounded` says that the measurement is one of a series, and not a table.

    It is then left bin by bin, for the Calibrator to smooth.
    """
    uses_h = mode_named(mode).uses_h
    unanchored = sounded and uses_h and not _reference_gains_repeat(array)
    background = background or Background()
    errors = errors or LinkErrors({})
    crosstalk = None
    is_half_duplex = traits_of(array.radio).is_half_duplex
    background = replace(
        background, surveyed_db=surveyed_levels_db(array), is_half_duplex=is_half_duplex
    )
    if is_on_radios(array, measurement) or array.boards or array.crosstalk_db is not None:
        boards = boards_of(array)
        crosstalk = Crosstalk(
            array.wiring, measurement, boards, isolation_db(array), is_half_duplex
        )
        errors = replace(
            errors, parts={**errors.parts, budget.CROSSTALK: np.stack([crosstalk.variance / 2] * 2)}
        )
        background = replace(background, boards=boards if array.boards or array.radio else None)
    solved = solve_sounding(
        array.wiring_at(measurement.freq_hz) if uses_h else array.wiring,
        measurement,
        mode,
        None if unanchored else array.reference_gains,
        array.gain_spread_db,
        smoothing=not sounded,
        background=background,
        errors=errors,
    )
    calibration = solved.calibration
    findings = calibration.findings
    if crosstalk is not None and solved.parts:
        least = np.radians(thresholds.FLOOR_DEG) ** 2
        worst = np.max([parts[budget.CROSSTALK][1] for parts in solved.parts.values()], axis=0)
        findings += tuple(crosstalk.findings(worst > least, calibration.link_used, least))
    settings = array.settings if sounded or array.radio else calibration.settings
    freq_hz, tuned = measurement.freq_hz, settings.frequency_hz
    if freq_hz is not None and tuned is not None and not freq_hz.min() <= tuned <= freq_hz.max():
        settings = replace(settings, frequency_hz=None)  # the file's axis is not the radio's
    calibration = replace(calibration, settings=settings, findings=findings)
    calibration = with_stream_delays(
        array, measurement, judge_skew(array, measurement, calibration)
    )
    return solved._replace(calibration=calibration)


def is_on_radios(array: ArrayDescription, measurement: Measurement) -> bool:
    return measurement.from_radios or traits_of(array.radio).is_live


def floor_parts(
    array: ArrayDescription, measurement: Measurement, calibration: Calibration
) -> dict[str, np.ndarray]:
    """The allowance for errors that no sounding can show, as the one part of a budget."""
    usual = 0.0
    if is_on_radios(array, measurement):
        usual = 1.0 if array.schedule.mirrored else thresholds.UNMIRRORED_FLOOR
    return floor_of(array.tracking, usual, calibration)


def floor_of(
    stated: TrackingSection, usual: float, calibration: Calibration
) -> dict[str, np.ndarray]:
    """What is not `stated` is `usual` times the default."""
    db = usual * thresholds.FLOOR_DB if stated.floor_db is None else stated.floor_db
    degrees = usual * thresholds.FLOOR_DEG if stated.floor_deg is None else stated.floor_deg
    is_other = np.arange(calibration.antennas) != calibration.reference
    variance = np.outer([(db / DB_PER_NEPER) ** 2, np.radians(degrees) ** 2], is_other)
    return {budget.FLOOR: variance} if variance.any() else {}


def isolation_db(array: ArrayDescription) -> float:
    """Between the channels of a board."""
    if array.crosstalk_db is not None:
        return array.crosstalk_db
    return array.radio.facts.crosstalk_db if array.radio else thresholds.UNKNOWN_CROSSTALK_DB


def _reference_gains_repeat(array: ArrayDescription) -> bool:
    """Across a band, the loop delay that each sounding finds is part of them."""
    return traits_of(array.radio).repeats_reference_gains and array.sounding.bins == 1
