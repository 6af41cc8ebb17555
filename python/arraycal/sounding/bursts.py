# SPDX-License-Identifier: GPL-3.0-or-later
"""When a half-duplex channel holds its port: around whatever it has to send, and at no other time.

| lead: zeros, while the amplifier settles | signal | tail: zeros, until it has left | gap |
"""

from dataclasses import dataclass

import numpy as np

GRID = 16
"""Bursts start on multiples of this, which keeps them on the X410's grid of four clock ticks."""


@dataclass(frozen=True)
class BurstShape:
    """In samples, each a multiple of `GRID`. `gap` is the least pause between two bursts."""

    lead: int
    tail: int
    gap: int

    def around(self, samples: np.ndarray, offset: int = 0) -> np.ndarray:
        """The first and the end of each burst that carries one channel's `samples`, shape (n, 2).

        They begin `offset` samples into the period. A silence that is too short to turn round in
        stays within its burst.
        """
        is_sent = np.concatenate([[False], samples != 0, [False]])
        edges = np.flatnonzero(is_sent[1:] != is_sent[:-1]) + offset
        first = np.maximum((edges[::2] - self.lead) // GRID * GRID, 0)
        end = edges[1::2] + self.tail
        is_apart = first[1:] >= end[:-1] + self.gap
        opens = np.append(True, is_apart)
        closes = np.append(is_apart, True)
        return np.column_stack([first[opens[: len(first)]], end[closes[: len(end)]]])


def on_grid(samples: float) -> int:
    return -(-round(samples) // GRID) * GRID
