# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import arraycal as ac
from arraycal.study.experiments import mse_and_bound, standard_wirings
from marks import slow
from synthetic import Truth, kinds, matrix, noisy, random_gains, random_tree


@given(st.integers(0, 10**6), st.integers(2, 30))
def test_the_recursion_is_the_papers_on_any_tree_with_unequal_lines(seed, antennas):
    rng = np.random.default_rng(seed)
    links, f = random_tree(rng, antennas), int(rng.integers(antennas))
    h, truth = random_gains(rng, antennas - 1, spread_db=3), Truth.draw(rng, antennas, 1)
    measurement = noisy(rng, matrix(links, truth.alpha, truth.beta, h), 1e-4)
    Y, alpha, beta = measurement.to_matrix(), {f: truth.alpha[f]}, {f: truth.beta[f]}
    while len(alpha) < antennas:
        for line, ends in zip(h, links, strict=True):
            for p, r in (ends, ends[::-1]):
                if p in alpha and r not in alpha:
                    alpha[r], beta[r] = Y[p, r] / (line * beta[p]), Y[r, p] / (line * alpha[p])
    alpha, beta = (np.array([gain[m] for m in range(antennas)]) for gain in (alpha, beta))

    full = ac.estimate(ac.Wiring(antennas, links, f, h), measurement, "full", truth.known(f))
    relative = ac.estimate(ac.Wiring(antennas, links, f), measurement)
    np.testing.assert_allclose([full.alpha, full.beta, full.c], [alpha, beta, beta / alpha])
    np.testing.assert_allclose(relative.c, beta / alpha / truth.c[f])
    assert relative.alpha is None
    assert relative.c_std[f] == 0


@pytest.mark.parametrize(
    ("name", "mode", "expected"),
    [
        ("star", "full", (1.00, 1.00, 1.00)),
        ("star", "relative", (1.2, 1.01, 1.00)),
        ("combined", "full", (1.6, 1.04, 1.00)),
        ("combined", "relative", (2.2, 1.07, 1.01)),
        slow("chain", "full", (None, 1.25, 1.02)),
        slow("chain", "relative", (None, 1.6, 1.05)),
    ],
)
def test_mse_over_crlb_with_128_antennas(name, mode, expected):
    wiring, rng = standard_wirings()[name], np.random.default_rng(1)
    for snr_db, ratio in zip((10, 20, 30), expected, strict=True):
        # At 10 dB a division by noise has so heavy a tail that only a median of means repeats.
        batches = [
            mse_and_bound(wiring, mode, 10 ** (-snr_db / 10), 0, 800 if ratio else 5000, rng)
            for _ in range(5)
        ]
        mse, bound = (
            np.median(batches, axis=0) if snr_db == 10 and ratio else np.mean(batches, axis=0)
        )
        if ratio is None:  # heavy-tailed: about 30, and over 900
            assert mse / bound > (15 if mode == "full" else 900)
        else:
            assert mse / bound == pytest.approx(ratio, rel=0.1 if ratio > 1.15 else 0.04)


@pytest.mark.parametrize("name", ["star", "combined", "chain"])
def test_line_variance_sets_a_floor_under_full_calibration(name):
    rng = np.random.default_rng(2)
    mse, bound = mse_and_bound(standard_wirings()[name], "full", 1e-4, 1e-3, 2000, rng)
    assert mse / bound == pytest.approx(11, rel=0.08)


@pytest.mark.parametrize("mode", ["relative", "full"])
def test_a_prior_brings_the_chain_at_10_db_below_the_bound(mode):
    rng = np.random.default_rng(3)
    wiring, truth = ac.Wiring.chain(128, 64, h=1), Truth.draw(rng, 128)
    measurement = noisy(rng, truth.trials(wiring.links, 1, 200), 0.1)
    found = ac.estimate(wiring, measurement, mode, truth.known(64), gain_spread_db=0.5)
    name = "c" if mode == "relative" else "alpha"
    mse = np.mean(abs(getattr(found, name) - getattr(truth, name)[:, None]) ** 2)
    assert mse < 0.5 * getattr(ac.crlb(wiring, 0.1), name).mean()


def test_without_any_noise_figure_there_are_no_error_bars_and_it_says_so():
    found = ac.estimate(
        ac.Wiring.star(3), ac.Measurement.from_matrix(np.ones((3, 3))), gain_spread_db=1
    )
    assert np.isnan(found.c_std[1:]).all()
    assert ("noise_unknown", ()) in kinds(found)
    np.testing.assert_allclose(found.c, 1)
