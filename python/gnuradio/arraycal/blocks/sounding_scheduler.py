# SPDX-License-Identifier: GPL-3.0-or-later
"""The source of sounding sequences."""

from typing import Any

import pmt
from gnuradio.arraycal.support import tags
from gnuradio.arraycal.support.base import WORK_DONE, Block, Streams, available, guarded

from arraycal.description.array import ArrayLike, load_array
from arraycal.support import checks

MOST_TRIGGERS_WAITING = 1000


class sounding_scheduler(Block):
    """Sends soundings on one output for each antenna.

    It sends one every period or, with `sounding.triggered`, one for each message on `trigger`
    and nothing in between.

    Args:
        array: an array description, or anything that `load_array` takes.
        frames: how many to send before ending; 0 for no end.
        host: the host whose antennas this block serves; by default it serves all.
    """

    def __init__(self, array: ArrayLike, frames: int = 0, host: str = "") -> None:
        array = load_array(array)
        frames = checks.whole("frames", frames)
        schedule = array.schedule
        antennas = array.host(host).antennas
        super().__init__(0, len(antennas))
        self._schedule, self._antennas, self._frames = schedule, antennas, frames
        self._triggered = array.sounding.triggered
        self._cycle = schedule.length if self._triggered else schedule.period
        self._position = self._waiting = self._sent = 0
        # Make the waveforms now, rather than in the middle of a burst.
        for k, transmission in enumerate(schedule.transmissions):
            if transmission.tx in antennas:
                schedule.waveform(k)
        self.listen("trigger", self._on_trigger)

    @guarded()
    def _on_trigger(self, message: Any) -> None:
        if self._triggered:
            self._waiting = min(self._waiting + 1, MOST_TRIGGERS_WAITING)
        else:
            self.log.warning("trigger ignored: set `sounding.triggered` in the array description")

    def general_work(self, inputs: Streams, outputs: Streams) -> int:
        room = available(outputs)
        done = 0
        while done < room:
            if self._position == 0:
                if self._frames and self._sent == self._frames:
                    return done or WORK_DONE
                if self._triggered and not self._waiting:
                    break
                self._waiting -= self._triggered
                self._sent += 1
                length = pmt.from_long(self._schedule.length)
                self.tag(0, self.nitems_written(0) + done, tags.SOUNDING, length)
            count = min(room - done, self._cycle - self._position)
            pieces = (output[done : done + count] for output in outputs)
            self._schedule.render(self._position, dict(zip(self._antennas, pieces, strict=True)))
            self._position = (self._position + count) % self._cycle
            done += count
        return done
