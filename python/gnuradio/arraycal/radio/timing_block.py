# SPDX-License-Identifier: GPL-3.0-or-later
"""What the blocks that time bursts have in common."""

from typing import Any, NamedTuple

from gnuradio.arraycal.radio.device_clock import DeviceClock
from gnuradio.arraycal.support import tags
from gnuradio.arraycal.support.base import Block, Streams, available, guarded

from arraycal.sounding.schedule import Schedule


class Arrived(NamedTuple):
    """A sounding at the head of the input: its length, and whether payload fills its period."""

    length: int
    has_payload: bool


class TimingBlock(Block):
    """It is told device time on `clock`, and starts each sounding at a multiple of the period."""

    def __init__(self, schedule: Schedule, ports: int) -> None:
        super().__init__(ports, ports)
        self._rate, self._period = schedule.rate, schedule.period
        self._clock = DeviceClock(schedule.rate)
        self._start = 0
        self._has_begun = self._warned = False
        self.listen("clock", self._on_clock)

    @guarded()
    def _on_clock(self, message: Any) -> None:
        if self._clock.note(message) and not self._has_begun:
            self._start = 0

    def _next_period(self, earliest: int) -> int:
        return -(-earliest // self._period) * self._period

    def _skip_to_sounding(self, inputs: Streams) -> Arrived | None:
        """Passes over idle samples."""
        count = available(inputs)
        first = self.nitems_read(0)
        found = self.get_tags_in_window(0, 0, count)
        soundings = tags.lengths_of(found, tags.SOUNDING)
        if first in soundings:
            return Arrived(soundings[first], first in tags.lengths_of(found, tags.BURST))
        idle = min(soundings, default=first + count) - first
        if not self._warned and any(samples[:idle:61].any() for samples in inputs):
            self._warned = True
            self.log.error(
                "samples between soundings are being discarded. To send payload through "
                "usrp_array, use sounding_inserter with a period, no triggers and no length tag"
            )
        self.consume_each(idle)
        return None
