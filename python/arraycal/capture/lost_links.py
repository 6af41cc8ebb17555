# SPDX-License-Identifier: GPL-3.0-or-later
"""Looking further for links that are not where they should be, before their cables are blamed.

A radio on another clock, or a stream that started at another time, leaves a link's windows as
empty as a cut cable does. So a sounding that has lost an antenna is held for one more period, in
which its links are searched for at any delay and frequency.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from arraycal.capture.assembly import Assembled
from arraycal.capture.receive_plan import ReceivePlan
from arraycal.capture.sample_buffer import SampleBuffer
from arraycal.capture.search import Arrival, Stretch
from arraycal.core import catalogue, graph, thresholds
from arraycal.core.findings import Finding, edge_names, found, hertz_in_words
from arraycal.estimation.clocks import Offsets, clock_offsets
from arraycal.sounding.correlator import around_zero

_MOST_SAMPLES = 1 << 24
_MOST_LINKS = 32
_TRUSTED_FOR = 100
"""A verdict is reused for this many soundings, and then the same loss is searched for again."""


class LostLinkSearch(Stretch):
    """One period of the streams on which some lost links should arrive, and what it shows.

    Args:
        lost: the rows of the plan that were lost.
        start: of any sounding, if that is known.
        first: the position from which samples are taken.
    """

    def __init__(self, plan: ReceivePlan, lost: np.ndarray, start: int | None, first: int) -> None:
        self._plan, self._start, schedule = plan, start, plan.schedule
        self._group = groups_without(plan, lost)
        span = min(schedule.period + schedule.window, _MOST_SAMPLES // 4)
        self._rows = self._bridges(lost, min(_MOST_SAMPLES // (2 * span), _MOST_LINKS))
        # A link that was not lost shows whether all streams have moved together since.
        self._witness = np.flatnonzero(plan.wired_rows & ~lost)[:1].tolist()
        ports = set(plan.port[plan.receptions[self._rows + self._witness, 0]].tolist())
        if start is not None and span < schedule.period:  # around the next sounding
            first = max(first, start + schedule.period - span // 2)
        super().__init__(plan, ports, first, span)

    def verdict(self) -> Finding | None:
        arrivals = {row: arrival for row in self._rows if (arrival := self.find(row))}
        if not arrivals:
            return None
        return self._frequency_offset(arrivals) or self._misalignment(arrivals)

    def _bridges(self, lost: np.ndarray, most: int) -> list[int]:
        """The rows to search for: those of the fewest lost links that would join all groups."""
        group = self._group.copy()
        pairs = self._plan.pairs
        links: list[set[int]] = []
        for p, q in pairs[lost].tolist():
            if group[p] != group[q] and len(links) < most:
                group[group == group[q]] = group[p]
                links.append({p, q})
        return [row for row in np.flatnonzero(lost).tolist() if set(pairs[row].tolist()) in links]

    def _frequency_offset(self, arrivals: dict[int, Arrival]) -> Finding | None:
        """y[p, q] turns at f[q] - f[p]. If both directions turn alike, it is the tuning."""
        schedule = self._plan.schedule
        least = thresholds.LOST_TO_OFFSET / schedule.window
        pairs = self._plan.pairs
        cycles = {tuple(pairs[row].tolist()): each.cycles for row, each in arrivals.items()}
        if max(map(abs, cycles.values())) < least:
            return None
        links = [(p, q) for p, q in cycles if p < q or (q, p) not in cycles]
        steps = np.array([cycles[p, q] - cycles.get((q, p), -cycles[p, q]) for p, q in links]) / 2
        exact = Offsets(steps * schedule.rate, np.zeros(len(links)))
        group = self._group
        reference = group[schedule.wiring.reference]
        clocks = clock_offsets(len(group), group[np.array(links)], exact, reference)
        by_antenna = Offsets(clocks.hertz[group], clocks.variance[group])
        if findings := by_antenna.finding(least * schedule.rate / 2):
            return findings[0]
        hertz = hertz_in_words(np.array(list(cycles.values())) * schedule.rate)
        return found(catalogue.TUNED_APART, self._cut_off(), hertz=hertz)

    def _misalignment(self, arrivals: dict[int, Arrival]) -> Finding | None:
        schedule = self._plan.schedule
        starts = np.array([each.position for each in arrivals.values()])
        common = starts[0] if self._start is None else self._start
        if self._witness and (witness := self.find(self._witness[0])):
            common = witness.position
        late = around_zero(starts - common, schedule.period)
        if not (apart := abs(late) > schedule.prefix).any():
            return None
        rx, tx = self._plan.pairs[np.array(list(arrivals))[apart]].T
        words = {"samples": abs(late).max(), "names": edge_names(rx, tx, 4)}
        return found(catalogue.MISALIGNED, self._cut_off(), prefix=schedule.prefix, **words)

    def _cut_off(self) -> np.ndarray:
        return np.flatnonzero(self._group != np.bincount(self._group).argmax())


def groups_without(plan: ReceivePlan, lost: np.ndarray) -> np.ndarray:
    """A label for each antenna, equal where links that are not lost join two."""
    wiring = plan.schedule.wiring
    key = np.array([wiring.antennas, 1])
    is_lost = np.isin(np.sort(wiring.ends) @ key, np.sort(plan.pairs[lost]) @ key)
    return graph.components(wiring.antennas, wiring.ends[~is_lost])


class LostLinkQueue:
    """Keeps soundings in order while one of them waits for its search."""

    def __init__(self, plan: ReceivePlan) -> None:
        self._plan = plan
        self._can_search = not plan.schedule.sounding.triggered
        self._waiting: deque[Assembled] = deque()
        self._search: LostLinkSearch | None = None
        self._verdict: Finding | None = None
        self._searched, self._uses_left = b"", 0

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting)

    def add(self, assembled: Assembled) -> None:
        self._waiting.append(assembled)

    def release(self, samples: SampleBuffer, at_end: bool = False) -> list[Assembled]:
        """The soundings that need wait no longer. Call it before `samples` forgets any."""
        released = []
        while self._waiting:
            assembled = self._waiting[0]
            measured, lost = assembled.measured, assembled.lost
            if self._can_search and measured is not None and lost is not None and lost.any():
                groups = groups_without(self._plan, lost)
                if groups.any():
                    if not self._has_searched(groups, lost, measured.start, samples, at_end):
                        break
                    if self._verdict is not None:
                        assembled = Assembled(replace(measured, findings=(self._verdict,)))
            self._waiting.popleft()
            released.append(assembled)
        return released

    def _has_searched(
        self, groups: np.ndarray, lost: np.ndarray, start: int, samples: SampleBuffer, at_end: bool
    ) -> bool:
        if self._search is None and (groups.tobytes() != self._searched or self._uses_left <= 0):
            first = max(start + self._plan.end, samples.first_held)
            self._search = LostLinkSearch(self._plan, lost, start, first)
        if self._search is not None:
            if not self._search.pull(samples) and not at_end:
                return False
            verdict = self._search.verdict()
            self._search = None
            is_same_loss = groups.tobytes() == self._searched
            self._verdict = verdict or (self._verdict if at_end and is_same_loss else None)
            self._searched = groups.tobytes()
            self._uses_left = _TRUSTED_FOR
        self._uses_left -= 1
        return True
