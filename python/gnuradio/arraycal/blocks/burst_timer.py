# SPDX-License-Identifier: GPL-3.0-or-later
"""The block that makes each sounding one timed burst."""

from collections import deque
from typing import NamedTuple

import pmt
from gnuradio.arraycal.radio import switches
from gnuradio.arraycal.radio.timing_block import TimingBlock
from gnuradio.arraycal.support import tags
from gnuradio.arraycal.support.base import Streams, available

from arraycal.description.array import ArrayLike, load_array
from arraycal.errors import ArraycalError


class _Piece(NamedTuple):
    """Samples `first` to before `end` of a period, which are to be sent."""

    first: int
    end: int
    burst: int
    """The length of the burst that starts with them; 0 if they go on with the last."""


class burst_timer(TimingBlock):
    """Goes before a UHD sink whose length tag is `packet_len`, and is told the time on `clock`.

    Bursts start at whole multiples of the period in device time, so all hosts agree on them.
    What lies between soundings is not sent, unless `sounding_inserter` marks it as payload.
    A radio needs a pause between bursts. With payload it lies in the sounding's silent tail: each
    burst then holds the payload and the next sounding, and no payload sample is lost.
    Payload is handed over `radio.latency` before its time.

    Args:
        array: an array description, or anything that `load_array` takes.
        host: the host whose antennas this block serves; by default it serves all.
        first_ports: for each device of the description that has a sink of its own, the port
            that goes to that sink's input 0. By default there is one sink, for device 0.
    """

    def __init__(
        self, array: ArrayLike, host: str = "", first_ports: dict[int, int] | None = None
    ) -> None:
        array = load_array(array)
        if array.schedule.burst is not None:
            raise ArraycalError(
                "burst_timer feeds one sink with all channels, none of which could then listen. "
                "In half duplex use usrp_array, which gives each channel a sink of its own"
            )
        super().__init__(array, len(array.host(host).antennas), array.schedule.tail + 1)
        self._array = array
        self._first_ports = first_ports or {0: 0}
        self._moves = {device: switches.moves_of(array, device) for device in self._first_ports}
        self._steps: deque[tuple[int, int, int, switches.Move]] = deque()
        self._pieces: deque[_Piece] = deque()
        self._position = 0
        self._has_begun = self._burst_is_open = False

    def on_start(self) -> None:
        """The sink has ended any burst that a stop cut short."""
        super().on_start()
        self._pieces.clear()
        self._has_begun = self._burst_is_open = False

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """A burst of payload must not begin with nothing but the tail of its sounding."""
        awaits_payload = self._pieces and self._pieces[0].first > 0 and not self._has_begun
        return [self._length - self._position + 1 if awaits_payload else 1] * ninputs

    def general_work(self, inputs: Streams, outputs: Streams) -> int:
        if not self._pieces and not self._find_sounding(inputs):
            return 0
        piece = self._pieces[0]
        if self._position < piece.first:
            self._advance(min(available(inputs), piece.first - self._position))
            return 0
        if not self._has_begun and not self._begin(piece):
            return 0
        count = min(available(inputs, outputs), piece.end - self._position)
        count = self._queue_moves(self._take_due(self._position, count))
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
        """At a sounding, it plans the pieces of that period."""
        if (arrived := self._skip_to_sounding(inputs)) is None:
            return False
        length, has_payload = arrived
        cut, gap = self._array.schedule.heard_by, self._array.schedule.burst_gap
        end = cut if has_payload or self._burst_is_open else min(length, self._period - gap)
        self._pieces.append(_Piece(0, end, 0 if self._burst_is_open else end))
        if has_payload:
            self._pieces.append(_Piece(cut + gap, self._period, self._period - gap))
        self._position, self._burst_is_open = 0, has_payload
        return True

    def _begin(self, piece: _Piece) -> bool:
        """Places the piece in time. Returns False until its burst is near."""
        if piece.first > 0:
            self._put_off_if_late(piece.first)
        elif self._place_period(goes_on=not piece.burst):
            self._plan_moves()
        else:
            return False
        if piece.burst:
            for port in self._first_ports.values():
                at = self.nitems_written(port)
                self.tag(port, at, "tx_time", tags.time_tag(self._start + piece.first, self._rate))
                self.tag(port, at, tags.BURST_LENGTH, pmt.from_long(piece.burst))
        self._has_begun = True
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
            if not self._clock.has_come(room_at):
                return 0
            self._steps.popleft()
            port = self._first_ports[device]
            for command in switches.gpio_commands(self._array, device, move, self._start):
                self.tag(port, self.nitems_written(port), "tx_command", command)
        return count
