# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest

import arraycal as ac
from marks import slow
from synthetic import Truth, gaussian, grid, kinds, matrix, noisy, random_gains, ring

NOISE = 10**-2.5
WIRINGS = [
    (8, ac.Wiring.all_pairs(8).links),
    (12, ring(12, (1, 2))),
    (16, grid(4)),
    (12, ring(12, (1, 6))),
    (9, ring(9)),
]
CHAIN_AND_LINK = ("weak_tx", "weak_rx", "broken_link", "nonreciprocal_link")


def healthy(rng, M, links, h_stated=True, line_spread_db=1.0):
    truth, h = Truth.draw(rng, M, 1), random_gains(rng, len(links), spread_db=line_spread_db)
    return (
        ac.Wiring(M, links, 0, h if h_stated else None),
        truth,
        matrix(links, truth.alpha, truth.beta, h),
    )


def inject(rng, Y, links, kind, antenna=None):
    """A fault of 15 dB or more. Returns how it should be named."""
    loss = 10 ** (-rng.choice([15, 15, 18, 25, 40, 100]) / 20)
    m, (p, q) = (
        int(rng.integers(len(Y))) if antenna is None else antenna,
        links[rng.integers(len(links))],
    )
    places = {
        "weak_tx": np.s_[:, m],
        "weak_rx": np.s_[m],
        "broken_link": ([p, q], [q, p]),
        "nonreciprocal_link": (p, q),
    }
    Y[places[kind]] *= loss
    return kind, (m,) if kind.startswith("weak") else (p, q)


def named(found):
    return {
        (kind, antennas)
        for kind, antennas in kinds(found)
        if kind in (*CHAIN_AND_LINK, "model_misfit")
    }


def assert_rest_is_calibrated(found, truth, faulty=()):
    well = [m for m in range(found.antennas) if m not in faulty]
    assert found.valid[well].all()
    true_c = truth.c / truth.c[found.reference]
    if found.reference in faulty:  # its loss is in every coefficient
        true_c = true_c * np.median(abs(found.c / true_c)[well])
    assert found.gains["c"].distance(true_c[:, None])[well].max() < 20
    assert abs(found.weights()).max() < 14 * np.median(abs(found.weights()[well])) < 100


@pytest.mark.parametrize("h_stated", [slow(True), False])
def test_99_percent_of_single_faults_are_named(h_stated):
    rng, right = np.random.default_rng(27), 0
    for trial in range(1000):
        M, links = WIRINGS[trial % 5]
        wiring, _, Y = healthy(rng, M, links, h_stated)
        expected = inject(rng, Y, links, CHAIN_AND_LINK[trial % 4])
        right += named(ac.estimate(wiring, noisy(rng, Y, NOISE))) == {expected}
    print(right)
    assert right >= 990


@pytest.mark.parametrize("h_stated", [True, slow(False)])
def test_at_most_1_percent_of_healthy_soundings_raise_a_finding(h_stated):
    rng, raised = np.random.default_rng(28), 0
    for trial in range(1000):
        wiring, _, Y = healthy(rng, *WIRINGS[trial % 5], h_stated)
        mode = "full" if h_stated and trial % 5 in (0, 1) else "relative"
        raised += bool(ac.estimate(wiring, noisy(rng, Y, NOISE), mode).findings)
    print(raised)
    assert raised <= 10


