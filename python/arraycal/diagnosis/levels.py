# SPDX-License-Identifier: GPL-3.0-or-later
"""How strong each direction of each link is, against the noise and against the others."""

import numpy as np
from scipy import special

from arraycal.core import thresholds
from arraycal.core.gains import DB_PER_NEPER
from arraycal.diagnosis.outliers import HealthyLevels, quantile
from arraycal.errors import ArraycalError
from arraycal.estimation.chain_graph import ChainGraph


class Levels:
    """Arrays have shape (L, 2), and are means over frequency.

    Attributes:
        silent: the directions that hold noise alone, or nothing.
        deficit_db: how far each is below the healthy ones. If levels cannot be compared, it is
            infinite for the silent and 0 for the rest.
        comparable: whether they can: the lines are alike, or their h is stated.
        threshold_db, certain_db: a deficit above the first is a fault; above the second, beyond
            doubt.
    """

    def __init__(self, links: ChainGraph, gain_spread_db: float) -> None:
        self.measured = links.present
        seen = ~np.isnan(links.power)
        self._bins = np.maximum(seen.sum(axis=2), 1)
        self.power, self.snr = self._mean(links.power), self._mean(links.power / links.noise)
        if not self.measured.any():
            raise ArraycalError("no link of the wiring was measured: all its entries are NaN")
        if not self.power.any():
            raise ArraycalError(
                "every measured value is zero: no signal reached any receiver. Check that the "
                "transmitters run and that the lines are connected"
            )
        if links.noise_known:
            typical_snr = quantile(self.snr[self.measured], thresholds.HEALTHY_QUANTILE)
            self.silent = self._below_the_noise(typical_snr)
            level_db = _db(self.power + self._mean(links.noise * seen))
            weaker = np.minimum(*np.where(self.measured, self.snr, np.inf).T)
            self.link_snr_db = np.where(np.isfinite(weaker), _db(weaker), np.nan)
        else:
            typical_snr, level_db = np.inf, _db(self.power)
            self.silent = self.measured & (self.power <= 1e-14 * self.power.max())
            self.link_snr_db = np.full(len(seen), np.nan)

        self.comparable = False
        self.deficit_db = np.where(self.silent, np.inf, 0.0)
        self.threshold_db, self.certain_db = thresholds.LEAST_FAULT_DB, np.inf
        if (
            typical_snr > thresholds.COMPARABLE_SNR
            and 2 * gain_spread_db**2 < thresholds.ALIKE_DB**2
        ):
            self._compare(links, level_db)

    def is_one_way(self, link: int) -> bool:
        """Of a low link: whether its other direction is normal."""
        return bool((self.measured[link] & (self.deficit_db[link] < self.threshold_db / 2)).any())

    def _mean(self, values: np.ndarray) -> np.ndarray:
        """Over the frequencies that were measured."""
        values = np.fmax(values, 0)
        return values[..., 0] if values.shape[2] == 1 else values.sum(axis=2) / self._bins

    def _below_the_noise(self, typical_snr: float) -> np.ndarray:
        snr, bins = self.snr, self._bins
        if (
            special.gammaincc((bins * self.measured).sum(), (snr * bins).sum())
            > thresholds.NOISE_FALSE_ALARM
        ):
            raise ArraycalError(
                "no link carries a signal above the stated noise. Check the transmit gain, the "
                "lines, and that noise_var is the variance of y"
            )
        # Where all links are noisy, one that noise has pulled down is no reason to give up.
        # Over many bins, noise alone stays close to 1 and is plain even beside weak links.
        silent = self.measured & (snr < typical_snr / np.clip(30 / np.sqrt(bins), 3, 30) + 1e-9)
        if silent.any():
            detectable = (
                special.gammainccinv(bins[silent], thresholds.NOISE_FALSE_ALARM) / bins[silent]
            )
            silent[silent] = snr[silent] < detectable
        return silent

    def _compare(self, links: ChainGraph, level_db: np.ndarray) -> None:
        compared, stated = self.measured, links.h is not None and not np.isnan(links.h).any()
        if links.h is not None and stated:
            power = links.h.real**2 + links.h.imag**2
            level_db = level_db - _db(power.mean(axis=1)[:, None] if power.shape[1] > 1 else power)
        else:  # a loopback of unknown h need not be like the lines
            compared = compared & (links.ends[:, :1] != links.ends[:, 1:])
        alive = level_db[compared & ~self.silent]
        if len(alive) < 4:
            return
        healthy = HealthyLevels.of(alive, thresholds.HEALTHY_QUANTILE)
        self.comparable = (
            healthy.spread_db < thresholds.ALIKE_DB
            and healthy.count >= max(3 if stated else 6, len(alive) / 3)
            and alive.max() - healthy.centre_db < healthy.threshold_db
        )
        if self.comparable:
            self.deficit_db = (healthy.centre_db - level_db) * compared
            np.maximum(
                self.deficit_db, 2 * thresholds.LEAST_FAULT_DB, self.deficit_db, where=self.silent
            )
            self.threshold_db = healthy.threshold_db
            self.certain_db = max(11, 6 * healthy.spread_db)


def _db(power: np.ndarray) -> np.ndarray:
    return DB_PER_NEPER / 2 * np.log(np.maximum(power, 1e-300))
