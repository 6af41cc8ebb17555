# SPDX-License-Identifier: GPL-3.0-or-later
"""How strong each direction of each link is, against the noise."""

import numpy as np
from scipy import special

from arraycal.core import thresholds
from arraycal.core.gains import DB_PER_NEPER
from arraycal.diagnosis.outliers import quantile
from arraycal.errors import ArraycalError
from arraycal.estimation.chain_graph import ChainGraph


class Levels:
    """Arrays have the shape (L, 2), and are means over frequency.

    Attributes:
        measured: the directions that have a value.
        power, snr: of y, with its noise. The SNR is very large where the noise is not known.
        level_db: of the signal alone.
        silent: the directions that hold noise alone, or nothing.
        link_snr_db: of each link's weaker direction, shape (L,); NaN if unknown.
    """

    def __init__(self, links: ChainGraph) -> None:
        self.measured = links.present
        seen = ~np.isnan(links.power)
        self.bins = np.maximum(seen.sum(axis=2), 1) if links.bins > 1 else np.ones(seen.shape[:2])
        self.power = self._mean(links.power)
        if not self.measured.any():
            raise ArraycalError("no link of the wiring was measured: all its entries are NaN")
        if not self.power.any():
            raise ArraycalError(
                "every measured value is zero: no signal reached any receiver. Check that the "
                "transmitters run and that the lines are connected"
            )
        least = 1e-16 * self.power.max()
        if links.noise_known:
            noise = np.maximum(self._mean(links.noise * seen), least)
            self.snr = self._mean(links.power / links.noise)
            self.silent = self._below_the_noise()
            weaker = np.minimum(*np.where(self.measured, self.snr, np.inf).T)
            self.link_snr_db = np.where(np.isfinite(weaker), to_db(weaker), np.nan)
        else:
            noise = np.full(self.power.shape, least)
            self.snr = self.power / least
            self.silent = self.measured & (self.snr <= 100)
            self.link_snr_db = np.full(len(seen), np.nan)
        # Over many bins, the mean power of the noise is known well enough to be taken off.
        signal = self.power - noise * (1 - 1 / self.bins) if links.bins > 1 else self.power
        self.level_db = to_db(np.maximum(signal, noise / (100 * self.bins)))
        self._noise = noise

    @property
    def uncertainty(self) -> np.ndarray:
        """The standard deviation that noise gives the amplitude."""
        return np.sqrt(self._noise / (2 * np.sqrt(self.bins)))

    def is_noise(self, directions: np.ndarray) -> bool:
        """Whether noise alone could give these, taken together."""
        bins = self.bins[directions]
        chance = special.gammaincc(bins.sum(), (self.snr[directions] * bins).sum())
        return bool(chance > thresholds.NOISE_FALSE_ALARM or self.silent[directions].all())

    def _mean(self, values: np.ndarray) -> np.ndarray:
        """Over the frequencies that were measured."""
        values = np.fmax(values, 0)
        return values[..., 0] if values.shape[2] == 1 else values.sum(axis=2) / self.bins

    def _below_the_noise(self) -> np.ndarray:
        snr, bins = self.snr, self.bins
        chance = special.gammaincc((bins * self.measured).sum(), (snr * bins).sum())
        if chance > thresholds.NOISE_FALSE_ALARM:
            raise ArraycalError(
                "no link carries a signal above the stated noise. Check the transmit gain, the "
                "lines, and that noise_var is the variance of y"
            )
        if snr.min() > thresholds.DETECTED_SNR:
            return np.zeros(snr.shape, bool)
        # Where all links are noisy, one that noise has pulled down is no reason to give up.
        # Over many bins, noise alone stays close to 1 and is plain even beside weak links.
        typical_snr = quantile(snr[self.measured], thresholds.HEALTHY_QUANTILE)
        silent = self.measured & (snr < typical_snr / np.clip(30 / np.sqrt(bins), 3, 30) + 1e-9)
        if silent.any():
            detectable = special.gammainccinv(bins[silent], thresholds.NOISE_FALSE_ALARM)
            silent[silent] = snr[silent] < detectable / bins[silent]
        return silent


def to_db(power: np.ndarray) -> np.ndarray:
    return DB_PER_NEPER / 2 * np.log(np.maximum(power, 1e-300))