@pytest.mark.parametrize(
    ("M", "links"), [(12, ac.Wiring.all_pairs(12).links), (18, ring(18, (1, 2, 5)))]
)
def test_faults_on_a_third_of_the_antennas_are_found(M, links):
    rng, right = np.random.default_rng(29), 0
    for _ in range(100):
        wiring, truth, Y = healthy(rng, M, links, h_stated=False)
        faulty = rng.choice(M, M // 3, replace=False).tolist()
        expected = {inject(rng, Y, links, rng.choice(["weak_tx", "weak_rx"]), m) for m in faulty}
        found = ac.estimate(wiring, noisy(rng, Y, NOISE))
        right += named(found) == expected
        assert_rest_is_calibrated(found, truth, faulty)
    print(right)
    assert right >= 97


def test_where_lines_differ_widely_weak_chains_are_found_from_c():
    rng, right, (M, links) = np.random.default_rng(30), 0, WIRINGS[1]
    for trial in range(200):
        wiring, _, Y = healthy(rng, M, links, h_stated=False, line_spread_db=8)
        expected = inject(rng, Y, links, CHAIN_AND_LINK[trial % 2])
        right += named(ac.estimate(wiring, noisy(rng, Y, 1e-6))) == {expected}
    print(right)
    assert right >= 194


@pytest.mark.parametrize("mode", ["relative", "full"])
@pytest.mark.parametrize("kind", ["weak_tx", "weak_rx"])
def test_a_dead_reference_is_named_muted_and_replaced(kind, mode):
    rng = np.random.default_rng(31)
    wiring, truth, Y = healthy(rng, *WIRINGS[1])
    Y[np.s_[:, 0] if kind == "weak_tx" else 0] *= 0
    found = ac.estimate(wiring, noisy(rng, Y, NOISE), mode)
    assert kinds(found) == {(kind, (0,)), ("reference_moved", (0, 1))}
    assert (found.valid[0], found.weights()[0], found.c[0], found.c_std[0]) == (False, 0, 1, np.inf)
    assert_rest_is_calibrated(found, truth, [0])


@pytest.mark.parametrize("stated", [True, False])
def test_links_that_turn_one_direction_are_rejected_by_their_loops(stated):
    rng = np.random.default_rng(32)
    wiring, truth, Y = healthy(rng, *WIRINGS[0])
    Y[0, 3] *= 1j
    Y[5, 2] *= -1
    found = ac.estimate(wiring, noisy(rng, Y, NOISE, stated))
    assert kinds(found) == {("nonreciprocal_link", (0, 3)), ("nonreciprocal_link", (2, 5))}
    assert found.link_used.sum() == 26
    assert found.gains["c"].distance((truth.c / truth.c[0])[:, None]).max() < 15


def test_where_the_wiring_cannot_tell_faults_apart_it_says_so_and_trusts_neither():
    rng = np.random.default_rng(33)
    links = [*ac.Wiring.all_pairs(5).links, (3, 5), (4, 5)]
    wiring, truth, Y = healthy(rng, 6, links)
    Y[3, 5] *= 1j
    found = ac.estimate(wiring, noisy(rng, Y, NOISE))
    assert ("nonreciprocal_link", (3, 4, 5)) in kinds(found)
    assert "cannot tell which" in found.findings[0].message
    assert not found.valid[5]
    assert_rest_is_calibrated(found, truth, [5])

    wiring, _, Y = healthy(rng, 6, ac.Wiring.star(6).links)
    Y[0, 4] *= 0.1
    assert "cannot tell" in ac.estimate(wiring, noisy(rng, Y, 1e-5)).findings[0].message


def test_a_cable_on_the_wrong_port_is_named_at_both_places():
    rng = np.random.default_rng(34)
    truth, links = Truth.draw(rng, 6, 1), ring(6)
    Y = np.nan_to_num(matrix([(0, 2), *links[1:]], truth.alpha, truth.beta))
    found = ac.estimate(ac.Wiring(6, links), noisy(rng, Y, NOISE))
    assert kinds(found) == {("broken_link", (0, 1)), ("unexpected_link", (0, 2))}
    assert_rest_is_calibrated(found, truth)


def test_clipped_and_missing_rows_are_named_and_left_out():
    rng = np.random.default_rng(35)
    wiring, truth, Y = healthy(rng, *WIRINGS[0])
    Y[1, 2] = np.nan
    rows = noisy(rng, Y, NOISE)
    found = ac.estimate(
        wiring, ac.Measurement(**vars(rows) | {"clipped": (rows.rx == 4) & (rows.tx == 5)})
    )
    assert kinds(found) == {("clipping", (4,)), ("missing_link", (1, 2))}
    assert found.link_used.sum() == 26
    assert_rest_is_calibrated(found, truth)


@pytest.mark.parametrize("noise_var", [None, 1e-4, NOISE])
@pytest.mark.parametrize("M", [6, 8, slow(16)])
def test_a_random_matrix_does_not_fit_and_gives_no_coefficients(M, noise_var):
    rng = np.random.default_rng(36)
    for _ in range(20):
        found = ac.estimate(
            ac.Wiring.all_pairs(M), ac.Measurement.from_matrix(gaussian(rng, M, M), noise_var)
        )
        assert "model_misfit" in {finding.kind for finding in found.findings}
        assert not found.weights().any()


def test_a_wrong_h_does_not_fit():
    rng = np.random.default_rng(37)
    wiring, _, Y = healthy(rng, *WIRINGS[0])
    found = ac.estimate(wiring.replace(h=1), noisy(rng, Y, NOISE), "full")
    assert "stated h" in found.faults[-1].message
    assert not found.valid.any()


def test_widely_unequal_but_healthy_arrays_stay_valid():
    rng = np.random.default_rng(38)
    for trial in range(300):
        M, links = [*WIRINGS, (4, ac.Wiring.chain(4).links), (6, ac.Wiring.star(6).links)][
            trial % 7
        ]
        truth, h = Truth.draw(rng, M, 4), random_gains(rng, len(links), spread_db=8)
        Y = matrix(links, truth.alpha, truth.beta, h)
        measurement = noisy(rng, Y, np.nanmin(abs(Y)) ** 2 / 100)
        assert ac.estimate(
            ac.Wiring(M, links, 0, h if trial % 2 else None), measurement
        ).valid.all()


def test_links_that_all_wander_are_not_picked_off_until_the_rest_agree():
    rng, wiring = np.random.default_rng(3), ac.Wiring(8, ring(8, (1, 2, 3, 4)))
    truth, turns = Truth.draw(rng, 8), 0.1 * rng.standard_normal((30, 8, 8))
    for Y in matrix(wiring.links, truth.alpha, truth.beta) * np.exp(1j * turns):
        assert not ac.estimate(wiring, noisy(rng, Y, 1e-4)).faults
