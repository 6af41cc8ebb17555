# SPDX-License-Identifier: GPL-3.0-or-later
"""What a board's channels leak into each other, as an error of the links.

y[p, q] gains a share of y[p', q] for each receiver p' on p's board, and of y[p, q'] for each
transmitter q' on q's. If p and q are on one board, those include the two own leakages, which are
far stronger than any line, and the two directions gain different shares. In half duplex a
board-mate hears a transmitter inside the board, though less than that channel's own receiver does.
"""

import numpy as np

from arraycal.core import catalogue, thresholds
from arraycal.core.findings import Finding, found
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.diagnosis.cabling import row_power
from arraycal.diagnosis.levels import to_db
from arraycal.estimation.chain_graph import link_rows
from arraycal.support.memo import remembered


class Crosstalk:
    """A bound on it, from the levels of one measurement.

    Attributes:
        variance: of log y, for each direction of each link, shape (L, 2).
    """

    def __init__(
        self,
        wiring: Wiring,
        measurement: Measurement,
        boards: np.ndarray,
        isolation_db: float,
        is_half_duplex: bool,
    ) -> None:
        self._kind = catalogue.MATE_LEAKAGE if is_half_duplex else catalogue.CROSSTALK
        self._ends, self._boards = wiring.ends, boards
        rx = measurement.rx
        tx = measurement.tx
        power = row_power(measurement)
        row = link_rows(wiring, measurement)

        def of_the_others(group: np.ndarray) -> np.ndarray:
            group = _numbered(group)
            return np.maximum(np.bincount(group, power)[group] - power, 0)

        beside = of_the_others(boards[rx] * wiring.antennas + tx)
        beside += of_the_others(boards[tx] * wiring.antennas + rx)
        crossing = beside * 10 ** (-abs(isolation_db) / 10)
        if is_half_duplex:
            own_leakage = np.bincount(tx, power * (rx == tx), wiring.antennas)
            inside = own_leakage[tx] * (boards[rx] == boards[tx])
            crossing += inside * 10 ** (-thresholds.MATE_LEAKAGE_DB / 10)
        # A loopback holds its antenna's own leakage, which is taken to be like the others'.
        is_wired = np.bincount(row[row >= 0], minlength=len(rx)) > 0
        is_loopback = is_wired & (rx == tx)
        if is_loopback.any() and (others := (rx == tx) & ~is_loopback).any():
            crossing[is_loopback] += np.median(power[others])
            beside[is_loopback] = np.median(power[others])
        is_heard = (row >= 0) & (power[row] > 0)
        own = np.where(is_heard, power[row], np.inf)
        self.variance = np.minimum(crossing[row] / own, 1)
        self._leakage_db = to_db((beside[row] / own).max(axis=1) / 2)

    def findings(self, matters: np.ndarray, used: np.ndarray, least: float) -> list[Finding]:
        """For links within a board of over `least` variance, at antennas where that `matters`."""
        p, q = self._ends.T
        phase_var = self.variance.sum(axis=1) / 2
        within_board = self._boards[p] == self._boards[q]
        named = used & within_board & (phase_var > least) & (matters[p] | matters[q])
        return [
            found(
                catalogue.LEAKY_LOOPBACK if p[k] == q[k] else self._kind,
                np.unique(self._ends[k]),
                link=self._ends[k].tolist(),
                leakage=abs(self._leakage_db[k] + 3) if p[k] == q[k] else self._leakage_db[k],
                degrees=np.degrees(np.sqrt(phase_var[k])),
            )
            for k in np.flatnonzero(named)
        ]


@remembered
def _numbered(labels: np.ndarray) -> np.ndarray:
    """From 0, with none left out."""
    return np.unique(labels, return_inverse=True)[1]
