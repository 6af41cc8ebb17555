# SPDX-License-Identifier: GPL-3.0-or-later
"""A simulated array: transmit chains, reciprocal paths, receive chains and noise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from arraycal.core.gains import DB_PER_NEPER
from arraycal.core.wiring import Wiring
from arraycal.description.array import ArrayDescription, as_built
from arraycal.description.devices import boards_of
from arraycal.errors import ArraycalError
from arraycal.simulation.flaws import Flaws, amplitude_below
from arraycal.simulation.paths import (
    HALF_INTERPOLATOR,
    Lines,
    draw_coupling,
    draw_crosstalk,
    draw_inside,
    draw_lines,
    interpolator,
    random_gains,
)
from arraycal.support import checks


@dataclass(frozen=True, eq=False)
class Chains:
    """The M transmit or the M receive chains.

    Attributes:
        gain: alpha or beta at the centre frequency and at time 0, shape (M,).
        filters: shape (M, T), each with gain 1 at the centre frequency. They hold the chains'
            skew and ripple.
        latency: the delay, in whole samples, that all the filters have in common.
        drift: of each chain's phase, in radians a second.
        late: whole samples by which each chain's board is late.
        crosstalk: between the ports, shape (M, M); or None.
        flaws: or None.
    """

    gain: np.ndarray
    filters: np.ndarray
    latency: int
    drift: np.ndarray
    late: np.ndarray
    crosstalk: np.ndarray | None = None
    flaws: Flaws | None = None

    @property
    def skew(self) -> np.ndarray:
        """Each filter's delay at the centre frequency, in samples, shape (M,)."""
        return (self.filters @ np.arange(self.filters.shape[1])).real

    def at(self, time_s: float = 0.0, cycles: np.ndarray | None = None) -> np.ndarray:
        """The gains, shape (M,), or (M, F) at `cycles` a sample and without the latency."""
        gain = self.gain * np.exp(1j * self.drift * time_s)
        if self.flaws is not None:
            gain = gain * np.exp(1j * self.flaws.clock_phase(np.array([time_s]))[:, 0])
        if cycles is None:
            return gain
        lag = np.arange(self.filters.shape[1]) - self.latency
        return gain[:, None] * (self.filters @ np.exp(-2j * np.pi * np.outer(lag, cycles)))


