# SPDX-License-Identifier: GPL-3.0-or-later
"""Looking for links anywhere in a stretch of samples, at any delay and frequency offset."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import fft

from arraycal.capture.receive_plan import ReceivePlan
from arraycal.capture.sample_buffer import SampleBuffer
from arraycal.core import thresholds
from arraycal.sounding.correlator import around_zero, correlate, peak_delay

_LAG = 3
_PADDING = 16
_MOST_SEARCHED = 1 << 27
"""No offsets are searched for if the period times the rows is more than this."""


class Arrival(NamedTuple):
    position: float
    cycles: float
    """The frequency offset, in cycles a sample."""


def find_sequence(x: np.ndarray, sequence: np.ndarray) -> Arrival | None:
    """Where `sequence` lies in `x`. A matched filter finds it if the offset is under a turn.

    An offset turns x[n + lag] conj(x[n]) by a constant, so one correlation tries all offsets.
    That needs a signal no more than some 5 dB below the noise in each sample.
    """
    if len(x) < len(sequence):
        return None
    x = np.where(abs(x) < thresholds.LARGEST_SAMPLE, x, 0)
    x = x - x.mean()
    limited = x / (abs(x) + np.float32(1e-30))  # so that a loud neighbour cannot drown it
    return _arrival_at(_best_match(limited, sequence), x, sequence) or _arrival_at(
        _best_match(_lagged(limited), _lagged(sequence)), x, sequence
    )


def _best_match(x: np.ndarray, pattern: np.ndarray) -> int:
    size = fft.next_fast_len(len(x))
    correlation = fft.ifft(fft.fft(x, size) * fft.fft(pattern.astype(x.dtype), size).conj())
    return int(abs(correlation[: len(x) - len(pattern) + 1]).argmax())


def _arrival_at(position: int, x: np.ndarray, sequence: np.ndarray) -> Arrival | None:
    # With the sequence divided out, what is left is a tone at the offset.
    tone = x[position : position + len(sequence)] * sequence.conj()
    size = _PADDING * len(sequence)
    power = abs(fft.fft(tone, size)).astype(float) ** 2
    if not power.max() > thresholds.WIDE_SEARCH_SNR * (abs(tone).astype(float) ** 2).sum():
        return None
    return Arrival(position, 2 * peak_delay(power[None])[0] / size)  # it counts in half points


def _lagged(x: np.ndarray) -> np.ndarray:
    return x[_LAG:] * x[:-_LAG].conj()


class Stretch:
    """A copy of `span` samples of some streams, from position `first` on, to search in."""

    def __init__(self, plan: ReceivePlan, ports: Iterable[int], first: int, span: int) -> None:
        self._plan = plan
        self._streams = {port: np.zeros(span, np.complex64) for port in ports}
        self._first = first
        self._next = first
        self._end = first + span

    def pull(self, samples: SampleBuffer) -> bool:
        """Takes what has come. Returns whether that is all."""
        begin, end = max(self._next, samples.first_held), min(samples.end, self._end)
        for port, stream in self._streams.items() if begin < end else ():
            samples.read(port, begin, stream[begin - self._first : end - self._first])
        self._next = max(self._next, end)
        return self._next >= self._end

    def find(self, row: int) -> Arrival | None:
        """Finds a row's sequence. The position is the start of the sounding that it implies."""
        plan, schedule = self._plan, self._plan.schedule
        reception = plan.receptions[row, 0]
        prefix = schedule.prefix
        sequence = schedule.waveform(plan.transmission[reception])[prefix:-prefix]
        stream = self._streams[plan.port[reception]]
        if (arrival := find_sequence(stream, sequence)) is None:
            return None
        window = np.nan_to_num(
            stream[int(arrival.position) :][: schedule.window], posinf=0, neginf=0
        )
        fraction = np.clip(around_zero(correlate(window, sequence).delay, schedule.window), -1, 1)
        return arrival._replace(
            position=self._first + arrival.position + fraction - plan.offset[reception]
        )


class OffsetSearch(Stretch):
    """Finds how far streams without timestamps are apart, which may be up to a period."""

    def __init__(self, plan: ReceivePlan, first: int) -> None:
        span = plan.schedule.period + plan.schedule.window
        super().__init__(plan, range(len(plan.antennas)), first, span)

    @staticmethod
    def is_affordable(plan: ReceivePlan) -> bool:
        return plan.schedule.period * len(plan.pairs) <= _MOST_SEARCHED

    def late(self) -> np.ndarray | None:
        """The whole samples by which each row's windows must be shifted; None if none is heard."""
        plan = self._plan
        arrivals = map(self.find, range(len(self._plan.pairs)))
        starts = np.array([np.nan if each is None else each.position for each in arrivals])
        starts += 0 if plan.late is None else plan.late
        is_heard = ~np.isnan(starts)
        if not is_heard.any():
            return None
        # The period is cut open at its widest gap, which keeps the shifts as small as can be.
        period = plan.schedule.period
        ordered = np.sort(starts[is_heard] % period)
        earliest = ordered[np.diff(ordered, prepend=ordered[-1] - period).argmax()]
        return np.rint(np.nan_to_num((starts - earliest + 0.5) % period - 0.5)).astype(int)
