# SPDX-License-Identifier: GPL-3.0-or-later
"""Taking whole periods, by device time, out of the receivers' streams."""

import threading
from collections import deque

import numpy as np
from gnuradio.arraycal.support import tags
from gnuradio.arraycal.support.base import Block, Streams, available

from arraycal.capture import events
from arraycal.sounding.schedule import Schedule

_REMEMBERED = 1000


class period_recorder(Block):
    """It discards all samples but those that `ask` is waiting for.

    A period counts only once `radio_monitor` has marked its bursts as acknowledged, with no fault.
    One that the host sent late or not at all is silent, and would pass for a weak signal. Periods
    are numbered from device time 0.
    """

    def __init__(self, schedule: Schedule, ports: int) -> None:
        super().__init__(ports, 0)
        self._rate = schedule.rate
        self._shape = (ports, schedule.period)
        self._now: int | None = None
        self._earliest: int | None = None
        self._filled = 0
        self._filling = self.samples = np.zeros((ports, 0), np.complex64)
        self._whole: dict[int, np.ndarray] = {}
        self._acknowledged: deque[int] = deque(maxlen=_REMEMBERED)
        self._spoiled: deque[int] = deque(maxlen=_REMEMBERED)
        self._settled = 0  # no more is to be heard of the periods before this one
        self.is_ready = threading.Event()

    def ask(self, earliest: int) -> None:
        """Asks for the first period, from that tick on, that is sent and received without a gap."""
        self.is_ready.clear()
        self._filled = 0
        self._earliest = earliest

    def general_work(self, inputs: Streams, outputs: Streams) -> int:
        count = available(inputs)
        first = self.nitems_read(0)
        for mark in tags.marks_of(self.get_tags_in_window(0, 0, count), self._rate):
            if mark.kind == events.TIME and mark.offset > first:
                count = min(count, mark.offset - first)
            elif mark.kind == events.TIME and mark.tick != self._now:
                self._now, self._filled = mark.tick, 0
            elif mark.kind in events.TX_FAULTS:
                self._spoiled.append(mark.tick // self._shape[1])
            elif mark.kind == events.CLEAR:
                self._settled, within = divmod(mark.tick, self._shape[1])
                if within:  # else the monitor has only given up waiting
                    self._acknowledged.append(self._settled)
        if self._now is not None:
            count = self._take(inputs, count, self._now)
            self._now += count
        self._choose()
        self.consume_each(count)
        return 0

    def _take(self, inputs: Streams, count: int, now: int) -> int:
        """Returns how many samples it has dealt with, which never reach into the next period."""
        period = self._shape[1]
        within = now % period
        count = min(count, period - within)
        if self._earliest is not None and now >= self._earliest and within == self._filled:
            if within == 0:
                self._filling = np.empty(self._shape, np.complex64)
            for kept, stream in zip(self._filling, inputs, strict=True):
                kept[within : within + count] = stream[:count]
            self._filled += count
            if self._filled == period:
                self._whole[now // period] = self._filling
                self._filled = 0
        return count

    def _choose(self) -> None:
        for number, samples in self._whole.items():
            if number in self._acknowledged and number not in self._spoiled:
                self.samples, self._whole, self._earliest = samples, {}, None
                self.is_ready.set()
                return
        self._whole = {k: samples for k, samples in self._whole.items() if k >= self._settled}
