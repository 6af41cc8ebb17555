# SPDX-License-Identifier: GPL-3.0-or-later
"""Holding soundings back until the transmitter has reported on their bursts."""

import itertools
from collections import deque

from arraycal.capture import events
from arraycal.capture.events import Dropped, Mark, Sounding
from arraycal.core import catalogue
from arraycal.core.findings import found
from arraycal.sounding.schedule import Schedule

_MOST_HELD = 256


class AckQueue:
    """A notice of a late burst or an underflow can arrive long after the capture that it spoils."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._held: deque[tuple[Sounding | Dropped, bool]] = deque()
        self._faults: deque[Mark] = deque(maxlen=1 << 20)
        self._clear = -1
        self.settled: int | None = None
        """When the latest change of the radios had settled."""
        self.enabled = False

    def add(self, outcome: Sounding | Dropped, only_if_explained: bool = False) -> None:
        self._held.append((outcome, only_if_explained))

    def note(self, mark: Mark) -> None:
        if mark.kind == events.CLEAR:
            self._clear = mark.tick
        elif mark.kind == events.CHANGED:
            self.settled = mark.tick
        else:
            self._faults.append(mark)

    def release(self) -> list[Sounding | Dropped]:
        """The outcomes that no further notice can change, in order."""
        schedule = self._schedule
        released: list[Sounding | Dropped] = []
        while self._held:
            outcome, only_if_explained = self._held[0]
            sent = outcome.start - schedule.sounding.max_delay - 2 * schedule.prefix
            waiting = self.enabled and self._clear < sent + schedule.heard_by
            if waiting and len(self._held) <= _MOST_HELD:
                break
            self._held.popleft()
            while self._faults and self._faults[0].tick < sent:
                self._faults.popleft()
            # Channels report in no common order, but never far out of it.
            soon = itertools.islice(self._faults, 256)
            kinds = [mark.kind for mark in soon if 0 <= mark.tick - sent < schedule.period]
            if self.settled is not None and sent < self.settled:
                released.append(Dropped(outcome.start, found(catalogue.RADIOS_CHANGED)))
            elif kinds:
                released.append(Dropped(outcome.start, found(catalogue.KINDS[kinds[0]])))
            elif not only_if_explained:
                released.append(outcome)
        return released
