# SPDX-License-Identifier: GPL-3.0-or-later
"""A simulated array: transmit chains, reciprocal paths, receive chains and noise."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from arraycal.core.gains import DB_PER_NEPER
from arraycal.description.array import ArrayDescription
from arraycal.errors import ArraycalError
from arraycal.support import checks

_HALF_INTERPOLATOR = 24
_MOST_COUPLED = 1024


@dataclass(frozen=True, eq=False)
class Chains:
    """The M transmit or the M receive chains.

    Attributes:
        gain: alpha or beta at the centre frequency and at time 0, shape (M,).
        filters: shape (M, T), each with gain 1 at the centre frequency. They hold the chains'
            skew and ripple.
        latency: the delay, in whole samples, that all the filters have in common.
        drift: of each chain's phase, in radians a second.
    """

    gain: np.ndarray
    filters: np.ndarray
    latency: int
    drift: np.ndarray

    def at(self, time_s: float = 0.0, cycles: np.ndarray | None = None) -> np.ndarray:
        """The gains, shape (M,), or (M, F) at `cycles` a sample and without the latency."""
        gain = self.gain * np.exp(1j * self.drift * time_s)
        if cycles is None:
            return gain
        lag = np.arange(self.filters.shape[1]) - self.latency
        return gain[:, None] * (self.filters @ np.exp(-2j * np.pi * np.outer(lag, cycles)))


@dataclass(frozen=True, eq=False)
class Channel:
    """Attributes:
    h: the true gain of each link of the wiring, shape (L,).
    coupling: over the air, whatever the switches do, shape (M, M); or None.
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

    @classmethod
    def draw(cls, array: ArrayDescription, snr_db: float = 30.0, seed: int = 0) -> "Channel":
        """`snr_db` is for one sample on a typical link. The rest is the `simulation` section."""
        checks.real("snr_db", snr_db, -100, 400)
        # The gains have a stream of their own, so that they do not depend on the other settings.
        chains, lines, air = (
            np.random.default_rng([checks.whole("seed", seed), k]) for k in range(3)
        )
        given = array.simulation
        gains = _random_gains(chains, (2, array.antennas), given.gain_spread_db)
        gains = abs(gains) * np.exp(1j * np.angle(gains) * given.phase_spread_deg / 180)
        if array.reference_gains is not None:
            gains[:, array.wiring.reference] = array.reference_gains
        for side, weak in zip(gains, (given.weak_tx_db, given.weak_rx_db), strict=True):
            for antenna, db in weak.items():
                side[checks.whole("a weak antenna", antenna, 0, len(side) - 1)] *= 10 ** (-db / 20)
        tx = _chains(array, chains, gains[0], 0.0)
        rx = _chains(array, chains, gains[1], given.delay % 1)

        h = _lines(array, lines)
        typical = np.median(abs(h))
        broken = {tuple(sorted(ends)) for ends in given.broken_links}
        cut = [tuple(sorted(ends)) in broken for ends in array.wiring.links]
        if sum(cut) != len(broken):
            raise ArraycalError("`simulation.broken_links` names a link that the wiring lacks")
        coupling = None
        if given.coupling_db is not None:
            checks.whole("the number of coupled antennas", array.antennas, 2, _MOST_COUPLED)
            upper = np.triu(_random_gains(air, (array.antennas,) * 2, 3.0), 1)
            coupling = (upper + upper.T) * typical * 10 ** (-abs(given.coupling_db) / 20)
        noise_var = (array.sounding.amplitude * typical) ** 2 * 10 ** (-snr_db / 10)
        delay = max(int(given.delay) - tx.latency - rx.latency, 0)
        return cls(array, tx, rx, np.where(cut, 0, h), coupling, delay, float(noise_var), seed)

    @property
    def loop_delay(self) -> float:
        """In samples: `simulation.delay`, or the least that the filters allow."""
        return self.delay + self.tx.latency + self.rx.latency + self.array.simulation.delay % 1

    def paths(self, closed: np.ndarray | None = None) -> sparse.csr_matrix:
        """H[rx, tx] with the links that are `closed`, by default all, and with the coupling."""
        M, ends = self.array.antennas, self.array.wiring.ends
        h = (
            self.h
            * np.where(ends[:, 0] == ends[:, 1], 0.5, 1)
            * (True if closed is None else closed)
        )
        one_way = sparse.csr_matrix((h, tuple(ends.T)), (M, M))
        both = one_way + one_way.T
        return sparse.csr_matrix(both if self.coupling is None else both + self.coupling)


def _random_gains(rng: np.random.Generator, shape: tuple[int, ...], spread_db: float) -> np.ndarray:
    magnitude = rng.standard_normal(shape) * spread_db / DB_PER_NEPER
    return np.exp(magnitude + 2j * np.pi * rng.random(shape))


def _lines(array: ArrayDescription, rng: np.random.Generator) -> np.ndarray:
    wiring, given = array.wiring, array.simulation
    shape = (len(wiring.links),)
    h = _random_gains(rng, shape, given.line_spread_db) * 10 ** (-given.line_loss_db / 20)
    if wiring.h is None:
        return h
    error = np.sqrt(wiring.line_variance / 2) * (rng.standard_normal((*shape, 2)) @ [1, 1j])
    return np.where(np.isnan(wiring.h), h, wiring.h * (1 + error))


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
        return Chains(gain, np.ones((M, 1), complex), 0, drift)
    latency = _HALF_INTERPOLATOR + int(np.ceil(given.skew / 2))
    lag = np.arange(2 * latency + 8) - (latency + fraction + skew)[:, None]
    filters = _interpolator(lag) + echo[:, None] * _interpolator(lag - echo_delay[:, None])
    return Chains(gain, filters / filters.sum(axis=1, keepdims=True), latency, drift)


def _interpolator(lag: np.ndarray) -> np.ndarray:
    """A sinc under a Kaiser window: flat within 0.001 dB over 87.5% of the band."""
    inside = np.maximum(1 - (lag / _HALF_INTERPOLATOR) ** 2, 0)
    return np.sinc(lag) * np.i0(8.5 * np.sqrt(inside)) / np.i0(8.5) * (inside > 0)
