# SPDX-License-Identifier: GPL-3.0-or-later
"""How far the radios' clocks are apart, and what delay they all share."""

from dataclasses import dataclass

import numpy as np

from arraycal.core import graph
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
    forest = graph.spanning_forest(len(links.used), links.tree, np.array([reference]))

    def errors(seen: np.ndarray) -> np.ndarray:
        step = (seen - seen.T)[forest.parent, forest.child] / 2
        return graph.along_paths(forest, step)

    loop_delay = float(np.median(((readings.delay + readings.delay.T) / 2)[links.used]))
    return Clocks(errors(readings.offset_hz), errors(readings.delay), loop_delay)
