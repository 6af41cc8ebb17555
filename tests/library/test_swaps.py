# SPDX-License-Identifier: GPL-3.0-or-later
"""Matrices Y = beta H alpha with their diagonal, healthy or with two cables exchanged."""

import numpy as np
import pytest

import arraycal as ac
from arraycal.diagnosis.cabling import swapped_cables


def ring(M):
    return ac.Wiring(M, [(m, (m + 1) % M) for m in range(M)])


WIRINGS = [ac.Wiring.all_pairs, ac.Wiring.star, ac.Wiring.chain, ring]


def drawn(rng, shape, spread_db):
    return 10 ** (rng.normal(0, spread_db, shape) / 20) * np.exp(2j * np.pi * rng.random(shape))


def healthy(rng, wiring, own_db, strong_db, unwired):
    M, (p, q) = wiring.antennas, wiring.ends.T
    H = unwired * drawn(rng, (M, M), 2)
    H[p, q] = H[q, p] = drawn(rng, len(p), 2)
    H = np.triu(H, 1) + np.triu(H, 1).T
    k = rng.integers(len(p))
    H[[p[k], q[k]], [q[k], p[k]]] *= 10 ** (strong_db / 20)
    np.fill_diagonal(H, 10 ** (own_db / 20) * drawn(rng, M, 1))
    return drawn(rng, (M, 1), 1.5) * H * drawn(rng, M, 1.5) + 0.003 * drawn(rng, (M, M), 2)


def swaps(wiring, Y):
    measurement = ac.Measurement.from_matrix(Y, 1e-5)
    return [f.antennas for f in swapped_cables(wiring, measurement, len(wiring.directed), False)]


@pytest.mark.parametrize("unwired", [np.nan, 0, 0.03, 1])
@pytest.mark.parametrize("wire", WIRINGS)
def test_a_diagonal_and_a_strong_link_are_no_swap(wire, unwired):
    rng = np.random.default_rng(4)
    for _ in range(40):
        wiring = wire(int(rng.integers(3, 9)))
        own_db = rng.uniform(-30, 30) + rng.choice([0, 8]) * rng.normal(size=wiring.antennas)
        assert not swaps(wiring, healthy(rng, wiring, own_db, rng.uniform(10, 30), unwired))


def test_every_antenna_stays_valid_beside_a_link_that_is_louder_than_the_leakage():
    wiring = ac.Wiring.all_pairs(5)
    Y = healthy(np.random.default_rng(5), wiring, 15, 30, 0)
    found = ac.estimate(wiring, ac.Measurement.from_matrix(Y, 1e-5))
    assert found.valid.all()
    assert not found.faults


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("wire", WIRINGS)
def test_exchanged_cables_are_named(wire, axis):
    rng = np.random.default_rng(6)
    for _ in range(20):
        wiring = wire(int(rng.integers(4, 9)))
        order = np.arange(wiring.antennas)
        a, b = sorted(rng.choice(order, 2, replace=False))
        order[[a, b]] = b, a
        Y = healthy(rng, wiring, 20, 0, rng.choice([0, 0.03]))
        assert swaps(wiring, Y.take(order, axis)) == [(a, b)]


def test_a_swap_is_named_where_all_lines_are_alike():
    Y = np.ones((4, 4)) + 9 * np.eye(4)
    assert swaps(ac.Wiring.all_pairs(4), Y[[0, 1, 3, 2]]) == [(2, 3)]
