# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibration with everything that an array description states."""

from dataclasses import replace

import numpy as np

from arraycal.core.calibration import Calibration
from arraycal.core.findings import Finding
from arraycal.core.measurement import Measurement
from arraycal.description.array import ArrayDescription
from arraycal.errors import ArraycalError
from arraycal.estimation.estimate import estimate
from arraycal.estimation.links import link_rows
from arraycal.estimation.requirements import require_solvable

_NOTABLE_SKEW = 0.25
"""In samples: 39 degrees at the edge of the default band."""


def require_soundable(array: ArrayDescription, mode: str) -> None:
    """Raises ArraycalError if sounding this array could not give this calibration."""
    wiring = array.wiring
    if mode == "full" and array.has_line_responses and array.sounding.frequency is None:
        raise ArraycalError("lines with a response over frequency need `sounding.frequency`")
    require_solvable(wiring, mode, array.reference_gains is not None)
    if array.reference_gains is not None and (array.radio or array.sounding.bins > 1):
        try:
            require_solvable(wiring, mode, reference_known=False)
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

    `sounded` says that the measurement is the demultiplexer's, and not from a table.
    """
    unanchored = sounded and mode == "full" and (array.radio or array.sounding.bins > 1)
    calibration = estimate(
        array.wiring_at(measurement.freq_hz) if mode == "full" else array.wiring,
        measurement,
        mode,
        None if unanchored else array.reference_gains,
        array.gain_spread_db,
    )
    settings = array.settings if sounded or array.radio else calibration.settings
    freq_hz, tuned = measurement.freq_hz, settings.frequency_hz
    if freq_hz is not None and tuned is not None and not freq_hz.min() <= tuned <= freq_hz.max():
        settings = replace(settings, frequency_hz=None)  # the file's axis is not the radio's
    findings = calibration.findings + _skew(array, measurement, calibration)
    return replace(calibration, settings=settings, findings=findings)


def _skew(
    array: ArrayDescription, measurement: Measurement, calibration: Calibration
) -> tuple[Finding, ...]:
    """One coefficient is right only at the centre frequency if the chains differ in delay."""
    if measurement.delay_s is None or measurement.noise_var is None or measurement.y.ndim > 1:
        return ()
    row = link_rows(array.wiring, measurement)
    clear = (row >= 0).all(axis=1) & calibration.link_used & (calibration.link_snr_db > 17)
    delay = measurement.delay_s[row[clear]] * array.sounding.sample_rate
    skew = abs(delay[:, 0] - delay[:, 1])
    skewed = skew > _NOTABLE_SKEW + 4 * 10 ** (-calibration.link_snr_db[clear] / 20)
    if not skewed.any():
        return ()
    worst = array.wiring.ends[clear][skew.argmax()].tolist()
    message = (
        f"The chains differ in delay, by {skew.max():.1f} samples on link {worst}, so these "
        "coefficients hold at the centre frequency only. Set `sounding.bins` and give "
        "apply_calibration `taps`. Whole samples point to radios whose clocks disagree."
    )
    return (Finding.of("skew", np.unique(array.wiring.ends[clear][skewed]), message),)
