# SPDX-License-Identifier: GPL-3.0-or-later
"""The host's idea of device time, for blocks that send timed bursts."""

import time
from typing import Any

from gnuradio.arraycal.support import pdu

from arraycal.description.array import ArrayDescription
from arraycal.description.radio import traits_of
from arraycal.support import checks

LEAST_LEAD_S, MOST_LEAD_S = 0.1, 0.2
"""How long before its time a sounding is handed to the radio."""
_RATE_ERROR = 1e-3


def furthest_ahead_s(array: ArrayDescription) -> float:
    """The longest before its time that any sample or switch move is handed to a radio."""
    lead_s = max(MOST_LEAD_S, traits_of(array.radio).most_queued_s)
    return lead_s + array.schedule.length / array.schedule.rate


class DeviceClock:
    """Times are in ticks, which count samples."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._reading: tuple[int, float] | None = None

    def note(self, message: Any) -> bool:
        """Takes a `clock` message. Returns whether device time has been set back.

        Each reading is late by some buffering, so the one that puts time furthest is best.
        """
        tick = checks.whole("a `clock` message", pdu.from_pmt(message))
        expected = self.now()
        is_set_back = expected is not None and expected - tick > 2 * self._rate
        if expected is None or tick >= expected or is_set_back:
            self._reading = (tick, time.monotonic())
        return is_set_back

    def now(self) -> int | None:
        """None until the first message."""
        if self._reading is None:
            return None
        tick, at = self._reading
        return tick + int((time.monotonic() - at) * self._rate * (1 - _RATE_ERROR))

    def has_come(self, tick: int) -> bool:
        """Sleeps a little if not: a block that returns nothing is called again at once."""
        wait_s = (tick - (self.now() or 0)) / self._rate
        if wait_s > 0:
            time.sleep(min(wait_s, 0.02))
        return wait_s <= 0
