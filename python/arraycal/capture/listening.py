# SPDX-License-Identifier: GPL-3.0-or-later
"""Which windows of which streams a receiver analyses."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from arraycal.sounding.schedule import Schedule

_BATCH_SAMPLES = 1 << 16
_CACHED_TONES = 1 << 24


@dataclass(frozen=True, eq=False)
class Batch:
    """Windows that are analysed together, in order of time, and the looks in them.

    A look is one send as one receiver hears it. Only coded access has several in a window.
    """

    port: np.ndarray
    offset: np.ndarray
    """Of each window, from the start of the sounding."""
    window: np.ndarray
    send: np.ndarray
    """Of each look."""
    schedule: Schedule
    keeps_matcher: bool

    @functools.cached_property
    def comb(self) -> np.ndarray:
        return np.asarray(self.schedule.comb(self.send))

    @property
    def matcher(self) -> np.ndarray:
        """Times each look's tones, this gives y at each tone. Shape (looks, K)."""
        return self._kept_matcher if self.keeps_matcher else self._matcher()

    @functools.cached_property
    def _kept_matcher(self) -> np.ndarray:
        return self._matcher()

    def _matcher(self) -> np.ndarray:
        schedule = self.schedule
        phasors = np.array([schedule.phasors(k) for k in self.send.tolist()], np.complex64)
        return phasors.conj() / np.float32(schedule.tone_amplitude * schedule.window)


class Listening:
    """The looks of the receivers `antennas`, in order of time.

    Attributes:
        rx, tx, send, port, offset, wired: of each look.
        pairs: (rx, tx) of the measurement's rows, sorted, shape (R, 2).
        looks: the one or two looks of each row, the earlier first, shape (R, 1 or 2).
    """

    def __init__(self, schedule: Schedule, antennas: Sequence[int]) -> None:
        self.schedule, self.antennas = schedule, np.array(antennas)
        port_of = {antenna: port for port, antenna in enumerate(antennas)}
        looks = []
        for k, send in enumerate(schedule.sends):
            heard = [rx for rx in send.receivers if rx in port_of]
            looks += [(send.slot, port_of[rx], k, send.tx, True) for rx in heard]
            if schedule.survey:
                busy = {schedule.sends[j].tx for j in schedule.sends_in(send.slot)}
                others = set(antennas) - busy - set(heard)
                looks += [(send.slot, port_of[rx], k, send.tx, False) for rx in others]
        slot, self.port, self.send, self.tx, wired = np.array(sorted(looks)).T
        self.rx, self.wired = self.antennas[self.port], wired.astype(bool)
        self.offset = np.asarray(schedule.window_start(slot))
        by_row = np.lexsort((slot, self.tx, self.rx))
        self.looks = by_row.reshape(-1, 2 if schedule.mirrored else 1)
        self.pairs = np.stack([self.rx, self.tx], axis=1)[self.looks[:, 0]]
        self.first = int(self.offset[0])
        self.end = int(self.offset[-1]) + schedule.window
        self.batches = self._batches()

    def _batches(self) -> list[Batch]:
        schedule = self.schedule
        opens = np.append(True, (np.diff(self.offset) != 0) | (np.diff(self.port) != 0))
        window, first_look = np.cumsum(opens) - 1, np.flatnonzero(opens)
        size = max(_BATCH_SAMPLES // schedule.window, 8)
        bounds = [*first_look[::size], len(window)]
        keeps = len(window) * len(schedule.tones) <= _CACHED_TONES
        return [
            Batch(
                self.port[low:high][opens[low:high]],
                self.offset[low:high][opens[low:high]],
                window[low:high] - window[low],
                self.send[low:high],
                schedule,
                keeps,
            )
            for low, high in itertools.pairwise(bounds)
        ]
