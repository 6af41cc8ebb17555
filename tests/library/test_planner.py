# SPDX-License-Identifier: GPL-3.0-or-later
import itertools

import numpy as np
import pytest

import arraycal as ac
from arraycal.planning import planner
from arraycal.planning.planner import line_gains
from arraycal.sounding.access import assign_slots


def trace(M, links, f, h):
    """From the Fisher matrix of the paper's Proposition 1, with unit gains."""
    weight = np.zeros((M, M))
    for p, q in links:
        weight[p, q] = weight[q, p] = h[p, q] ** 2
    others = np.arange(M) != f
    degree, weight = np.diag(weight.sum(axis=1)[others]), weight[others][:, others]
    eigenvalues = np.linalg.eigvalsh(np.block([[degree, weight], [weight, degree]]))
    return np.sum(1 / eigenvalues) if eigenvalues[0] > 1e-9 else np.inf


def slots(wiring, access):
    return assign_slots(wiring, access)[-1].slot + 1


@pytest.mark.parametrize(
    ("M", "lines", "ports", "reference", "loss"),
    [
        (5, 6, None, 2, 0),
        (5, 7, 3, None, 4),
        (6, 5, 2, None, 0),
        (6, 8, [4, 3, 3, 2, 1, 3], 1, 3),
        (7, 6, 2, 0, 2),
        (7, 18, None, 3, 5),
    ],
)
def test_it_equals_exhaustive_search(M, lines, ports, reference, loss):
    positions = np.random.default_rng(M).random((M, 2))
    h, limit = line_gains(M, positions, loss), np.broadcast_to(ports or M, M)
    best = min(
        trace(M, links, f, h)
        for links in itertools.combinations(itertools.combinations(range(M), 2), lines)
        if np.all(np.bincount(np.ravel(links), minlength=M) <= limit)
        for f in (range(M) if reference is None else [reference])
    )
    wiring = ac.plan(M, lines, ports, reference, positions_m=positions, loss_db_per_m=loss)
    assert ac.crlb(wiring, 1e-3).trace == pytest.approx(1e-3 * best)


@pytest.mark.parametrize("M", [2, 5, 7, 8, 64])
def test_under_the_papers_assumptions_it_returns_the_star(M):
    assert all(1 in link for link in ac.plan(M, M - 1, reference=1).links)


@pytest.mark.parametrize(("lines", "ports"), [(6, 3), (8, None), (9, 3), (12, 4)])
def test_local_search_comes_within_3_percent_of_the_best(lines, ports, monkeypatch):
    options = {"positions_m": np.random.default_rng(lines).random((7, 2)), "loss_db_per_m": 3}
    best = ac.crlb(ac.plan(7, lines, ports, **options), 1e-3).trace
    monkeypatch.setattr(planner, "MOST_SEARCHED_WHOLLY", 0)
    assert ac.crlb(ac.plan(7, lines, ports, **options), 1e-3).trace <= 1.03 * best


@pytest.mark.parametrize("M", [6, 24])
@pytest.mark.parametrize(("access", "most"), [("parallel", 4), ("switched", 6), ("coded", 2)])
def test_a_time_budget_is_kept(M, access, most):
    wiring = ac.plan(M, 2 * M, access=access, max_slots=most)
    assert slots(wiring, access) <= most
    assert M - 1 < len(wiring.links) <= 2 * M


def test_with_few_ports_and_equal_time_a_degree_3_tree_has_a_ninth_of_the_stars_bound():
    tree, star = ac.plan(128, 127, 3), ac.Wiring.star(128, h=1)
    scaled = [ac.crlb(wiring, 1e-4 * slots(wiring, "switched")).trace for wiring in (tree, star)]
    assert scaled[0] / scaled[1] == pytest.approx(0.11, abs=0.005)


def test_a_free_reference_goes_to_the_middle_of_a_lossy_row():
    assert (
        ac.plan(11, 10, reference=None, positions_m=np.arange(11), loss_db_per_m=3).reference == 5
    )


@pytest.mark.slow
def test_256_antennas_with_512_lines():
    shares = []
    wiring = ac.plan(256, 512, 6, progress=shares.append)
    assert len(wiring.links) == 512
    assert np.bincount(wiring.ends.ravel()).max() <= 6
    assert ac.crlb(wiring, 1e-3).trace < 0.6 * ac.crlb(ac.Wiring.star(256, h=1), 1e-3).trace
    assert shares == sorted(shares)
    assert shares[-1] == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lines": 3}, "at least 7 lines"),
        ({"max_degree": 1}, "port limits"),
        ({"max_slots": 7}, "at least 8"),
        ({"access": "switched", "max_slots": 3}, "at least 4"),
        ({"loss_db_per_m": 1}, "needs the antennas' positions"),
        ({"positions_m": [1, 2]}, "each of 8 antennas"),
        ({"reference": 8}, "reference"),
    ],
)
def test_an_impossible_plan_is_refused(options, cause):
    with pytest.raises(ac.ArraycalError, match=cause):
        ac.plan(**{"antennas": 8, "lines": 9} | options)
