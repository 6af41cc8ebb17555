# SPDX-License-Identifier: GPL-3.0-or-later
"""The Python face of the C++ block that corrects the payload."""

import logging
from dataclasses import replace
from typing import Any

from gnuradio.arraycal import _native
from gnuradio.arraycal.support import messages, pacing

from arraycal.core.calibration import CORRECTIONS
from arraycal.core.settings import RadioSettings
from arraycal.description.array import ArrayLike, load_array
from arraycal.errors import ArraycalError
from arraycal.files.calibration_file import load_calibration
from arraycal.support import checks
from arraycal.text import file_io


def apply_calibration(
    antennas: int,
    correction: str = "reciprocity",
    calibration_path: str = "",
    taps: int = 0,
    array: ArrayLike = "",
    mute_unlocked: bool = False,
    length_tag: str = "packet_len",
) -> Any:
    """A block that corrects M streams with the latest message on `coefficients`.

    Args:
        antennas: M.
        correction: "reciprocity" multiplies by c, "tx" by 1 / alpha and "rx" by 1 / beta.
        calibration_path: a saved calibration, or a table of the gains that this correction
            undoes, to use until a message comes.
        taps: 0 for one weight a channel. Otherwise FIR filters of this length correct the whole
            band, and every channel is delayed by taps // 2 samples.
        array: the present array description, to warn if the saved calibration is stale, and
            to keep the buffers around the block as short as `radio.latency` asks.
        mute_unlocked: whether to give zeros unless the coefficients came with a lock.
        length_tag: the key of the tags that give the length of bursts, if there are any.

    Raises:
        ArraycalError: if the saved calibration cannot be read, or does not fit.
    """
    checks.one_of("correction", correction, list(CORRECTIONS))
    antennas = checks.whole("antennas", antennas, 1, 65536)
    taps = checks.whole("taps", taps, 0, 4096)
    block = _native.apply_calibration(antennas, correction, taps)
    block.set_mute_unlocked(bool(mute_unlocked))
    block._set_length_tag(str(length_tag))
    described = load_array(array) if array else None
    if described is not None:
        block._set_chunk(pacing.step_of(described))
    if not calibration_path:
        return block
    calibration = load_calibration(calibration_path, CORRECTIONS[correction][0])
    now = RadioSettings() if described is None else described.settings
    if calibration.settings.sample_rate is None:  # from a table or a network analyser
        settings = replace(calibration.settings, sample_rate=now.sample_rate)
        if calibration.freq_hz is not None:
            settings = replace(settings, frequency_hz=now.frequency_hz)
        calibration = replace(calibration, settings=settings)
    with file_io.about(calibration_path):
        try:
            block.set_coefficients(messages.coefficients_message(calibration, taps))
        except ValueError as error:
            raise ArraycalError(str(error)) from None
    log = logging.getLogger("arraycal.apply_calibration")
    if reasons := calibration.settings.stale_reasons(now):
        log.warning("stale calibration in %s: %s", calibration_path, "; ".join(reasons))
    for finding in calibration.faults:
        log.warning("%s was made with a fault: %s", calibration_path, finding.message)
    return block
