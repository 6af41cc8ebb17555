# SPDX-License-Identifier: GPL-3.0-or-later
"""How far the radios' clocks are apart, and what delay they all share."""

from dataclasses import dataclass

import numpy as np

from arraycal.estimation.clocks import Offsets, clock_offsets
from arraycal.survey.links import Links
from arraycal.survey.readings import Readings


@dataclass(frozen=True, eq=False)
class Clocks:
    """The timing of a rack.

    Attributes:
        fast_hz, late: of each antenna's clock against the reference's, in hertz and samples, (M,).
        loop_delay: the median over the links, in samples.
    """

    fast_hz: np.ndarray
    late: np.ndarray
    loop_delay: float


def compare_clocks(readings: Readings, links: Links, reference: int) -> Clocks:
    """A clock's error shows with opposite signs in the two directions: v[p, q] = e[q] - e[p]."""
    p, q = links.tree.T

    def errors(seen: np.ndarray) -> np.ndarray:
        steps = Offsets((seen - seen.T)[p, q] / 2, np.zeros(len(p)))
        return clock_offsets(len(seen), links.tree, steps, reference).hertz

    loop_delay = float(np.median(((readings.delay + readings.delay.T) / 2)[links.used]))
    return Clocks(errors(readings.offset_hz), errors(readings.delay), loop_delay)
