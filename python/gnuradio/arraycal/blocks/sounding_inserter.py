# SPDX-License-Identifier: GPL-3.0-or-later
"""Soundings between the user's own transmissions."""

from collections import deque
from typing import Any

import pmt
from gnuradio.arraycal.blocks.sounding_scheduler import MOST_TRIGGERS_WAITING
from gnuradio.arraycal.support import pacing, tags
from gnuradio.arraycal.support.base import Block, Streams, available, guarded

from arraycal.description.array import ArrayLike, load_array
from arraycal.errors import ArraycalError


class sounding_inserter(Block):
    """Passes M payload streams, with their tags, and holds them back while a sounding goes out.

    A sounding is due every `sounding.period` and at each message on `trigger`. A trigger that is
    a `tx_time` tuple is put on its sounding as that tag.

    It keeps an `apply_calibration` before it from running further ahead than `radio.latency`.

    Args:
        array: an array description, or anything that `load_array` takes.
        length_tag: the key of the payload's length tags, if it comes in bursts. A sounding then
            waits for the end of the burst, and gets such a tag itself.
        host: the host whose antennas this block serves; by default it serves all.
    """

    def __init__(self, array: ArrayLike, length_tag: str = "", host: str = "") -> None:
        array = load_array(array)
        schedule = array.schedule
        antennas = array.host(host).antennas
        sounding = array.sounding
        has_room = schedule.period > schedule.length
        if not (has_room or sounding.triggered):
            raise ArraycalError(
                "`sounding.period` leaves no room for payload: it must be longer than the "
                f"{schedule.length / schedule.rate:g} s that a sounding takes"
            )
        super().__init__(len(antennas), len(antennas), pacing.step_of(array))
        self._schedule, self._antennas, self._length_tag = schedule, antennas, length_tag
        self._periodic = not sounding.triggered or (has_room and sounding.period is not None)
        self._on_grid = not (sounding.triggered or length_tag)
        self._pacer = pacing.Pacer(self._half, array, self._on_grid)
        self._triggers: deque[Any] = deque(maxlen=MOST_TRIGGERS_WAITING)
        self._position: int | None = None
        self._until_due = self._burst_left = 0
        self.listen("trigger", self._on_trigger)

    @guarded()
    def _on_trigger(self, message: Any) -> None:
        self._triggers.append(message)

    def on_start(self) -> None:
        self._pacer.close(self.gateway)
        # After a restart, a timer passes over the rest of the period that was under way.
        under_way = self._until_due if self._on_grid else 0
        self._pacer.want_payload(self.nitems_read(0) + max(under_way, 0))

    def on_stop(self) -> None:
        self._pacer.open()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        self._pacer.keep_ahead_of(self.nitems_read(0))
        is_triggered = self._triggers and not self._burst_left
        # A timer asks for payload only once it has placed the sounding before it.
        is_awaited = self._until_due <= 0 and self._pacer.waits_for_timer
        sounds = self._position is not None or is_triggered or is_awaited
        return [0 if sounds else 1] * ninputs

    def general_work(self, inputs: Streams, outputs: Streams) -> int:
        due = self._triggers or (self._periodic and self._until_due <= 0)
        if self._position is None and due and not self._burst_left:
            self._begin()
        if self._position is None:
            return self._pass(inputs, outputs)
        count = min(available(outputs), self._schedule.length - self._position)
        pieces = (output[:count] for output in outputs)
        self._schedule.render(self._position, dict(zip(self._antennas, pieces, strict=True)))
        self._position += count
        if self._position == self._schedule.length:
            self._position = None
        return count

    def _begin(self) -> None:
        schedule = self._schedule
        at = self.nitems_written(0)
        self._position = 0
        self._until_due = schedule.period - schedule.length
        self._pacer.note_sounding(at, self.nitems_read(0))
        self.tag(0, at, tags.SOUNDING, pmt.from_long(schedule.length))
        if self._on_grid:
            self.tag(0, at, tags.BURST, pmt.from_long(schedule.period))
        trigger = self._triggers.popleft() if self._triggers else pmt.PMT_NIL
        if tags.read_time_tag(trigger, schedule.rate) is not None:
            self.tag(0, at, "tx_time", trigger)
        for port in range(len(self._antennas)) if self._length_tag else ():
            self.tag(port, at, self._length_tag, pmt.from_long(schedule.length))

    def _pass(self, inputs: Streams, outputs: Streams) -> int:
        count = available(inputs, outputs)
        first = self.nitems_read(0)
        bursts = tags.lengths_of(self.get_tags_in_window(0, 0, count), self._length_tag)
        self._burst_left = self._burst_left or bursts.get(first, 0)
        if self._burst_left:
            count = min(count, self._burst_left)
            self._burst_left -= count
        else:
            count = min([count, *(at - first for at in bursts)])
            count = min(count, self._until_due) if self._periodic else count
        shift = self.nitems_written(0) - first
        for port, (payload, output) in enumerate(zip(inputs, outputs, strict=True)):
            output[:count] = payload[:count]
            for tag in self.get_tags_in_window(port, 0, count):
                to = 0 if str(tag.key) == tags.CORRECTED else port  # where a timer looks
                self.add_item_tag(to, tag.offset + shift, tag.key, tag.value, tag.srcid)
        self._until_due -= count
        self.consume_each(count)
        return count
