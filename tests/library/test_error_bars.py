# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest

import arraycal as ac
from synthetic import Truth, gaussian, grid, matrix, noisy, random_gains, ring

ALL_PAIRS = ac.Wiring.all_pairs(8).links
CHAIN = ac.Wiring.chain(8).links
TRIALS = 1500


def coverage(found, truth):
    """For each quantity, the share of ellipses that hold the truth, and of circles from `*_std`."""
    for name in found.gains:
        true = getattr(truth, name)
        true = true / true[0] * getattr(found, name)[0, 0] if true.ndim == 1 else true
        true = np.broadcast_to(true.reshape(len(true), -1), found.c.shape)
        in_circle = (
            abs(getattr(found, name) - true) ** 2
            < -np.log(0.05) * getattr(found, f"{name}_std") ** 2
        )
        yield found.covers(true, name)[1:].mean(), in_circle[1:].mean()


@pytest.mark.parametrize(
    ("links", "mode", "stated", "anchored"),
    [
        (CHAIN, "relative", True, False),
        (CHAIN, "full", True, True),
        ([*CHAIN, (5, 5)], "full", True, False),
        (ring(8), "relative", True, False),
        (ring(8), "relative", False, False),
        (ring(8, (1, 2)), "relative", False, False),
        (ALL_PAIRS, "relative", True, False),
        (ALL_PAIRS, "relative", False, False),
        (ALL_PAIRS, "full", True, False),
        (ALL_PAIRS, "full", False, True),
    ],
)
def test_regions_cover_95_percent(links, mode, stated, anchored):
    rng = np.random.default_rng(11)
    truth, h = Truth.draw(rng, 8, 1), random_gains(rng, len(links), spread_db=3)
    measurement = noisy(rng, truth.trials(links, h, TRIALS), 1e-3, stated)
    found = ac.estimate(
        ac.Wiring(8, links, 0, h), measurement, mode, truth.known() if anchored else None
    )
    for ellipse, circle in coverage(found, truth):
        assert 0.93 <= ellipse <= 0.97
        assert 0.93 <= circle <= 0.97
    if not stated:
        assert found.fit.noise_var == pytest.approx(1e-3, rel=0.1)


@pytest.mark.parametrize(("links", "antennas"), [(CHAIN, 8), (grid(3), 9), (ALL_PAIRS, 8)])
def test_a_stated_line_tolerance_enters_the_bars_of_full_calibration(links, antennas):
    rng = np.random.default_rng(12)
    truth = Truth.draw(rng, antennas)
    h = 0.1 * (1 + np.sqrt(1e-3) * gaussian(rng, len(links), TRIALS))
    wiring = ac.Wiring(antennas, links, 0, 0.1, line_variance=1e-3)
    found = ac.estimate(
        wiring, noisy(rng, truth.trials(links, h, TRIALS), 1e-6), "full", truth.known()
    )
    assert all(0.93 <= ellipse <= 0.97 for ellipse, _ in coverage(found, truth))
    assert np.median(found.alpha_std[1:]) > 1.5 * np.median(found.c_std[1:])


def test_line_errors_that_were_not_stated_are_found_from_loops():
    rng = np.random.default_rng(13)
    truth, h = Truth.draw(rng, 8), 1 + np.sqrt(1e-3) * gaussian(rng, 28, 600)
    found = ac.estimate(
        ac.Wiring.all_pairs(8, h=1), noisy(rng, truth.trials(ALL_PAIRS, h, 600), 1e-5), "full"
    )
    assert all(0.93 <= ellipse <= 0.97 for ellipse, _ in coverage(found, truth))
    assert found.fit.excess_line_variance == pytest.approx(1e-3, rel=0.1)


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(("gain", "phase"), [(0.05, 0.05), (0.01, 0.1)])
def test_wander_beyond_noise_is_estimated_and_covered(gain, phase, stated):
    rng, wiring = np.random.default_rng(14), ac.Wiring.all_pairs(10)
    truth, h = Truth.draw(rng, 10), random_gains(rng, 45, spread_db=6)
    Y = truth.trials(wiring.links, h, 600)
    Y *= np.exp(gain * rng.standard_normal(Y.shape) + 1j * phase * rng.standard_normal(Y.shape))
    found = ac.estimate(wiring, noisy(rng, Y, 1e-4, stated))
    assert 0.93 <= found.covers(np.outer(truth.c / truth.c[0], np.ones(600)))[1:].mean() <= 0.97
    assert found.fit.excess_phase_deg == pytest.approx(np.degrees(phase), rel=0.1)
    assert found.fit.p_value is None if not stated else found.fit.p_value < 1e-9


def test_regions_with_a_prior_cover_gains_drawn_from_it():
    rng = np.random.default_rng(15)
    truth = Truth(*random_gains(rng, 2, 8, TRIALS, spread_db=0.3))
    measurement = noisy(rng, matrix(CHAIN, truth.alpha, truth.beta), 5e-3)
    found = ac.estimate(ac.Wiring.chain(8), measurement, gain_spread_db=0.3)
    assert 0.93 <= found.covers(truth.c / truth.c[0])[1:].mean() <= 0.97


def test_the_p_value_of_a_good_fit_is_uniform():
    rng = np.random.default_rng(16)
    Y = matrix(ALL_PAIRS, *random_gains(rng, 2, 8))
    values = [
        ac.estimate(ac.Wiring.all_pairs(8), noisy(rng, Y, 1e-3)).fit.p_value for _ in range(400)
    ]
    np.testing.assert_allclose(np.quantile(values, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.06)
