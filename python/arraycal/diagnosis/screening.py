# SPDX-License-Identifier: GPL-3.0-or-later
"""Which links and chains can be trusted, judged by their levels."""

from dataclasses import replace

import numpy as np
from scipy import special

from arraycal.core import graph
from arraycal.core.findings import Finding
from arraycal.core.gains import DB_PER_NEPER
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.diagnosis import wording
from arraycal.diagnosis.levels import LEAST_FAULT_DB, Population, upper_quartile, weak_chains
from arraycal.diagnosis.unwired import unwired_signal
from arraycal.errors import ArraycalError
from arraycal.estimation.links import Links, link_rows
from arraycal.estimation.models import chain_ends
from arraycal.estimation.solver import Solution

UNUSABLE_DB = 20.0
"""A chain this much weaker than the others is muted rather than given so large a weight."""
_FALSE_ALARM = 1e-4
_ALIKE_DB = 3.0
"""Levels can be compared with each other if the healthy ones spread less than this."""


class Screening:
    """Sets faulty links aside. `links` is what remains, and `findings()` says why."""

    def __init__(
        self,
        wiring: Wiring,
        measurement: Measurement,
        links: Links,
        full: bool,
        gain_spread_db: float | None,
    ) -> None:
        self.wiring, self.links = wiring, links
        self._gain_spread_db = gain_spread_db or 0.0
        self._chain_ends = chain_ends(wiring.antennas, wiring.ends)
        self._findings: list[Finding] = []

        self._measured = links.present
        seen = ~np.isnan(links.y)
        bins = np.maximum(seen.sum(axis=2), 1)
        squares = np.where(seen, abs(links.y) ** 2, 0)
        power, noise = squares.sum(axis=2) / bins, (links.noise * seen).sum(axis=2) / bins
        self._snr = (squares / links.noise).sum(axis=2) / bins
        self._typical_snr = np.inf
        self._silent = self._find_silent(power, bins)
        weaker = np.minimum(*np.where(self._measured, self._snr, np.inf).T)
        self.snr_db = np.where(np.isfinite(weaker) & links.noise_known, _db(weaker), np.nan)

        self._deficit_db, self._population = self._find_deficits(power + noise * links.noise_known)
        self._threshold_db = self._population.threshold_db if self._population else LEAST_FAULT_DB
        self._certain_db = max(11, 6 * self._population.spread_db) if self._population else np.inf
        self._weak = weak_chains(
            wiring.antennas,
            self._chain_ends.reshape(-1, 2).compress(self._measured.ravel(), axis=0),
            self._deficit_db[self._measured],
            self._threshold_db,
        )
        typical = self._measured & ~self._silent
        self._findings += unwired_signal(wiring, measurement, power[typical])
        self._set_aside(self._silent | self._find_clipped(measurement))
        self._set_aside_low_links(full)
        self._mute({chain for chain, db in self._weak.items() if db >= UNUSABLE_DB})

    @property
    def deaf_antennas(self) -> np.ndarray:
        """Those whose receiver is beyond doubt far weaker than the others, shape (M,)."""
        M, deaf = self.wiring.antennas, np.zeros(self.wiring.antennas, bool)
        deaf[
            [chain - M for chain, db in self._weak.items() if chain >= M and db > self._certain_db]
        ] = True
        return deaf

    def reject(self, dropped: np.ndarray, findings: list[Finding]) -> bool:
        """Sets aside the links that loops contradict. Returns whether there were any."""
        self._findings += findings
        self._set_aside(dropped)
        return bool(dropped.any())

    def judge_chains(self, solution: Solution) -> bool:
        """Where lines differ, finds weak chains from |c|. Returns whether any had to be muted."""
        antennas = np.flatnonzero(solution.determined)
        if self._population is not None or len(antennas) < 3:
            return False
        c = solution.gains["c"]
        level = DB_PER_NEPER * np.log(abs(c.value[antennas])).mean(axis=1)
        error = DB_PER_NEPER * np.sqrt(np.nan_to_num(c.var[0, antennas]).mean(axis=1))
        population = Population.of(level, np.sort(level)[len(level) // 2])
        offset = level - population.centre_db
        scatter = 1.48 * np.median(abs(offset))
        threshold = max(population.threshold_db, 2.5 * scatter, 5.2 * self._gain_spread_db)
        unusable = set()
        for m, db, sigma in zip(antennas, offset, error, strict=True):
            if abs(db) > max(threshold, 3 * sigma + 3 * np.median(error)):
                chain = int(m + self.wiring.antennas * (db < 0))
                self._weak[chain] = abs(db)
                if abs(db) >= max(UNUSABLE_DB, 6 * scatter):
                    unusable.add(chain)
        self._mute(unusable)
        return bool(unusable)

    def findings(self) -> list[Finding]:
        ends, M = self.wiring.ends, self.wiring.antennas
        found = []
        for chain, db in sorted(self._weak.items()):
            own = (self._chain_ends == chain).any(axis=2) & self._measured
            silent = self._silent[own].all()
            found.append(wording.weak_chain(chain % M, chain >= M, db, silent, ends[own.any(1)]))
        low = self._unexplained()
        if low.any() and self._population is None and self._reaches_the_noise():
            low &= False
        for link in np.flatnonzero(low[:, 0] | low[:, 1]):
            deficit = np.where(self._silent[link], np.inf, self._deficit_db[link])
            found.append(wording.low_link(ends[link], deficit, self._is_one_way(link)))
        absent = ~self._measured
        absent[ends[:, 0] == ends[:, 1], 1] = False
        if absent.any():
            found.append(wording.not_measured(np.stack([ends, ends[:, ::-1]], axis=1)[absent]))
        return found + self._findings

    def _find_silent(self, power: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """Directions that hold noise alone, or nothing."""
        measured, snr = self._measured, self._snr
        if not measured.any():
            raise ArraycalError("no link of the wiring was measured: all its entries are NaN")
        if not power.any():
            raise ArraycalError(
                "every measured value is zero: no signal reached any receiver. Check that the "
                "transmitters run and that the lines are connected"
            )
        if not self.links.noise_known:
            return measured & (power <= 1e-14 * power.max())
        total = bins[measured].sum()
        if special.gammaincc(total, (snr * bins)[measured].sum()) > _FALSE_ALARM:
            raise ArraycalError(
                "no link carries a signal above the stated noise. Check the transmit gain, the "
                "lines, and that noise_var is the variance of y"
            )
        self._typical_snr = upper_quartile(snr[measured])
        # Where all links are noisy, one that noise has pulled down is no reason to give up.
        silent = measured & (snr * 30 < self._typical_snr + 1e-9)
        silent[silent] = (
            snr[silent] < special.gammainccinv(bins[silent], _FALSE_ALARM) / bins[silent]
        )
        return silent

    def _find_deficits(self, power: np.ndarray) -> tuple[np.ndarray, Population | None]:
        """How far each direction is below the healthy ones, in dB, if levels can be compared."""
        level = _db(power)
        h = self.links.h
        stated = h is not None and not np.isnan(h).any()
        compared = self._measured
        if h is not None and stated:
            level = level - _db((abs(h) ** 2).mean(axis=1))[:, None]
        else:
            compared = compared & (self.wiring.ends[:, :1] != self.wiring.ends[:, 1:])
        only_silence = np.where(self._silent, np.inf, 0.0)
        alive = level[compared & ~self._silent]
        if len(alive) < 4:
            return only_silence, None
        population = Population.of(alive, upper_quartile(alive))
        deficit = np.where(compared, population.centre_db - level, 0)
        alike = (
            population.spread_db < _ALIKE_DB
            and population.count >= max(3 if stated else 6, len(alive) / 3)
            and deficit[compared].min() > -population.threshold_db
            and self._gain_spread_db < _ALIKE_DB / np.sqrt(2)
            # Below this SNR, noise alone takes a healthy direction past the threshold.
            and self._typical_snr > 50
        )
        if not alike:
            return only_silence, None
        return np.where(self._silent, np.maximum(deficit, 2 * LEAST_FAULT_DB), deficit), population

    def _find_clipped(self, measurement: Measurement) -> np.ndarray:
        if measurement.clipped is None:
            return np.zeros_like(self._measured)
        row = link_rows(self.wiring, measurement)
        clipped = measurement.clipped[row] & (row >= 0)
        if clipped.any():
            self._findings.append(wording.clipping(np.unique(self.wiring.ends[clipped])))
        return clipped

    def _unexplained(self) -> np.ndarray:
        """The low directions that no weak chain accounts for, shape (L, 2)."""
        low = self._measured & (self._deficit_db > self._threshold_db)
        return low & ~self._on_weak_chains() if self._weak else low

    def _on_weak_chains(self) -> np.ndarray:
        return np.isin(self._chain_ends, list(self._weak)).any(axis=2)

    def _is_one_way(self, link: int) -> bool:
        normal = self._measured[link] & (self._deficit_db[link] < self._threshold_db / 2)
        return bool(normal.any())

    def _reaches_the_noise(self) -> bool:
        """Whether healthy links fade down to the noise, as distant pairs do over the air."""
        healthy = self._measured & ~self._silent
        healthy &= ~self._on_weak_chains()
        looped = len(self.wiring.links) >= 2 * self.wiring.antennas
        return looped and healthy.any() and bool(np.quantile(self._snr[healthy], 0.05) < 25)

    def _set_aside_low_links(self, full: bool) -> None:
        """A lossy link is still reciprocal, but it no longer has the stated h."""
        low = np.logical_or(*self._unexplained().T)
        if not low.any() or self._population is None:
            return
        low[low] = [full or self._is_one_way(link) for link in np.flatnonzero(low)]
        ends = self.wiring.ends
        label = graph.components(self.wiring.antennas, ends[self.links.present.all(axis=1) & ~low])
        spare = label[ends[:, 0]] == label[ends[:, 1]]
        certain = self._deficit_db.max(axis=1) > self._certain_db
        self._set_aside(low & (spare | certain))

    def _mute(self, chains: set[int]) -> None:
        if chains:
            antennas = [chain % self.wiring.antennas for chain in chains]
            self._set_aside(np.isin(self.wiring.ends, antennas).any(axis=1))

    def _set_aside(self, dropped: np.ndarray) -> None:
        dropped = dropped.reshape(len(dropped), -1, 1) | (self.links.y == 0)
        if dropped.any():
            self.links = replace(self.links, y=np.where(dropped, np.nan, self.links.y))


def _db(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-300))
