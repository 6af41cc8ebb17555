# SPDX-License-Identifier: GPL-3.0-or-later
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import arraycal as ac
from synthetic import Truth, matrix, random_gains, random_looped, random_tree

SEEDS = st.integers(0, 10**6)


def numerical_fisher(mean, theta, noise):
    """By finite differences in the real and imaginary parts."""
    x = theta.view(float)
    slopes = np.array(
        [
            (mean((x + d).view(complex)) - mean((x - d).view(complex))) / 2e-6
            for d in 1e-6 * np.eye(len(x))
        ]
    )
    return 2 * (slopes.conj() / noise @ slopes.T).real


def depths(links, reference):
    depth = {reference: 0}
    for _ in links:
        depth |= {
            q: depth[p] + 1
            for ends in links
            for p, q in (ends, ends[::-1])
            if p in depth and q not in depth
        }
    return np.array([depth[m] for m in range(len(depth))])


@settings(max_examples=25)
@given(
    SEEDS,
    st.integers(3, 8),
    st.integers(0, 6),
    st.sampled_from(["known", "unanchored", "unknown h"]),
)
def test_crlb_is_the_inverse_of_a_numerical_fisher_matrix(seed, M, extra, case):
    rng = np.random.default_rng(seed)
    links = random_looped(rng, M, extra) + [(1, 1)] * (case == "unanchored")
    truth, h, noise = (
        Truth.draw(rng, M, 3),
        random_gains(rng, len(links), spread_db=6),
        rng.uniform(0.001, 0.01, (M, M)),
    )
    measured = ~np.isnan(matrix(links, truth.alpha, truth.beta))
    rest = {"known": truth.alpha[1:], "unanchored": np.append(truth.alpha[1:], 1), "unknown h": h}[
        case
    ]

    def parts(theta):
        beta, rest = np.append(truth.beta[0], theta[: M - 1]), theta[M - 1 :]
        if case == "unknown h":
            return truth.alpha, beta, rest
        return (
            np.append(truth.alpha[0], rest[: M - 1]),
            beta,
            h * (rest[-1] if case == "unanchored" else 1),
        )

    theta = np.append(truth.beta[1:], rest)
    covariance = np.linalg.inv(
        numerical_fisher(lambda t: matrix(links, *parts(t))[measured], theta, noise[measured])
    )
    mode = "relative" if case == "unknown h" else "full"
    bound = ac.crlb(
        ac.Wiring(M, links, 0, h),
        noise,
        truth.alpha,
        truth.beta,
        mode=mode,
        reference_known=case == "known",
    )
    for name in ("c",) if case == "unknown h" else ("alpha", "beta", "c"):
        for m in range(M):
            # A Fisher matrix of one value with unit noise is twice its gradients' outer product.
            outer = numerical_fisher(
                lambda t, m=m, name=name: getattr(Truth(*parts(t)[:2]), name)[[m]], theta, 1
            )
            assert getattr(bound, name)[m] == pytest.approx(
                np.trace(outer @ covariance) / 2, rel=1e-5, abs=1e-12
            )


def test_with_unknown_lines_only_c_is_bounded():
    bound = ac.crlb(ac.Wiring.chain(3), 0.01)
    np.testing.assert_allclose(bound.c, [0, 0.02, 0.04])
    assert bound.alpha.tolist() == [0, np.inf, np.inf]


@given(SEEDS, st.integers(2, 40))
def test_proposition_4(seed, M):
    rng = np.random.default_rng(seed)
    links, f, (a, b, h, noise) = random_tree(rng, M), int(rng.integers(M)), rng.uniform(0.2, 3, 4)
    bound = ac.crlb(
        ac.Wiring(M, links, f, h), noise / 100, a * random_gains(rng, M), b * random_gains(rng, M)
    )
    unit = depths(links, f) * noise / 100 / h**2
    np.testing.assert_allclose(
        [bound.alpha, bound.beta, bound.c], [unit / b**2, unit / a**2, 2 * unit / a**4]
    )


@given(SEEDS, st.integers(3, 15))
def test_propositions_2_and_3_rewiring_leaves_leads_to_the_star(seed, M):
    links = random_tree(np.random.default_rng(seed), M)
    while any(0 not in link for link in links):
        degree = np.bincount(np.ravel(links))
        leaves = [(link, m) for link in links if 0 not in link for m in link if degree[m] == 1]
        assert leaves, "Proposition 2"
        (link, leaf), before = leaves[0], ac.crlb(ac.Wiring(M, links, h=1), 0.01).alpha
        links = [(0, leaf) if other == link else other for other in links]
        after = ac.crlb(ac.Wiring(M, links, h=1), 0.01).alpha
        assert before[leaf] == pytest.approx(after[leaf] + after[sum(link) - leaf])
        np.testing.assert_allclose(np.delete(after, leaf), np.delete(before, leaf))


@given(SEEDS, st.integers(3, 30))
def test_corollary_1_no_tree_beats_the_star(seed, M):
    links = random_tree(np.random.default_rng(seed), M)
    tree, star = (
        ac.crlb(wiring, 0.01).trace for wiring in (ac.Wiring(M, links, h=1), ac.Wiring.star(M, h=1))
    )
    assert tree == pytest.approx(star) if all(0 in link for link in links) else tree > star + 0.019


def test_on_a_triangle_alpha_and_beta_are_correlated():
    bound = ac.crlb(ac.Wiring(3, itertools.combinations(range(3), 2), h=1), 0.01)
    assert bound.c[1] == pytest.approx(0.02 * 2 / 3)
    bound = ac.crlb(ac.Wiring.all_pairs(4, h=1), 0.01)
    assert bound.c[1] != pytest.approx(bound.alpha[1] + bound.beta[1], rel=0.05)


@pytest.mark.parametrize("noise_var", [1e-20, 1e6])
def test_the_bound_is_proportional_to_the_noise_at_any_level(noise_var):
    assert ac.crlb(ac.Wiring.all_pairs(4, h=1), noise_var).c[1] / noise_var == pytest.approx(1)
