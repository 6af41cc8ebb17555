# SPDX-License-Identifier: GPL-3.0-or-later
"""Which links and chains can be trusted."""

import numpy as np

from arraycal.core import graph
from arraycal.core.findings import Finding
from arraycal.core.gains import DB_PER_NEPER
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.diagnosis import wording
from arraycal.diagnosis.levels import Levels
from arraycal.diagnosis.population import Population, weak_chains
from arraycal.diagnosis.unwired import unwired_signal
from arraycal.estimation.chains import chain_ends
from arraycal.estimation.links import Links, link_rows
from arraycal.estimation.solver import Solution

UNUSABLE_DB = 20.0
"""A chain this much weaker than the others is muted rather than given so large a weight."""


class Screening:
    """Sets faulty links aside. `links` is what remains, and `findings()` says why.

    Chain q is antenna q's transmitter, and chain M + p antenna p's receiver.
    """

    def __init__(
        self,
        wiring: Wiring,
        measurement: Measurement,
        links: Links,
        full: bool,
        gain_spread_db: float,
    ) -> None:
        self.wiring, self.links, self._gain_spread_db = wiring, links, gain_spread_db
        self.levels = levels = Levels(links, gain_spread_db)
        self._chain_ends = chain_ends(wiring.antennas, wiring.ends)
        self._findings = unwired_signal(wiring, measurement, levels)
        self._low = levels.measured & (levels.deficit_db > levels.threshold_db)
        self._weak: dict[int, float] = {}
        if not links.power.all():
            self.links = links.without(links.power == 0)
        if measurement.clipped is not None:
            self._set_aside_clipped(measurement.clipped, link_rows(wiring, measurement))
        if self._low.any():
            ends, deficit_db = self._chain_ends[levels.measured], levels.deficit_db[levels.measured]
            self._weak = weak_chains(wiring.antennas, ends, deficit_db, levels.threshold_db)
            self._set_aside(levels.silent)
            self._set_aside_low_links(full)
            self._mute([chain for chain, db in self._weak.items() if db >= UNUSABLE_DB])

    @property
    def deaf_antennas(self) -> list[int]:
        """Those whose receiver is beyond doubt far weaker than the others."""
        M, certain_db = self.wiring.antennas, self.levels.certain_db
        return [chain - M for chain, db in self._weak.items() if chain >= M and db > certain_db]

    def reject(self, dropped: np.ndarray, findings: list[Finding]) -> bool:
        """Sets aside the links that loops contradict. Returns whether there were any."""
        self._findings += findings
        self._set_aside(dropped)
        return bool(findings)

    def judge_chains(self, solution: Solution) -> bool:
        """Where lines differ, finds weak chains from |c|. Returns whether any had to be muted."""
        if self.levels.comparable or solution.determined.sum() < 3:
            return False
        antennas, c = np.flatnonzero(solution.determined), solution.gains["c"]
        level = DB_PER_NEPER * np.log(abs(c.value[antennas])).mean(axis=1)
        error = DB_PER_NEPER * np.sqrt(np.nan_to_num(c.var[0, antennas]).mean(axis=1))
        population = Population.of(level, 0.5)
        offset = level - population.centre_db
        scatter = 1.48 * np.median(abs(offset))
        threshold = max(population.threshold_db, 2.5 * scatter, 5.2 * self._gain_spread_db)
        weak = abs(offset) > np.maximum(threshold, 3 * error + 3 * np.median(error))
        chains = antennas + self.wiring.antennas * (offset < 0)
        self._weak |= dict(zip(chains[weak].tolist(), abs(offset[weak]), strict=True))
        unusable = chains[weak & (abs(offset) >= max(UNUSABLE_DB, 6 * scatter))].tolist()
        self._mute(unusable)
        return bool(unusable)

    def findings(self) -> list[Finding]:
        ends, M, levels = self.wiring.ends, self.wiring.antennas, self.levels
        found = []
        for chain, db in sorted(self._weak.items()):
            own = (self._chain_ends == chain).any(axis=2) & levels.measured
            silent = levels.silent[own].all()
            found.append(wording.weak_chain(chain % M, chain >= M, db, silent, ends[own.any(1)]))
        if self._low.any() and (levels.comparable or not self._reaches_the_noise()):
            degree = np.bincount(ends.ravel())
            for link in np.flatnonzero(self._unexplained()):
                deficit_db = np.where(levels.silent[link], np.inf, levels.deficit_db[link])
                one_way, is_only = levels.is_one_way(link), degree[ends[link]].min() == 1
                found.append(wording.low_link(ends[link], deficit_db, one_way, is_only))
        if not levels.measured.all():
            absent = ~levels.measured
            absent[ends[:, 0] == ends[:, 1], 1] = False
            directions = np.stack([ends, ends[:, ::-1]], axis=1)[absent]
            found += [wording.not_measured(directions)] if absent.any() else []
        return found + self._findings

    def _on_weak_chains(self) -> np.ndarray:
        return np.isin(self._chain_ends, list(self._weak)).any(axis=2)

    def _unexplained(self) -> np.ndarray:
        """The links with a low direction that no weak chain accounts for."""
        return (self._low & ~self._on_weak_chains()).any(axis=1)

    def _reaches_the_noise(self) -> bool:
        """Whether healthy links fade down to the noise, as distant pairs do over the air."""
        healthy = self.levels.snr[
            self.levels.measured & ~self.levels.silent & ~self._on_weak_chains()
        ]
        looped = len(self.wiring.links) >= 2 * self.wiring.antennas
        return looped and len(healthy) > 0 and bool(np.quantile(healthy, 0.05) < 25)

    def _set_aside_clipped(self, clipped_rows: np.ndarray, row: np.ndarray) -> None:
        clipped = clipped_rows[row] & (row >= 0)
        if clipped.any():
            self._findings.append(wording.clipping(np.unique(self.wiring.ends[clipped])))
            self._set_aside(clipped)

    def _set_aside_low_links(self, full: bool) -> None:
        """A lossy link is still reciprocal, but it no longer has the stated h."""
        low, ends, levels = self._unexplained(), self.wiring.ends, self.levels
        low[low] = [full or levels.is_one_way(link) for link in np.flatnonzero(low)]
        label = graph.components(self.wiring.antennas, ends[self.links.present.all(axis=1) & ~low])
        spare = label[ends[:, 0]] == label[ends[:, 1]]
        self._set_aside(low & (spare | (levels.deficit_db.max(axis=1) > levels.certain_db)))

    def _mute(self, chains: list[int]) -> None:
        self._set_aside(
            np.isin(self.wiring.ends, [chain % self.wiring.antennas for chain in chains]).any(
                axis=1
            )
        )

    def _set_aside(self, dropped: np.ndarray) -> None:
        if dropped.any():
            self.links = self.links.without(dropped)
