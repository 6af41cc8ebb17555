# SPDX-License-Identifier: GPL-3.0-or-later
"""Cutting each channel's stream into timed bursts, so that it listens whenever it is silent."""

import time
from collections import deque
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pmt
from gnuradio.arraycal import _native
from gnuradio.arraycal.radio.device_clock import LEAST_LEAD_S, MOST_LEAD_S
from gnuradio.arraycal.radio.timing_block import TimingBlock
from gnuradio.arraycal.support import tags
from gnuradio.arraycal.support.base import WORK_CALLED_PRODUCE, Streams, available

from arraycal.sounding.schedule import Schedule

_FOLLOWING_LEAD_S = 0.02
"""A period follows the payload of the last one at once, for as long as the host keeps up."""
_PIPE_STEP = 2048
"""Half of what a B210's channel holds, so a step never waits for room until its time has come."""


class _Burst(NamedTuple):
    """Samples `first` to before `end` of a period."""

    first: int
    end: int


class half_duplex_timer(TimingBlock):
    """Each output goes to a sink of its own. A burst's length must be known as it starts, so the
    block takes in a whole period before it sends any of it.

    Args:
        mixer_hz: the frequency of each port's digital mixer, which restarts at every burst.
        pipes: groups of ports whose samples reach their radio through one queue. Those are handed
            over in order of time, since a packet that comes too early holds up all behind it.
    """

    def __init__(
        self, schedule: Schedule, mixer_hz: Sequence[float], pipes: Sequence[Sequence[int]]
    ) -> None:
        assert schedule.burst is not None
        ports = len(mixer_hz)
        super().__init__(schedule, ports)
        self._shape, self._mixer_hz = schedule.burst, mixer_hz
        self._mates = {port: set(pipe) - {port} for pipe in pipes for port in pipe}
        self._samples = np.zeros((ports, schedule.period + self._shape.tail), np.complex64)
        self._bursts: list[deque[_Burst]] = [deque() for _ in range(ports)]
        self._taken = self._wanted = self._position = 0
        self._has_payload = self._follows_payload = False

    def on_start(self) -> None:
        self._warned |= self._has_payload
        self._bursts = [deque() for _ in self._bursts]
        self._taken = self._wanted = 0
        self._has_begun = self._has_payload = False

    def general_work(self, inputs: Streams, outputs: Streams) -> int:
        if not self._wanted and not self._find_sounding(inputs):
            return 0
        if self._taken < self._wanted:
            self._take(inputs)
            return 0
        if any(self._bursts):
            if self._has_begun or self._begin():
                self._send(outputs)
            return WORK_CALLED_PRODUCE
        self.consume_each(1)
        self._wanted, self._has_begun = 0, False
        return 0

    def _find_sounding(self, inputs: Streams) -> bool:
        if (arrived := self._skip_to_sounding(inputs)) is None:
            return False
        self._follows_payload, self._has_payload = self._has_payload, arrived.has_payload
        self._taken = 0
        self._wanted = self._period if arrived.has_payload else min(arrived.length, self._period)
        return True

    def _take(self, inputs: Streams) -> None:
        count = min(available(inputs), self._wanted - self._taken)
        for kept, given in zip(self._samples, inputs, strict=True):
            kept[self._taken : self._taken + count] = given[:count]
        self._taken += count
        is_whole = self._taken == self._wanted
        # The last sample stays until all is sent: a block with nothing left to read is ended.
        self.consume_each(count - is_whole)
        if is_whole:
            self._samples[:, self._taken : self._taken + self._shape.tail] = 0
            for bursts, own in zip(self._bursts, self._samples, strict=True):
                bursts.extend(
                    _Burst(*ends) for ends in self._shape.around(own[: self._taken]).tolist()
                )
            self._position = 0

    def _begin(self) -> bool:
        """Places the period in time. Returns False until it is near."""
        if (now := self._clock.now()) is None:
            time.sleep(0.005)
            return False
        lead_s = _FOLLOWING_LEAD_S if self._follows_payload else LEAST_LEAD_S
        start = max(self._start + self._period, self._next_period(now + int(lead_s * self._rate)))
        if self._clock.has_come(start - int(MOST_LEAD_S * self._rate)):
            self._start, self._has_begun = start, True
        return self._has_begun

    def _send(self, outputs: Streams) -> None:
        """All that lies in the next stretch of time, which holds at most one burst of a port."""
        waiting = {port: bursts[0] for port, bursts in enumerate(self._bursts) if bursts}
        first = max(self._position, min(burst.first for burst in waiting.values()))
        step = min(available(outputs), _PIPE_STEP if self._mates else self._period)
        end = min(first + step, *(burst.end for burst in waiting.values()))
        due = {port: burst for port, burst in waiting.items() if burst.first < end}
        mates = {mate for port in due for mate in self._mates.get(port, ())}
        if any(_native.unread_items(self.gateway, mate) for mate in mates):
            time.sleep(1e-4)
            return
        for port, burst in due.items():
            if burst.first >= first:
                self._open(port, burst)
            own = self._samples[port, max(first, burst.first) : end]
            outputs[port][: len(own)] = own
            self.produce(port, len(own))
            if burst.end == end:
                self._bursts[port].popleft()
        self._position = end

    def _open(self, port: int, burst: _Burst) -> None:
        tick = self._start + burst.first
        at = self.nitems_written(port)
        self.tag(port, at, "tx_time", tags.time_tag(tick, self._rate))
        self.tag(port, at, tags.BURST_LENGTH, pmt.from_long(burst.end - burst.first))
        # A mixer at f that restarts at time t lags one that ran on by exp(-2j pi f t).
        turns = Fraction(self._mixer_hz[port]) * tags.exact_seconds(tick, self._rate) % 1
        self._samples[port, burst.first : burst.end] *= np.exp(2j * np.pi * float(turns))
