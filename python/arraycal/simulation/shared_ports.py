# SPDX-License-Identifier: GPL-3.0-or-later
"""The switches of a simulated half-duplex array, which give each port to one of its two chains."""

from typing import NamedTuple

import numpy as np

from arraycal.sounding.schedule import Schedule


class PortStates(NamedTuple):
    """For each antenna and sample, shape (M, n). Times are in samples, and infinite if long ago."""

    is_sending: np.ndarray
    since_start: np.ndarray
    since_end: np.ndarray


class SharedPorts:
    """A sounding's bursts have their leads and tails. Payload holds a port where it is not zero."""

    def __init__(self, schedule: Schedule) -> None:
        assert schedule.burst is not None
        sounding = np.empty((schedule.wiring.antennas, schedule.length), np.complex64)
        schedule.render(0, dict(enumerate(sounding)))
        self._edges = [np.append(-np.inf, schedule.burst.around(own)) for own in sounding]

    def states(self, x: np.ndarray, within: np.ndarray) -> PortStates:
        """`within` is the place of each sample of `x` in its period."""
        edge = np.array([np.searchsorted(edges, within, "right") - 1 for edges in self._edges])
        since = within - np.array([edges[k] for edges, k in zip(self._edges, edge, strict=True)])
        in_burst = edge % 2 == 1
        return PortStates(
            in_burst | (x != 0),
            np.where(in_burst, since, np.inf),
            np.where(in_burst, np.inf, since),
        )
