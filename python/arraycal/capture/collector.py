# SPDX-License-Identifier: GPL-3.0-or-later
"""Gathering the windows of one sounding as its samples go by."""

import bisect

import numpy as np

from arraycal.capture.receive_plan import ReceivePlan
from arraycal.capture.sample_buffer import SampleBuffer
from arraycal.capture.windows import Analyser, Receptions


class Collector:
    """Holds one batch of windows at a time, however long the sounding is."""

    def __init__(self, plan: ReceivePlan, start: int, analyser: Analyser) -> None:
        self.start = start
        self._plan, self._analyser = plan, analyser
        self._done: list[Receptions] = []
        self._filled = 0
        self._open()

    @property
    def needed_from(self) -> int:
        return self._starts[self._filled]

    def pull(self, samples: SampleBuffer) -> Receptions | None:
        """Takes the windows that `samples` has. Returns the receptions once all are in."""
        batches = self._plan.batches
        last_start = samples.end - self._plan.schedule.window
        while (ready := bisect.bisect_right(self._starts, last_start)) > self._filled:
            new = slice(self._filled, ready)
            self._filled = ready
            samples.read_rows(self._ports[new], self._starts[new], self._windows[new])
            if self._filled == len(self._starts):
                batch = batches[len(self._done)]
                self._done.append(self._analyser.analyse(batch, self._windows))
                if len(batches) == 1:
                    return self._done[0]
                if len(self._done) == len(batches):
                    return Receptions(*map(np.concatenate, zip(*self._done, strict=True)))
                self._open()
        return None

    def _open(self) -> None:
        batch = self._plan.batches[len(self._done)]
        self._ports = batch.port.tolist()
        self._starts = (batch.offset + self.start).tolist()
        self._windows = np.empty((len(self._ports), batch.schedule.window), np.complex64)
        self._filled = 0
