# SPDX-License-Identifier: GPL-3.0-or-later
"""Making the sources of several devices look like one."""

from collections.abc import Sequence

from gnuradio.arraycal.support import tags
from gnuradio.arraycal.support.base import Block, Streams, available

from arraycal.capture import events


class stream_aligner(Block):
    """Passes only the samples that every device has, and tags `rx_time` after each gap.

    Args:
        groups: the ports of each device.
    """

    def __init__(self, groups: Sequence[Sequence[int]], rate: float) -> None:
        ports = sum(map(len, groups))
        super().__init__(ports, ports)
        self._groups, self._rate = groups, rate
        self._next: int | None = None
        self._tick_at_zero = [0] * len(groups)

    def general_work(self, inputs: Streams, outputs: Streams) -> int:
        spans = [self._span(k, [inputs[port] for port in g]) for k, g in enumerate(self._groups)]
        latest = max(tick for tick, _ in spans)
        if any(tick < latest for tick, _ in spans):
            for group, (tick, count) in zip(self._groups, spans, strict=True):
                for port in group:
                    self.consume(port, min(latest - tick, count))
            return 0
        count = min(available(outputs), *(count for _, count in spans))
        for port, output in enumerate(outputs):
            output[:count] = inputs[port][:count]
            at = self.nitems_written(port)
            if latest != self._next:
                self.tag(port, at, "rx_time", tags.time_tag(latest, self._rate))
            for tag in self.get_tags_in_window(port, 0, count):
                if str(tag.key) != "rx_time":
                    self.add_item_tag(
                        port, at + tag.offset - self.nitems_read(port), tag.key, tag.value
                    )
        self._next = latest + count
        self.consume_each(count)
        return count

    def _span(self, device: int, streams: Streams) -> tuple[int, int]:
        """The time of a device's next sample, and how many follow without a gap."""
        port, count = self._groups[device][0], available(streams)
        first = self.nitems_read(port)
        for mark in tags.marks_of(self.get_tags_in_window(port, 0, count), self._rate):
            if mark.kind == events.TIME and mark.offset == first:
                self._tick_at_zero[device] = mark.tick - first
            elif mark.kind == events.TIME:
                count = min(count, mark.offset - first)
        return self._tick_at_zero[device] + first, count
