# SPDX-License-Identifier: GPL-3.0-or-later
"""Which links and chains can be trusted."""

import numpy as np

from arraycal.core import catalogue, graph, thresholds
from arraycal.core.findings import Finding, edge_names, found
from arraycal.core.gains import DB_PER_NEPER
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.diagnosis.levels import Levels
from arraycal.diagnosis.outliers import HealthyLevels, weak_chains
from arraycal.diagnosis.unwired import unwired_signal
from arraycal.estimation.chain_graph import ChainGraph, link_rows
from arraycal.estimation.solver import Solution


class Screening:
    """Sets faulty links aside. `links` is what remains, and `findings()` says why.

    Chain q is antenna q's transmitter, and chain M + p antenna p's receiver.
    """

    def __init__(
        self,
        wiring: Wiring,
        measurement: Measurement,
        links: ChainGraph,
        uses_h: bool,
        gain_spread_db: float,
    ) -> None:
        self.wiring, self.links, self._gain_spread_db = wiring, links, gain_spread_db
        self.levels = levels = Levels(links, gain_spread_db)
        self._chain_ends = links.nodes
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
            self._set_aside_low_links(uses_h)
            self._mute([chain for chain, db in self._weak.items() if db >= thresholds.UNUSABLE_DB])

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
        if self.levels.comparable or solution.determined.sum() < 3 or "c" not in solution.gains:
            return False
        antennas, c = np.flatnonzero(solution.determined), solution.gains["c"]
        level = DB_PER_NEPER * np.log(abs(c.value[antennas])).mean(axis=1)
        error = DB_PER_NEPER * np.sqrt(np.nan_to_num(c.var[0, antennas]).mean(axis=1))
        healthy = HealthyLevels.of(level, 0.5)
        offset = level - healthy.centre_db
        scatter = 1.48 * np.median(abs(offset))
        threshold = max(healthy.threshold_db, 2.5 * scatter, 5.2 * self._gain_spread_db)
        weak = abs(offset) > np.maximum(threshold, 3 * error + 3 * np.median(error))
        chains = antennas + self.wiring.antennas * (offset < 0)
        self._weak |= dict(zip(chains[weak].tolist(), abs(offset[weak]), strict=True))
        unusable = chains[weak & (abs(offset) >= max(thresholds.UNUSABLE_DB, 6 * scatter))].tolist()
        self._mute(unusable)
        return bool(unusable)

    def findings(self) -> list[Finding]:
        ends, M, levels = self.wiring.ends, self.wiring.antennas, self.levels
        named = []
        for chain, db in sorted(self._weak.items()):
            own = (self._chain_ends == chain).any(axis=2) & levels.measured
            silent = levels.silent[own].all()
            named.append(_weak_chain(chain % M, chain >= M, db, silent, ends[own.any(1)]))
        if self._low.any() and (levels.comparable or not self._reaches_the_noise()):
            degree = np.bincount(ends.ravel())
            for link in np.flatnonzero(self._unexplained()):
                deficit_db = np.where(levels.silent[link], np.inf, levels.deficit_db[link])
                one_way, is_only = levels.is_one_way(link), degree[ends[link]].min() == 1
                named.append(_low_link(ends[link], deficit_db, one_way, is_only))
        if not levels.measured.all():
            absent = ~levels.measured
            absent[ends[:, 0] == ends[:, 1], 1] = False
            directions = np.stack([ends, ends[:, ::-1]], axis=1)[absent]
            named += (
                [
                    found(
                        catalogue.MISSING_LINK,
                        np.unique(directions),
                        names=edge_names(*directions.T),
                    )
                ]
                if absent.any()
                else []
            )
        return named + self._findings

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
        return (
            looped
            and len(healthy) > 0
            and bool(np.quantile(healthy, 0.05) < thresholds.DETECTED_SNR)
        )

    def _set_aside_clipped(self, clipped_rows: np.ndarray, row: np.ndarray) -> None:
        clipped = clipped_rows[row] & (row >= 0)
        if clipped.any():
            self._findings.append(found(catalogue.CLIPPING, np.unique(self.wiring.ends[clipped])))
            self._set_aside(clipped)

    def _set_aside_low_links(self, uses_h: bool) -> None:
        """A lossy link is still reciprocal, but it no longer has the stated h."""
        low, ends, levels = self._unexplained(), self.wiring.ends, self.levels
        low[low] = [uses_h or levels.is_one_way(link) for link in np.flatnonzero(low)]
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


def _weak_chain(
    antenna: int, receives: bool, deficit_db: float, silent: bool, links: np.ndarray
) -> Finding:
    """`links`, shape (n, 2), are those on which the chain was seen."""
    state = "is dead: it shows no signal" if silent else f"is {deficit_db:.0f} dB weak"
    other = "transmitter" if receives else "receiver"
    doubt = catalogue.ONLY_LINK_OF_CHAIN.format(link=links[0].tolist(), other=other)
    kind = catalogue.WEAK_RX if receives else catalogue.WEAK_TX
    return found(kind, [antenna], state=state, doubt=doubt * (len(links) == 1))


def _low_link(ends: np.ndarray, deficit_db: np.ndarray, one_way: bool, is_only: bool) -> Finding:
    """`deficit_db` is for y[p, q] and y[q, p], and infinite where there is no signal."""
    link, worst = ends.tolist(), deficit_db.max()
    state = "carries no signal" if np.isinf(worst) else f"is {worst:.0f} dB below the other links"
    if one_way:
        rx, tx = link if deficit_db.argmax() == 0 else reversed(link)
        return found(catalogue.ONE_WAY_LINK, link, link=link, rx=rx, tx=tx, state=state)
    doubt = catalogue.ONLY_LINK_OF_ANTENNA * bool(is_only)
    return found(catalogue.BROKEN_LINK, link, link=link, state=state, doubt=doubt)