@dataclass(frozen=True, eq=False)
class Channel:
    """One draw of an array's hardware.

    Attributes:
        wiring: the lines that are really there.
        h: the true gain of each of them, shape (L,).
        coupling: what no switch cuts, shape (M, M); or None.
        inside: what receivers on TX/RX hear within their boards, shape (M, M); or None.
        lines: None if they are flat and still.
        interference: the amplitude of a pulsed tone at each receive port, shape (M,).
        interference_cycles: its frequency, in cycles a sample.
        delay: whole samples of loop delay, beyond those in the filters.
        noise_var: of each received sample.
    """

    array: ArrayDescription
    tx: Chains
    rx: Chains
    h: np.ndarray
    coupling: np.ndarray | None
    delay: int
    noise_var: float
    seed: int
    lines: Lines | None
    interference: np.ndarray
    interference_cycles: float
    wiring: Wiring
    inside: np.ndarray | None

    @classmethod
    def draw(cls, array: ArrayDescription, snr_db: float = 30.0, seed: int = 0) -> "Channel":
        """`snr_db` is for one sample on a typical link. The rest is the `simulation` section."""
        checks.real("snr_db", snr_db, -100, 400)
        # The gains have a stream of their own, so that they do not depend on the other settings.
        chains, cables, air, boards = (
            np.random.default_rng([checks.whole("seed", seed), k]) for k in (0, 1, 2, 4)
        )
        described, array, given = array, as_built(array), array.simulation
        gains = random_gains(chains, (2, array.antennas), given.gain_spread_db)
        gains = abs(gains) * np.exp(1j * np.angle(gains) * given.phase_spread_deg / 180)
        if array.reference_gains is not None:
            gains[:, array.wiring.reference] = array.reference_gains
        for side, weak in zip(gains, (given.weak_tx_db, given.weak_rx_db), strict=True):
            for antenna, db in weak.items():
                side[checks.whole("a weak antenna", antenna, 0, len(side) - 1)] *= 10 ** (-db / 20)
        tx = _chains(array, chains, gains[0], 0.0)
        rx = _chains(array, chains, gains[1], given.delay % 1)

        tx, rx = (
            _on_boards(array, boards, seed, side, sends)
            for side, sends in ((tx, True), (rx, False))
        )
        h, lines = draw_lines(array, cables)
        typical = float(np.median(abs(h)))
        broken = {tuple(sorted(ends)) for ends in given.broken_links}
        cut = [tuple(sorted(ends)) in broken for ends in array.wiring.links]
        if sum(cut) != len(broken):
            raise ArraycalError("`simulation.broken_links` names a link that the wiring lacks")
        level = array.sounding.amplitude * typical
        latency = tx.latency + rx.latency + (lines.latency if lines else 0)
        return cls(
            described,
            tx,
            rx,
            h=np.where(cut, 0, h),
            coupling=draw_coupling(array, air, typical),
            delay=max(int(given.delay) - latency, 0),
            noise_var=float(level**2 * 10 ** (-snr_db / 10)),
            seed=seed,
            lines=lines,
            interference=level
            * amplitude_below(given.interference_db)
            * random_gains(air, (array.antennas,), 3),
            interference_cycles=air.uniform(-0.4, 0.4),
            wiring=array.wiring,
            inside=draw_inside(array, boards),
        )

    @property
    def path_latency(self) -> int:
        return self.lines.latency if self.lines else 0

    @property
    def is_ideal(self) -> bool:
        """Whether nothing but noise stands between a sounding and the true gains."""
        flaws = (
            self.tx.flaws,
            self.rx.flaws,
            self.tx.crosstalk,
            self.lines,
            self.array.simulation.leakage_db,
            self.array.simulation.mate_leakage_db,
        )
        return all(flaw is None for flaw in flaws) and not self.interference.any()

    @property
    def loop_delay(self) -> float:
        """In samples: `simulation.delay`, or the least that the filters allow."""
        return (
            self.delay
            + self.tx.latency
            + self.path_latency
            + self.rx.latency
            + self.array.simulation.delay % 1
        )

    def paths(self, closed: np.ndarray | None = None) -> sparse.csr_matrix:
        """H[rx, tx] with the links that are `closed`, by default all, and with the coupling."""
        M, ends = self.array.antennas, self.wiring.ends
        h = (
            self.h
            * np.where(ends[:, 0] == ends[:, 1], 0.5, 1)
            * (True if closed is None else closed)
        )
        one_way = sparse.csr_matrix((h, tuple(ends.T)), (M, M))
        both = one_way + one_way.T
        return sparse.csr_matrix(both if self.coupling is None else both + self.coupling)


def _chains(
    array: ArrayDescription, rng: np.random.Generator, gain: np.ndarray, fraction: float
) -> Chains:
    given, M = array.simulation, array.antennas
    drift = np.radians(given.drift_deg_per_s) * rng.standard_normal(M)
    skew = given.skew * rng.uniform(-0.5, 0.5, M)
    # An echo a few samples late gives ripple_db from peak to peak.
    echo = np.tanh(given.ripple_db / DB_PER_NEPER / 2) * np.exp(2j * np.pi * rng.random(M))
    echo_delay = rng.uniform(2, 6, M)
    if not (fraction or given.skew or given.ripple_db):
        return Chains(gain, np.ones((M, 1), complex), 0, drift, np.zeros(M, int))
    latency = HALF_INTERPOLATOR + int(np.ceil(given.skew / 2))
    lag = np.arange(2 * latency + 8) - (latency + fraction + skew)[:, None]
    filters = interpolator(lag) + echo[:, None] * interpolator(lag - echo_delay[:, None])
    return Chains(
        gain, filters / filters.sum(axis=1, keepdims=True), latency, drift, np.zeros(M, int)
    )


def _on_boards(
    array: ArrayDescription, rng: np.random.Generator, seed: int, chains: Chains, sends: bool
) -> Chains:
    """A board's clock acts on its transmitters and on its receivers with opposite signs."""
    board = boards_of(array)
    given = array.simulation

    def by_antenna(values: tuple[float, ...]) -> np.ndarray:
        return np.pad(np.array(values, float), (0, array.antennas + board.max()))[board]

    turning = 2 * np.pi * by_antenna(given.board_offsets)
    late = by_antenna(given.board_delays).astype(int)
    checks.whole("a board's delay", late.max(), 0, 1 << 20)
    return replace(
        chains,
        drift=chains.drift + (turning if sends else -turning),
        late=late if sends else late.max() - late,
        crosstalk=draw_crosstalk(array, rng),
        flaws=Flaws.draw(array, rng, seed, sends),
    )
