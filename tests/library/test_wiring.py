# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest

import arraycal as ac


def test_named_wirings_have_the_papers_depths():
    for wiring, total in (
        (ac.Wiring.star(128, 64, h=1), 127),
        (ac.Wiring.combined(128, 64, z=5, h=1), 732),
        (ac.Wiring.chain(128, 64, h=1), 4096),
    ):
        assert len(wiring.links) == 127
        assert ac.crlb(wiring, 1.0).alpha.sum() == pytest.approx(total)
    assert len(ac.Wiring.all_pairs(9).links) == 36


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ac.Wiring(4, [(0, 1), (2, 3)]), "disconnected: .* antennas 2, 3 to"),
        (lambda: ac.Wiring(3, [(0, 1), (1, 7)]), "names antenna 7"),
        (lambda: ac.Wiring(3, [(0, 1), (1, -1)]), "names antenna -1"),
        (lambda: ac.Wiring(3, [(1, 2), (2, 3)]), "numbered from 1"),
        (lambda: ac.Wiring(3, [(0, 1), (1, 0), (1, 2)]), "twice"),
        (lambda: ac.Wiring(3, [(0, 1.5), (1, 2)]), "pairs of antenna numbers"),
        (lambda: ac.Wiring(3, None), "pairs of antenna numbers"),
        (lambda: ac.Wiring(3, []), "no links"),
        (lambda: ac.Wiring.star(3, reference=3), "reference is antenna 3"),
        (lambda: ac.Wiring.star(1), "at least 2"),
        (lambda: ac.Wiring.star(10**9), "limit of 16,384"),
        (lambda: ac.Wiring.all_pairs(5000), "limit of 600,000"),
        (lambda: ac.Wiring.star(3, h=[1, 2, 3]), "one for each link"),
        (lambda: ac.Wiring.star(3, h=[1, 0]), r"link \[0, 2\] is zero"),
        (lambda: ac.Wiring.star(3, h="one"), "must hold numbers"),
        (lambda: ac.Wiring.star(3, external=[0]), "cannot be the reference"),
        (lambda: ac.Measurement.from_matrix(np.ones((3, 4))), "shape"),
        (lambda: ac.Measurement.from_matrix(np.full((3, 3), np.nan)), "NaN"),
        (lambda: ac.Measurement.from_matrix(np.full((3, 3), np.inf)), "infinite"),
        (lambda: ac.Measurement.from_matrix(np.ones((3, 3)), -1), "noise_var"),
        (lambda: ac.Measurement.from_matrix(np.ones((3, 3)), np.ones(3)), "shaped like Y"),
        (lambda: ac.Measurement.from_matrix(np.ones((3, 3, 2)), 1, [5, 5]), "twice"),
        (lambda: ac.Measurement.from_matrix(np.ones((3, 3, 2)), 1, [5]), "1 entries for 2"),
    ],
)
def test_bad_values_are_refused_by_cause(make, cause):
    with pytest.raises(ac.ArraycalError, match=cause):
        make()


@pytest.mark.parametrize(
    ("Y", "options", "cause"),
    [
        (np.zeros((3, 3)), {}, "zero"),
        (np.ones((4, 4)), {}, "4 antennas and the wiring has 3"),
        (np.where(np.eye(3), 1, np.nan), {}, "NaN"),
        (np.full((3, 3), 0.01), {}, "above the stated noise"),
        (np.ones((3, 3)), {"mode": "absolute"}, "one of relative, full"),
        (np.ones((3, 3)), {"mode": "full"}, "needs the gain h"),
        (np.ones((3, 3)), {"reference_gains": (1, 0)}, "not zero"),
        (np.ones((3, 3)), {"gain_spread_db": -1}, "at least 0"),
    ],
)
def test_estimate_refuses_by_cause(Y, options, cause):
    with pytest.raises(ac.ArraycalError, match=cause):
        ac.estimate(ac.Wiring.star(3), ac.Measurement.from_matrix(Y, 1e-3), **options)


def test_a_few_zeros_are_dead_links_and_many_are_no_links():
    def pairs(Y):
        return ac.Measurement.from_matrix(Y).pairs().tolist()

    assert pairs(np.eye(4, k=1) + np.eye(4, k=-1)) == [[0, 1], [1, 2], [2, 3]]
    Y = 1 - np.eye(5)
    Y[0, 1] = Y[1, 0] = 0
    assert len(pairs(Y)) == 10
    Y[3] = Y[:, 3] = 0
    assert sum(3 in pair for pair in pairs(Y)) == 4
