# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibration with everything that an array description states."""

from dataclasses import replace

from arraycal.calibrating.estimate import estimate
from arraycal.calibrating.skew import judge_skew
from arraycal.core.calibration import Calibration
from arraycal.core.measurement import Measurement
from arraycal.description.array import ArrayDescription
from arraycal.description.radio import traits_of
from arraycal.errors import ArraycalError
from arraycal.estimation.modes import mode_named


def require_soundable(array: ArrayDescription, mode: str) -> None:
    """Raises ArraycalError if sounding this array could not give this calibration."""
    wiring, chosen = array.wiring, mode_named(mode)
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
    array: ArrayDescription, measurement: Measurement, mode: str = "relative", sounded: bool = False
) -> Calibration:
    """`estimate` with the description's lines, priors and radio settings.

    `sounded` says that the measurement is the demultiplexer's, and not from a table. It is then
    left bin by bin, for the Calibrator to smooth.
    """
    uses_h = mode_named(mode).uses_h
    unanchored = sounded and uses_h and not _reference_gains_repeat(array)
    calibration = estimate(
        array.wiring_at(measurement.freq_hz) if uses_h else array.wiring,
        measurement,
        mode,
        None if unanchored else array.reference_gains,
        array.gain_spread_db,
        smoothing=not sounded,
    )
    settings = array.settings if sounded or array.radio else calibration.settings
    freq_hz, tuned = measurement.freq_hz, settings.frequency_hz
    if freq_hz is not None and tuned is not None and not freq_hz.min() <= tuned <= freq_hz.max():
        settings = replace(settings, frequency_hz=None)  # the file's axis is not the radio's
    return judge_skew(array, measurement, replace(calibration, settings=settings))


def _reference_gains_repeat(array: ArrayDescription) -> bool:
    """Across a band, the loop delay that each sounding finds is part of them."""
    return traits_of(array.radio).repeats_reference_gains and array.sounding.bins == 1
