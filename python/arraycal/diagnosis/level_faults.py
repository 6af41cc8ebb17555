# SPDX-License-Identifier: GPL-3.0-or-later
"""Weak chains and low links, from the levels of a sounding against what they should be.

In dB, a healthy direction is its expectation, plus a common offset, plus its line's deviation, plus
the deviations of its two chains. The variances of those are learnt from the sounding. So where
lines are alike a direction is judged against the others, and where they are not, against the
other direction of its own link.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from arraycal.core import thresholds
from arraycal.core.gains import DB_PER_NEPER
from arraycal.diagnosis.levels import HealthyLevels, Levels

_CHAIN_VOTES, _LINE_VOTES = 8, 4
"""How many links the usual spreads count for. Radios are more alike than cables."""
_HOPELESS = 3.0
"""Few lines leave their spread in doubt, but not one that is unusable by so many times that."""
_TELLING_AMPLITUDE = 4.0
"""In standard deviations of noise. A direction expected to be weaker cannot show a fault."""


@dataclass(frozen=True, eq=False)
class Expectation:
    """What the levels should be, but for a common offset.

    Attributes:
        level_db: of each direction, shape (L, 2); NaN for a link of which it says nothing.
        least_line_db: how low a link must be both ways to count as broken.
        fading_var: by how much each link is known to vary, in dB^2: one value, or shape (L,).
    """

    level_db: np.ndarray
    least_line_db: float = thresholds.LEAST_FAULT_DB
    fading_var: np.ndarray | float = 0.0


@dataclass
class LevelFaults:
    """Each with its deficit in dB. Chains are nodes of the chain graph.

    `unremarkable` are the chains and directions that are named, but not far out among links
    as unequal as these. They may be healthy, and so stay in use.
    """

    chains: dict[int, float] = field(default_factory=dict)
    lines: dict[int, float] = field(default_factory=dict)
    directions: dict[tuple[int, int], float] = field(default_factory=dict)
    unremarkable: set[int | tuple[int, int]] = field(default_factory=set)


def find_level_faults(
    levels: Levels,
    nodes: np.ndarray,
    expected: Expectation,
    judged: np.ndarray,
    chain_spread_db: float,
    faults: LevelFaults,
) -> None:
    """Adds to `faults`, from the links `judged`, shape (L,). `nodes` are the chain graph's."""
    excess_db = levels.level_db - expected.level_db
    if np.ptp(excess_db) < thresholds.LEAST_FAULT_DB:  # the usual case, decided at least cost
        return
    links = np.flatnonzero(judged & levels.measured.any(axis=1) & ~np.isnan(excess_db[:, 0]))
    present = levels.measured[links]
    if present.sum() < 2:
        return
    excess_db = excess_db[links]
    excess_db = np.where(present, excess_db, excess_db[:, ::-1])  # a lone direction stands for both
    test = _Comparison(levels, links, excess_db, expected, chain_spread_db)
    broken = test.broken_lines(test.low_directions(nodes[links]).any(axis=1))
    chains = test.weak_chains(nodes[links], broken)
    faults.chains |= chains
    on_weak_chain = np.isin(nodes[links], list(chains)).any(axis=(1, 2))
    for k in np.flatnonzero(broken & ~on_weak_chain).tolist():
        faults.lines[int(links[k])] = float(test.line_deficit_db[k])
    for chain, deficit_db in chains.items():
        if not test.stands_out(deficit_db, (nodes[links] == chain).any(axis=(1, 2))):
            faults.unremarkable.add(chain)
    degree = np.bincount(nodes[levels.measured].ravel())
    rarity = thresholds.SECOND_FAULT_RARITY if chains or broken.any() else 1.0
    is_low = test.low_directions(nodes[links], rarity) & ~(broken | on_weak_chain)[:, None]
    for k, way in np.argwhere(is_low).tolist():
        deficit_db = float(test.one_way_db[k, way])
        direction = (int(links[k]), way)
        if lone := [node for node in nodes[links[k], way].tolist() if degree[node] == 1]:
            faults.chains[lone[0]] = deficit_db
        else:
            faults.directions[direction] = deficit_db
        if not test.stands_out(deficit_db, links == links[k]):
            faults.unremarkable.add(lone[0] if lone else direction)


