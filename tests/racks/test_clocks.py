# SPDX-License-Identifier: GPL-3.0-or-later
"""Other clocks are given in true hertz, and one steady clock draws no finding."""

import numpy as np
import pytest
from benchmarks import clocks

import arraycal as ac
from arraycal.estimation.clocks import AverageOffsets, Offsets, clock_offsets
from marks import slow
from synthetic import matrix, noisy


@pytest.mark.parametrize(
    ("kind", "offsets_hz", "period_s", "soundings"),
    [
        ("half duplex", [0, 25], 0.04, 5),  # c makes two whole turns in a period
        ("half duplex", [40, 0], 0.04, 5),  # and here an alias fits between the bursts
        ("mirrored", [0, 1500], 0.02, 5),
        ("not mirrored", [0, -50], 0.02, 8),
        slow("half duplex", [0, 1], 0.5, 16),
        slow("mirrored", [0, 1], 0.5, 30),
        slow("mirrored", [0, -1], 0.1, 16),
        slow("mirrored", [0, 30, -3000], 0.05, 12),
        slow("not mirrored", [0, 5], 0.1, 60),
    ],
)
def test_an_offset_is_given_in_true_hertz_and_never_locks(kind, offsets_hz, period_s, soundings):
    outcome = clocks.judge(clocks.rack(kind, offsets_hz, period_s), soundings)
    assert outcome.right_from, outcome.last
    assert not outcome.locked


def test_each_antenna_takes_its_surest_path():
    ends = np.array([[0, 1], [2, 1], [0, 2], [2, 3]])
    links = Offsets(np.array([5.0, -2, 99, 1]), np.array([1, 1, 9, np.inf]))
    found = clock_offsets(4, ends, links, reference=0)
    np.testing.assert_allclose(found, [[0, 5, 7, 0], [0, 1, 2, np.inf]])


@pytest.mark.parametrize(("variance", "expected"), [(0.25, 41.5), (4, 41)])
def test_a_fine_estimate_is_taken_only_if_one_alias_fits(variance, expected):
    coarse = Offsets(np.array([41.0]), np.array([variance]))
    assert coarse.refined(Offsets(np.array([1.5]), np.array([0.01])), 5).hertz == expected


def test_an_average_skips_a_glitch_and_follows_a_change():
    average, means = AverageOffsets(1), []
    for hertz in [0] * 20 + [70, 0, 0, 25, 25]:
        average.add(Offsets(np.array([hertz]), np.ones(1)), np.array([True]))
        means.append(average.offsets().hertz[0])
    assert means == [0] * 24 + [25]


def test_scatter_beyond_the_stated_noise_is_not_drift():
    rng, calibrator = np.random.default_rng(80), ac.Calibrator({"antennas": 32, "wiring": "star"})
    links, findings = ac.Wiring.star(32).links, []
    for k in range(200):
        beta = np.exp(1j * np.radians(1.2) * rng.standard_normal(32) * (np.arange(32) > 0))
        y = noisy(rng, matrix(links, np.ones(32), beta), 1.5e-4)
        calibrator.update(y, k * calibrator._array.schedule.period)
        findings += calibrator.status.findings if k >= 10 else ()
    assert not findings


@pytest.mark.slow
def test_a_steady_array_that_is_not_mirrored_draws_no_finding():
    assert not clocks.false_alarms("b210", mirrored=False, soundings=200)
