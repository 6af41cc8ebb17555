# SPDX-License-Identifier: GPL-3.0-or-later
"""The block that makes each sounding one timed burst."""

import time
from collections import deque
from typing import Any, NamedTuple

import pmt
from gnuradio.arraycal.radio import switches
from gnuradio.arraycal.support import pdu, tags
from gnuradio.arraycal.support.base import Block, Streams, available, guarded

from arraycal.description.array import ArrayLike, load_array
from arraycal.support import checks

_LEAST_LEAD_S = 0.1
_MOST_LEAD_S = 0.2
_CLOCK_RATE_ERROR = 1e-3
_PAYLOAD_LEAD_S = 0.002


class _Piece(NamedTuple):
    """Samples `first` to before `end` of a period, which are to be sent."""

    first: int
    end: int
    burst: int
    """The length of the burst that starts with them; 0 if they go on with the last."""


class burst_timer(Block):
    """Goes before a UHD sink whose length tag is `packet_len`, and is told the time on `clock`.

    Bursts start at whole multiples of the period in device time, so all hosts agree on them.
    What lies between soundings is not sent, unless `sounding_inserter` marks it as payload.
    A radio needs a pause between bursts. With payload it lies in the sounding's silent tail: each
    burst then holds the payload and the next sounding, and no payload sample is lost.

    Args:
        array: an array description, or anything that `load_array` takes.
        host: the host whose antennas this block serves; by default it serves all.
        first_ports: for each device of the description that has a sink of its own, the port
            that goes to that sink's input 0. By default there is one sink, for device 0.

    Raises:
        ArraycalError: if the description or an argument cannot work.
    """

    def __init__(
        self, array: ArrayLike, host: str = "", first_ports: dict[int, int] | None = None
    ) -> None:
        array = load_array(array)
        ports = len(array.host(host).antennas)
        super().__init__(ports, ports)
        self._array, self._rate, self._period = array, array.schedule.rate, array.schedule.period
        self._first_ports = first_ports or {0: 0}
        self._moves = {device: switches.moves_of(array, device) for device in self._first_ports}
        self._steps: deque[tuple[int, int, int, switches.Move]] = deque()
        self._clock: tuple[int, float] | None = None
        self._pieces: deque[_Piece] = deque()
        self._start = self._position = 0
        self._has_begun = self._burst_is_open = self._warned = False
        self.listen("clock", self._on_clock)

    def on_start(self) -> None:
        """The sink has ended any burst that a stop cut short."""
        self._warned |= self._burst_is_open
        self._pieces.clear()
        self._has_begun = self._burst_is_open = False

    @guarded()
    def _on_clock(self, message: Any) -> None:
        """Each reading is late by some buffering, so the one that puts time furthest is best."""
        tick = checks.whole("a `clock` message", pdu.from_pmt(message))
        expected = self._now()
        set_back = expected is not None and expected - tick > 2 * self._rate
        if expected is None or tick >= expected or set_back:
            self._clock = (tick, time.monotonic())
            self._start = 0 if set_back and not self._has_begun else self._start

    def _now(self) -> int | None:
        if self._clock is None:
            return None
        tick, at = self._clock
        return tick + int((time.monotonic() - at) * self._rate * (1 - _CLOCK_RATE_ERROR))

    def general_work(self, inputs: Streams, outputs: Streams) -> int:
        if not self._pieces and not self._find_sounding(inputs):
            return 0
        piece = self._pieces[0]
        if self._position < piece.first:
            self._advance(min(available(inputs), piece.first - self._position))
            return 0
        if not self._has_begun and not self._begin(piece):
            return 0
        count = self._queue_moves(min(available(inputs, outputs), piece.end - self._position))
        for samples, output in zip(inputs, outputs, strict=True):
            output[:count] = samples[:count]
        self._advance(count)
        if self._position == piece.end:
            self._pieces.popleft()
            self._has_begun = False
        return count

    def _advance(self, count: int) -> None:
        self._position += count
        self.consume_each(count)

    def _find_sounding(self, inputs: Streams) -> bool:
        """Passes over idle samples. At a sounding, it plans the pieces of that period."""
        count, first = available(inputs), self.nitems_read(0)
        found = self.get_tags_in_window(0, 0, count)
        soundings = tags.lengths_of(found, tags.SOUNDING)
        if first not in soundings:
            self._discard(inputs, min(soundings, default=first + count) - first)
            return False
        cut, gap = self._array.schedule.heard_by, self._array.schedule.burst_gap
        has_payload = first in tags.lengths_of(found, tags.BURST)
        end = (
            cut if has_payload or self._burst_is_open else min(soundings[first], self._period - gap)
        )
        self._pieces.append(_Piece(0, end, 0 if self._burst_is_open else end))
        if has_payload:
            self._pieces.append(_Piece(cut + gap, self._period, self._period - gap))
        self._position, self._burst_is_open = 0, has_payload
        return True

    def _begin(self, piece: _Piece) -> bool:
        """Places the piece in time. Returns False until its burst is near."""
        is_sounding = piece.first == 0
        start = self._start + self._period * is_sounding
        if piece.burst:
            if (now := self._now()) is None:
                time.sleep(0.005)
                return False
            # Payload follows its sounding at once, for as long as the host keeps up.
            earliest = now + int(self._rate * (_LEAST_LEAD_S if is_sounding else _PAYLOAD_LEAD_S))
            start = max(start, -(-(earliest - piece.first) // self._period) * self._period)
            if not self._has_come(start + piece.first - int(_MOST_LEAD_S * self._rate)):
                return False
            for port in self._first_ports.values():
                at = self.nitems_written(port)
                self.tag(port, at, "tx_time", tags.time_tag(start + piece.first, self._rate))
                self.tag(port, at, tags.BURST_LENGTH, pmt.from_long(piece.burst))
        self._start, self._has_begun = start, True
        if is_sounding:
            self._plan_moves()
        return True

    def _plan_moves(self) -> None:
        """A move's command rides on the samples one move earlier, once the queue has room."""
        depth = self._array.radio.outstanding_commands if self._array.radio else 0
        margin = int(0.001 * self._rate)
        steps = []
        for device, moves in self._moves.items():
            for k, move in enumerate(moves):
                burst, earlier = divmod(k - depth, len(moves))
                room_at = self._start + burst * self._period + moves[earlier].offset
                steps.append((moves[k - 1].offset if k else 0, room_at + margin, device, move))
        self._steps = deque(sorted(steps, key=lambda step: step[0]))

    def _queue_moves(self, count: int) -> int:
        """Tags the commands that are due, and returns how many samples may go."""
        while self._steps and self._steps[0][0] < self._position + count:
            offset, room_at, device, move = self._steps[0]
            if offset > self._position:
                return offset - self._position
            if not self._has_come(room_at):
                return 0
            self._steps.popleft()
            port = self._first_ports[device]
            for command in switches.gpio_commands(self._array, device, move, self._start):
                self.tag(port, self.nitems_written(port), "tx_command", command)
        return count

    def _has_come(self, tick: int) -> bool:
        """Sleeps a little if not: a block that returns nothing is called again at once."""
        wait_s = (tick - (self._now() or 0)) / self._rate
        if wait_s > 0:
            time.sleep(min(wait_s, 0.02))
        return wait_s <= 0

    def _discard(self, inputs: Streams, count: int) -> None:
        if not self._warned and any(samples[:count:61].any() for samples in inputs):
            self._warned = True
            self.log.error(
                "samples between soundings are being discarded. To send payload through "
                "usrp_array, use sounding_inserter with a period, no triggers and no length tag"
            )
        self.consume_each(count)