class _Comparison:
    """Of n links. Arrays have the shape (n, 2) unless they are for lines."""

    def __init__(
        self,
        levels: Levels,
        links: np.ndarray,
        excess_db: np.ndarray,
        expected: Expectation,
        chain_spread_db: float,
    ) -> None:
        self._present = levels.measured[links]
        self._least_line_db = expected.least_line_db
        self._paired = paired = self._present.all(axis=1)
        # Amplitudes are in standard deviations of their noise.
        amplitude = 10 ** (levels.level_db[links] / 20) / levels.uncertainty[links]
        self._amplitude = np.where(self._present, amplitude, amplitude[:, ::-1])
        noise_var = (DB_PER_NEPER / np.maximum(self._amplitude, 1)) ** 2
        typical_noise_var = float(np.median(noise_var))

        # The two directions differ by their chains alone: var = 2 chain_var + noise
        self._asymmetry_db = excess_db[:, ::-1] - excess_db
        spread_db = max(chain_spread_db, thresholds.USUAL_CHAIN_SPREAD_DB)
        usual = 4 * spread_db**2 + 2 * typical_noise_var
        chain_votes = _votes(_CHAIN_VOTES, usual, 2 * typical_noise_var)
        is_clear = paired & (self._amplitude.min(axis=1) > _TELLING_AMPLITUDE)
        clear_db = self._asymmetry_db[is_clear, 0] if is_clear.any() else np.zeros(1)
        apart = HealthyLevels.of(clear_db, 0.0, thresholds.LEAST_FAULT_DB, usual, chain_votes)
        chain_var = max(apart.variance / 2 - typical_noise_var, apart.variance / 8)

        # Their mean adds the line: var = line_var + chain_var / 2 + noise. A fault only lowers.
        is_lopsided = abs(self._asymmetry_db[:, 0]) > thresholds.LEAST_FAULT_DB
        line_db = np.where(is_lopsided, excess_db.max(axis=1), excess_db.mean(axis=1))
        usual = thresholds.USUAL_LINE_SPREAD_DB**2 + (chain_var + typical_noise_var) / 2
        self._line_votes = _votes(_LINE_VOTES, usual, typical_noise_var / 2)
        least_db = thresholds.LEAST_FAULT_DB
        self._lines = HealthyLevels.of(line_db, None, least_db, usual, self._line_votes)
        fading_var = np.broadcast_to(expected.fading_var, len(levels.measured))[links]
        beyond_noise = self._lines.variance - typical_noise_var / 2
        self._mean_var = max(beyond_noise, chain_var / 2) + fading_var
        line_var = (self._mean_var - chain_var / 2)[:, None]

        # A direction regressed on its partner, which shows the line but has noise of its own.
        self._below_db = self._lines.centre_db - excess_db
        share = paired[:, None] * line_var / (line_var + chain_var + noise_var[:, ::-1])
        self.deficit_db = self._below_db - share * self._below_db[:, ::-1]
        self.one_way_db = np.minimum(self.deficit_db, self._asymmetry_db)
        self._deficit_var = chain_var + line_var * (1 - share)
        self._own_var = chain_var / 2
        self._noise_var = typical_noise_var
        self._dof = apart.count + chain_votes
        power = 10 ** (-self._below_db / 10)
        self.line_deficit_db = -10 * np.log10(power.mean(axis=1))

    def stands_out(self, deficit_db: float, own: np.ndarray) -> bool:
        """Against the asymmetry of all links but `own`, with nothing assumed of usual arrays."""
        others_db = abs(self._asymmetry_db[self._paired & ~own, 0])
        return len(others_db) == 0 or deficit_db > thresholds.FAR_OUT * np.median(others_db)

    def low_directions(self, nodes: np.ndarray, rarity: float = 1.0) -> np.ndarray:
        """Those that are low while their partners are not."""
        chance = rarity * thresholds.ONE_WAY_FALSE_ALARM / self._present.size
        limit, margin = _limits(chance, self._dof)
        deficit_db, variance = self.deficit_db, self._deficit_var
        # The other directions of its two chains show a part of its deficit, n / (n + rest / own).
        usual = self._present & (abs(deficit_db) < thresholds.LEAST_FAULT_DB)
        rest_over_own = (variance + self._noise_var) / self._own_var - 1
        for chain in nodes.transpose(2, 0, 1):
            others = np.bincount(chain.ravel(), usual.ravel())[chain] - usual
            total = np.bincount(chain.ravel(), (self.deficit_db * usual).ravel())[chain]
            deficit_db = deficit_db - (total - self.deficit_db * usual) / (others + rest_over_own)
            variance = variance - self._own_var * others / (others + rest_over_own)
        score = _shortfall(self._amplitude, deficit_db, margin**2 * variance)
        is_large = self.one_way_db > thresholds.LEAST_FAULT_DB
        return (score > limit) & is_large & self._paired[:, None]

    def broken_lines(self, is_faulty: np.ndarray) -> np.ndarray:
        """The links that are low both ways, shape (n,). That takes others to compare them with.

        For those that surely have some fault, `is_faulty`, only where it lies is asked.
        """
        count = len(self._paired)
        witnesses = self._lines.count
        if witnesses < max(2, count / 2 + 0.5):
            return np.zeros(count, bool)
        dof = witnesses - 1 + self._line_votes
        limit, margin = _limits(thresholds.LINE_FALSE_ALARM / count, dof)
        together = np.sqrt((self._amplitude**2 * self._present).sum(axis=1))
        variance = margin**2 * self._mean_var * (1 + 1 / witnesses)
        score = _shortfall(together, self.line_deficit_db, variance)
        # Noise blurs the deficit of a link this low, so the line is drawn that much nearer.
        blur_db = 2 * DB_PER_NEPER / together
        least_db = np.maximum(self._least_line_db - blur_db, thresholds.LEAST_FAULT_DB)
        is_large = self.line_deficit_db > least_db
        hopeless_db = thresholds.UNUSABLE_DB + _HOPELESS * np.sqrt(self._mean_var)
        is_hopeless = self.line_deficit_db > hopeless_db
        is_low_both_ways = self._below_db.min(axis=1) > thresholds.LOW_DB
        is_sure = (score > limit) | is_hopeless | (is_faulty & (score > limit / 2))
        return is_sure & is_large & is_low_both_ways

    def weak_chains(self, nodes: np.ndarray, broken: np.ndarray) -> dict[int, float]:
        """The fewest chains of several links that explain the low directions."""
        expected = self._amplitude * 10 ** (self.deficit_db / 20)
        telling = self._present & ((expected > _TELLING_AMPLITUDE) | broken[:, None])
        is_one_way = np.minimum(self.deficit_db, self._asymmetry_db + 1) > thresholds.LOW_DB
        low = (is_one_way | broken[:, None])[telling]
        deficit_db = np.where(broken[:, None], self._below_db, self.deficit_db)[telling]
        sizes_db = np.where(broken[:, None], self._below_db, self.one_way_db)[telling]
        ends = nodes[telling]
        size = int(nodes.max()) + 1

        def count(where: np.ndarray) -> np.ndarray:
            return np.bincount(ends[where].ravel(), minlength=size)

        links = count(np.ones(len(ends), bool))
        normal = count(deficit_db < thresholds.LOW_DB / 2)
        suspect = (count(low) >= np.maximum(2, 2 * links / 3)) & (normal <= links // 6)
        limit, margin = _limits(thresholds.CHAIN_FALSE_ALARM / size, self._dof)
        power = self._amplitude[telling] ** 2
        low_alone = self.low_directions(nodes)[telling]
        weak = {}
        for chain in sorted(np.flatnonzero(suspect).tolist(), key=lambda chain: links[chain]):
            own = (ends == chain).any(axis=1) & (suspect[ends].sum(axis=1) == 1)
            if not (own & low).any():  # the other suspects explain them all
                suspect[chain] = False
                continue
            # Its own deviation is in all n directions, and the rest of their variance averages.
            rest_var = self._deficit_var[telling][own].mean() - self._own_var
            variance = margin**2 * (self._own_var + rest_var / own.sum())
            healthy_power = power * 10 ** (deficit_db / 10)
            together_db = 10 * np.log10(healthy_power[own].sum() / power[own].sum())
            score = _shortfall(np.sqrt(power[own].sum()), together_db, variance)
            size_db = float(np.median(sizes_db[own]))
            is_significant = score > limit or low_alone[own].any()
            if is_significant and size_db > thresholds.LEAST_FAULT_DB:
                weak[chain] = size_db
        return weak


def _votes(without_noise: float, variance: float, noise_var: float) -> float:
    """Noisy levels say less of a spread, by the square of its share of their variance."""
    return without_noise / max(1 - noise_var / variance, 0.5) ** 2


def _limits(chance: float, dof: float) -> tuple[float, float]:
    """The normal deviate with that chance, and the margin on a spread learnt from `dof` values."""
    limit = -special.ndtri(chance)
    return limit, -special.stdtrit(dof, chance) / limit


def _shortfall(amplitude: np.ndarray, deficit_db: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """How many standard deviations an amplitude is below one that is `deficit_db` higher.

    A healthy amplitude A has the variance 1 + (s A)^2, from noise and from a relative spread s.
    asinh(s A) / s then has the variance 1, near the noise as well as far above it.
    """
    spread = np.sqrt(variance) / DB_PER_NEPER
    expected = amplitude * 10 ** (deficit_db / 20)
    return (np.arcsinh(spread * expected) - np.arcsinh(spread * amplitude)) / spread
