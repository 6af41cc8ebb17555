# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibrating from a recording, through the same demultiplexer and tracker as a live run."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from arraycal.calibrating.receivers import Receivers
from arraycal.capture import events
from arraycal.capture.demultiplexer import Demultiplexer
from arraycal.capture.events import Dropped, Event, Mark, Sounding
from arraycal.common_source.spectra import fewest_samples
from arraycal.core import catalogue, thresholds
from arraycal.core.calibration import Calibration
from arraycal.core.findings import Finding, found
from arraycal.core.measurement import Measurement
from arraycal.description.array import ArrayDescription
from arraycal.description.sections import TrackingSection
from arraycal.errors import ArraycalError
from arraycal.files.recording import Recording, read_chunks
from arraycal.support import checks
from arraycal.tracking.calibrator import Calibrator
from arraycal.tracking.receivers import ReceiverTracker
from arraycal.tracking.series import History
from arraycal.tracking.source_watcher import SourceWatcher, StreamClock
from arraycal.tracking.status import Status

_LOOK, _MOST_APART = 1 << 18, 1 << 19


@dataclass(frozen=True)
class Replay:
    """The coefficients in force at the end, and the last measurement."""

    calibration: Calibration
    measurement: Measurement | None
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
    channels, rate = recording.channels, recording.sample_rate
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
    array, mistuned = _as_tuned(array, recording.frequencies_hz)
    demultiplexer = Demultiplexer(array)
    calibrator = Calibrator(array, mode)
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
        findings=tuple(
            dict.fromkeys(calibration.findings + calibrator.status.findings + problems + mistuned)
        ),
    )
    return Replay(
        calibration, measurement, demultiplexer.measured, demultiplexer.dropped, calibrator.status
    )


def replay_source(
    recording: Recording,
    receivers: Receivers,
    wanted: TrackingSection,
    progress: Callable[[float], None] = lambda share: None,
) -> Replay:
    """Of receivers on a common source, one look after another, in constant memory."""
    total = checks.whole(
        "the number of samples of a receiver", recording.samples, fewest_samples(receivers.bins)
    )
    length = total if total < 2 * _LOOK else _LOOK
    tracker = ReceiverTracker(receivers, wanted, to_settle=0)
    history = History("sample")
    watcher = SourceWatcher(tracker, length, length, min(total - length, _MOST_APART))
    watcher.on_look = lambda calibration, start: history.add(start, calibration, tracker.status)
    watcher.switch_on()
    clock = StreamClock()
    for chunk, marks in _chunks(recording, progress):
        first = watcher.position
        for mark in marks:
            watcher.feed(chunk[:, watcher.position - first : max(mark.offset - first, 0)])
            before = tracker.status
            if mark.kind == events.TUNED:
                tracker.retune(mark.tick)
            if tracker.status is not before:
                history.add(mark.offset, None, tracker.status)
            is_gap = mark.kind == events.TIME and clock.lost_before(mark.offset, mark.tick) != 0
            if tracker.status is not before or is_gap:
                watcher.start_anew()
        watcher.feed(chunk[:, watcher.position - first :])
    watcher.flush()

    calibration = tracker.calibration or tracker.latest
    if calibration is None:
        raise ArraycalError("the recording has no stretch without a gap that is long enough")
    calibration = replace(
        history.added_to(calibration, tracker.status), time=recording.time or calibration.time
    )
    return Replay(calibration, None, history.used, history.dropped, tracker.status)


def _as_tuned(
    array: ArrayDescription, tuned_hz: list[int]
) -> tuple[ArrayDescription, tuple[Finding, ...]]:
    """The coefficients hold for the recording's last frequency, whatever the description says."""
    if not tuned_hz or min(tuned_hz) < 1:
        return array, ()
    last = tuned_hz[-1]
    stated = array.sounding.frequency
    others = [
        hertz
        for hertz in [stated or last, *tuned_hz]
        if not math.isclose(hertz, last, rel_tol=thresholds.TUNING_TOLERANCE)
    ]
    if stated is None or stated in others:
        array = array.replace(sounding={"frequency": last})
    return array, tuple(
        found(catalogue.RECORDED_ELSEWHERE, actual=last, other=hertz) for hertz in others[:1]
    )


def _events(
    recording: Recording, demultiplexer: Demultiplexer, progress: Callable[[float], None]
) -> Iterator[Event]:
    for chunk, marks in _chunks(recording, progress):
        yield from demultiplexer.feed(chunk, marks)
    yield from demultiplexer.finish()


def _chunks(
    recording: Recording, progress: Callable[[float], None]
) -> Iterator[tuple[np.ndarray, list[Mark]]]:
    marks = deque(recording.marks)
    done = 0
    for chunk in read_chunks(recording.files):
        done += chunk.shape[1]
        due = []
        while marks and marks[0].offset < done:
            due.append(marks.popleft())
        yield chunk, due
        progress(done / recording.samples)
