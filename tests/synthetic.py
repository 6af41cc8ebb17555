# SPDX-License-Identifier: GPL-3.0-or-later
"""Measurements straight from the model's equation, with none of the product's simulator."""

from dataclasses import dataclass

import numpy as np

import arraycal as ac


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def random_gains(rng, *shape, spread_db=0.0):
    return 10 ** (spread_db * rng.standard_normal(shape) / 20) * np.exp(
        2j * np.pi * rng.random(shape)
    )


def random_tree(rng, antennas):
    order = rng.permutation(antennas).tolist()
    return [(order[rng.integers(k)], order[k]) for k in range(1, antennas)]


def random_looped(rng, antennas, extra):
    links = {tuple(sorted(link)) for link in random_tree(rng, antennas)}
    while len(links) < min(antennas - 1 + extra, antennas * (antennas - 1) // 2):
        links.add(tuple(sorted(rng.choice(antennas, 2, replace=False).tolist())))
    return sorted(links)


def ring(antennas, steps=(1,)):
    return sorted({tuple(sorted((m, (m + k) % antennas))) for m in range(antennas) for k in steps})


def grid(side):
    right = [(m, m + 1) for m in range(side * side) if (m + 1) % side]
    return right + [(m, m + side) for m in range(side * side - side)]


def matrix(links, alpha, beta, h=1.0):
    """Y[rx, tx, ...] without noise. `h` is one value, or has an entry for each link."""
    alpha, beta = np.broadcast_arrays(alpha, beta)
    Y = np.full((len(alpha), *alpha.shape), np.nan, complex)
    for k, (p, q) in enumerate(links):
        line = h[k] if np.ndim(h) else h
        Y[p, q], Y[q, p] = beta[p] * line * alpha[q], beta[q] * line * alpha[p]
    return Y


def noisy(rng, Y, noise_var, stated=True, **options):
    spread = np.sqrt(
        np.reshape(noise_var, np.shape(noise_var) + (1,) * (Y.ndim - np.ndim(noise_var)))
    )
    return ac.Measurement.from_matrix(
        Y + spread * gaussian(rng, *Y.shape), noise_var if stated else None, **options
    )


@dataclass
class Truth:
    alpha: np.ndarray
    beta: np.ndarray

    @classmethod
    def draw(cls, rng, antennas, spread_db=0.0):
        return cls(*random_gains(rng, 2, antennas, spread_db=spread_db))

    @property
    def c(self):
        return self.beta / self.alpha

    def known(self, reference=0):
        return self.alpha[reference], self.beta[reference]

    def trials(self, links, h, count):
        """Y[rx, tx, trial] with the same gains in each."""
        return matrix(links, self.alpha[:, None] * np.ones(count), self.beta[:, None], h)


class Chains:
    """Each has a phase, a delay and one echo, so its response is known at any frequency."""

    def __init__(self, rng, M, echo=0.0, echo_delay=0.0, skew=10):
        self.delay, self.turns = (
            rng.uniform(-skew / 2, skew / 2, (2, M, 1)),
            rng.random((2, 2, M, 1)),
        )
        self.echo, self.echo_delay = echo, echo_delay * rng.uniform(0.7, 1, (2, M, 1))

    def at(self, cycles):
        ripple = 1 + self.echo * np.exp(2j * np.pi * (self.turns[0] - self.echo_delay * cycles))
        return np.exp(2j * np.pi * (self.turns[1] - self.delay * cycles)) * ripple

    def c(self, cycles):
        alpha, beta = self.at(cycles)
        return beta / alpha / (beta / alpha)[0]


def kinds(calibration):
    return {(finding.kind, finding.antennas) for finding in calibration.findings}
