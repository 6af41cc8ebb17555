# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibrating from a recording, through the same demultiplexer and tracker as a live run."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from arraycal.capture.demultiplexer import Demultiplexer
from arraycal.capture.events import Dropped, Event, Sounding
from arraycal.core.calibration import Calibration
from arraycal.core.findings import Finding
from arraycal.core.measurement import Measurement
from arraycal.description.array import ArrayDescription
from arraycal.errors import ArraycalError
from arraycal.files.recording import Recording
from arraycal.files.samples import read_chunks
from arraycal.tracking.calibrator import Calibrator
from arraycal.tracking.status import Status


@dataclass(frozen=True)
class Replay:
    """The coefficients in force at the end, and the last measurement."""

    calibration: Calibration
    measurement: Measurement
    measured: int
    dropped: Counter[str]
    status: Status


def replay(
    recording: Recording,
    array: ArrayDescription,
    mode: str = "relative",
    progress: Callable[[float], None] = lambda share: None,
) -> Replay:
    """Takes constant memory. Raises ArraycalError if no sounding gave coefficients."""
    channels, rate = sum(file.channels for file in recording.files), recording.sample_rate
    if channels != array.antennas:
        part = f": it is only host {recording.host}'s part" if recording.host else ""
        raise ArraycalError(
            f"the recording has {channels} channels and the array {array.antennas} antennas{part}"
        )
    if rate is not None and not math.isclose(rate, array.sounding.sample_rate, rel_tol=1e-6):
        raise ArraycalError(
            f"the recording has {rate:g} S/s and the array description "
            f"{array.sounding.sample_rate:g}"
        )
    demultiplexer, calibrator = Demultiplexer(array), Calibrator(array, mode)
    measurement: Measurement | None = None
    problems: tuple[Finding, ...] = ()
    for event in _events(recording, demultiplexer, progress):
        if isinstance(event, Sounding):
            measurement = event.measurement
            used = calibrator.update(measurement, event.start, event.findings)
            problems = () if used else calibrator.status.findings
        elif measurement is None and (isinstance(event, Dropped) or not problems):
            problems = (event.finding if isinstance(event, Dropped) else event,)

    calibration = calibrator.calibration
    if calibration is None or measurement is None:
        causes = [f"{finding.kind}: {finding.message}" for finding in problems]
        raise ArraycalError(
            "the recording gave no calibration. "
            + (" ".join(causes) or "It holds no whole sounding.")
        )
    calibration = replace(
        calibration,
        time=recording.time or calibration.time,
        findings=tuple(dict.fromkeys(calibration.findings + calibrator.status.findings + problems)),
    )
    return Replay(
        calibration, measurement, demultiplexer.measured, demultiplexer.dropped, calibrator.status
    )


def _events(
    recording: Recording, demultiplexer: Demultiplexer, progress: Callable[[float], None]
) -> Iterator[Event]:
    marks, total, done = deque(recording.marks), min(f.samples for f in recording.files), 0
    for chunk in read_chunks(recording.files):
        done += chunk.shape[1]
        due = []
        while marks and marks[0].offset < done:
            due.append(marks.popleft())
        yield from demultiplexer.feed(chunk, due)
        progress(done / total)
    yield from demultiplexer.finish()
