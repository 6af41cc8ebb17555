# SPDX-License-Identifier: GPL-3.0-or-later
"""Making the sources of several devices look like one."""

import time
from collections.abc import Sequence

from gnuradio.arraycal.radio.receivers import ReceiveStreams
from gnuradio.arraycal.support import tags
from gnuradio.arraycal.support.base import Block, Streams, available

from arraycal.capture import events


class stream_aligner(Block):
    """Passes the devices' samples from their common start until one of them has a gap.

    After an overflow a device restarts by itself on any tick of its clock, between two samples of
    the others, and with a new phase of its mixer. So all are restarted, and all that comes before
    that start is discarded.

    Args:
        groups: the ports of each device.
    """

    def __init__(
        self, groups: Sequence[Sequence[int]], rate: float, receivers: ReceiveStreams
    ) -> None:
        ports = sum(map(len, groups))
        super().__init__(ports, ports)
        self._groups, self._rate, self._receivers = groups, rate, receivers
        self._start: int | None = None
        self._next = 0
        self._in_step = [False] * len(groups)

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """A device that is silent must not keep the others from being drained."""
        in_step = all(self._in_step) and self._start == self._receivers.start_tick
        return [int(in_step)] * ninputs

    def general_work(self, inputs: Streams, outputs: Streams) -> int:
        if (start := self._receivers.start_tick) != self._start:
            self._start, self._next, self._in_step = start, start or 0, [False] * len(self._groups)
        if not all(self._in_step):
            for device in range(len(self._groups)):
                self._discard_until_start(device, inputs)
            time.sleep(0.002)
            return 0
        count = available(inputs, outputs)
        gaps = [
            index
            for ports in self._groups
            for index, tick in self._times(ports[0], count)
            if tick != self._next + index
        ]
        if 0 in gaps:
            self._in_step = [False] * len(self._groups)
            self._receivers.ask_for_restart()
            return 0
        return self._pass(inputs, outputs, min(gaps, default=count))

    def _times(self, port: int, count: int) -> list[tuple[int, int]]:
        """The `rx_time` tags among the next samples: the index and the tick of each."""
        marks = tags.marks_of(self.get_tags_in_window(port, 0, count), self._rate)
        first = self.nitems_read(port)
        return [(mark.offset - first, mark.tick) for mark in marks if mark.kind == events.TIME]

    def _discard_until_start(self, device: int, inputs: Streams) -> None:
        ports = self._groups[device]
        count = available([inputs[port] for port in ports])
        starts = [index for index, tick in self._times(ports[0], count) if tick == self._start]
        self._in_step[device] = bool(starts)
        for port in ports:
            self.consume(port, min(starts, default=count))

    def _pass(self, inputs: Streams, outputs: Streams, count: int) -> int:
        for port, output in enumerate(outputs):
            output[:count] = inputs[port][:count]
            shift = self.nitems_written(port) - self.nitems_read(port)
            for tag in self.get_tags_in_window(port, 0, count):
                self.add_item_tag(port, tag.offset + shift, tag.key, tag.value)
        self._next += count
        self.consume_each(count)
        return count
