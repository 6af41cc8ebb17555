# SPDX-License-Identifier: GPL-3.0-or-later
"""Soundings that were stored one after another: tracked, with what went wrong on the way."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from arraycal.calibrating.described import calibrate
from arraycal.core.calibration import Calibration
from arraycal.core.findings import Finding
from arraycal.core.gains import complex_log
from arraycal.core.measurement import Measurement
from arraycal.core.running import student_widening
from arraycal.core.settings import RadioSettings
from arraycal.description.array import ArrayDescription
from arraycal.estimation.chain_graph import link_rows
from arraycal.tracking.calibrator import Calibrator
from arraycal.tracking.status import Status

_MOST_KEPT = 20


class History:
    """The first time that each fault was seen. Times are counted in `unit`."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self.used = 0
        self.dropped = Counter[str]()
        self._faults: dict[tuple[str, tuple[int, ...]], Finding] = {}

    def add(self, time: int, calibration: Calibration | None, status: Status) -> None:
        faults = [finding for finding in status.findings if finding.is_fault]
        self.used += calibration is not None
        if calibration is None and faults:
            self.dropped[faults[0].kind] += 1
        for fault in faults if len(self._faults) < _MOST_KEPT else ():
            dated = replace(fault, message=f"At {self._unit} {time}: {fault.message}")
            self._faults.setdefault((fault.kind, fault.antennas), dated)

    def added_to(self, calibration: Calibration, status: Status) -> Calibration:
        """With the latest findings, and if there was a series, its faults with their times."""
        latest = calibration.findings + status.findings
        findings = {(each.kind, each.antennas): each for each in latest}
        if self.used + self.dropped.total() > 1:
            findings |= self._faults
        return replace(calibration, findings=tuple(findings.values()))


def track_series(
    array: ArrayDescription,
    soundings: Sequence[Measurement],
    mode: str,
    progress: Callable[[float], None],
) -> Calibration:
    """The coefficients in force after the last."""
    if soundings[0].noise_var is None and len(array.wiring.links) < array.antennas:
        soundings = _with_noise_from_repeats(array, soundings)
    calibrator = Calibrator(array, mode)
    history = History("sounding")
    for k, measurement in enumerate(soundings):
        history.add(k, calibrator.update(measurement), calibrator.status)
        progress((k + 1) / len(soundings))
    if calibrator.calibration is None:
        return calibrate(array, soundings[-1], mode)  # which says why
    calibration = history.added_to(calibrator.calibration, calibrator.status)
    return calibration if array.radio else replace(calibration, settings=RadioSettings())


def _with_noise_from_repeats(
    array: ArrayDescription, soundings: Sequence[Measurement]
) -> Sequence[Measurement]:
    """A tree has no loop to show the noise. The steps of y[p, q] / y[q, p] do, by their median."""
    rows = link_rows(array.wiring, soundings[0])
    y = np.array([each.y.reshape(len(each.y), -1) for each in soundings])
    with np.errstate(all="ignore"):
        ratio = y[:, rows[:, 0]] / y[:, rows[:, 1]]
        steps = abs(complex_log(ratio[1:] / ratio[:-1])) ** 2
    by_link = [own[np.isfinite(own)] for own in steps.swapaxes(0, 1)]
    if (rows < 0).any() or not all(map(len, by_link)):
        return soundings
    relative = np.zeros(y.shape[1])
    for both_rows, own in zip(rows, by_link, strict=True):
        # A step holds the noise of four values. A median is worth about half as many as a mean.
        mean_square = np.median(own) / np.log(2)
        relative[both_rows] = mean_square / 4 * student_widening(max(len(own), 2))
    noise_var = relative[:, None] * np.nan_to_num(abs(y) ** 2)
    return [
        each.refilled(each.y, own.reshape(each.y.shape))
        for each, own in zip(soundings, noise_var, strict=True)
    ]
