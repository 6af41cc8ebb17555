# SPDX-License-Identifier: GPL-3.0-or-later
"""Taking whole periods, by device time, out of the receivers' streams."""

import threading

import numpy as np
from gnuradio.arraycal.support import tags
from gnuradio.arraycal.support.base import Block, Streams, available

from arraycal.capture import events
from arraycal.sounding.schedule import Schedule


class period_recorder(Block):
    """It discards all samples but those that `ask` is waiting for."""

    def __init__(self, schedule: Schedule, ports: int) -> None:
        super().__init__(ports, 0)
        self._rate = schedule.rate
        self._shape = (ports, schedule.period)
        self._now: int | None = None
        self._earliest: int | None = None
        self._filled = 0
        self.samples = np.zeros((ports, 0), np.complex64)
        self.is_ready = threading.Event()

    def ask(self, earliest: int) -> None:
        """For the first period without a gap that starts at that tick or later."""
        self.is_ready.clear()
        self.samples = np.empty(self._shape, np.complex64)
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
        if self._now is not None:
            count = self._take(inputs, count, self._now)
            self._now += count
        self.consume_each(count)
        return 0

    def _take(self, inputs: Streams, count: int, now: int) -> int:
        """Returns how many samples it has dealt with, which never reach into the next period."""
        period = self._shape[1]
        within = now % period
        count = min(count, period - within)
        if self._earliest is not None and now >= self._earliest and within == self._filled:
            for kept, stream in zip(self.samples, inputs, strict=True):
                kept[within : within + count] = stream[:count]
            self._filled += count
            if self._filled == period:
                self._earliest = None
                self.is_ready.set()
        return count
