# SPDX-License-Identifier: GPL-3.0-or-later
"""What the survey sends: each antenna in turn, and then again at half the amplitude.

| antenna 0 | 1 | ... | M - 1 | M - 1, lower | ... | 0, lower | silence until the period ends |

There is no lead-in, so that the transients show.
"""

from typing import Protocol

import numpy as np

from arraycal.description.array import ArrayDescription
from arraycal.errors import ArraycalError
from arraycal.sounding.schedule import Schedule
from arraycal.support import checks

LOWER_DRIVE = 0.5
LONGEST_DELAY = 2048
_MOST_ANTENNAS = 64
_WINDOW_S = 0.008
"""Long enough for an amplifier to settle in."""
_SHORTEST_WINDOW, _LONGEST_WINDOW = 2048, 65536
_MOST_SAMPLES = 1 << 26


class Bench(Protocol):
    """Radios that send the probe over and over, starting at their lowest transmit gain."""

    tx_range_db: tuple[float, float]
    rx_range_db: tuple[float, float]

    def set_gains(self, tx_db: float, rx_db: float) -> None: ...

    def listen(self) -> np.ndarray:
        """The next period sent whole under those gains: shape (M, period), full scale at 1."""


def probe_for(array: ArrayDescription) -> ArrayDescription:
    """The same radios on one computer, sounding all pairs."""
    M = checks.whole("the number of antennas in a survey", array.antennas, 2, _MOST_ANTENNAS)
    if array.sounding.access == "switched":
        raise ArraycalError(
            "a survey cannot find lines behind switches, which it would have to know to move them"
        )
    wanted = min(_WINDOW_S * array.sounding.sample_rate, _MOST_SAMPLES / (4 * M**2))
    window = np.clip(2 ** round(np.log2(wanted)), _SHORTEST_WINDOW, _LONGEST_WINDOW)
    defaults = dict.fromkeys(
        ("access", "bins", "guard", "mirrored", "period", "prefix", "survey", "triggered")
    )
    return array.replace(
        wiring="all_pairs",
        network=None,
        radio={"tx_gain_db": None},
        sounding=defaults | {"length": int(window), "lead_in": 0, "max_delay": LONGEST_DELAY},
    )


def envelope(schedule: Schedule) -> np.ndarray:
    """What the probe's samples are multiplied by, over one period."""
    middle = schedule.lead_in + schedule.slots // 2 * schedule.slot_length
    return np.where(np.arange(schedule.period) < middle, 1.0, LOWER_DRIVE)


def silence_in(period: np.ndarray, schedule: Schedule) -> np.ndarray:
    """The samples in which nothing is sent, without their DC offset."""
    silence = period[:, schedule.length :]
    return silence - silence.mean(axis=1, keepdims=True)
