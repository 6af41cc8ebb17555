# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest

import arraycal as ac
from synthetic import Chains, matrix, noisy

M, RATE = 6, 1e6
STAR = ac.Wiring.star(M)


def measure(seed, bins, echo=0.0, echo_delay=0.0, noise_var=1e-3):
    rng, cycles = np.random.default_rng(seed), np.linspace(-0.44, 0.44, bins)
    chains = Chains(rng, M, echo, echo_delay)
    return (
        chains,
        cycles,
        noisy(rng, matrix(STAR.links, *chains.at(cycles)), noise_var, freq_hz=cycles * RATE),
    )


@pytest.mark.parametrize(
    ("echo", "echo_delay", "most"),
    [(0, 0, 0.05), (0.06, 5, 0.15), (0.06, 40, 0.6), (0.2, 110, 1.1)],
)
def test_smoothing_beats_bin_by_bin_without_flattening_ripple(echo, echo_delay, most):
    chains, cycles, measurement = measure(18, 256, echo, echo_delay)
    smooth, by_bin = (ac.estimate(STAR, measurement, smoothing=on) for on in (True, False))
    mse = [np.mean(abs(found.c - chains.c(cycles)) ** 2) for found in (smooth, by_bin)]
    assert mse[0] < most * mse[1]
    assert smooth.covers(chains.c(cycles))[1:].mean() > 0.93


def test_each_antennas_delay_is_found():
    chains, _, measurement = measure(19, 64)
    delay = (chains.delay[1] - chains.delay[0])[:, 0]
    np.testing.assert_allclose(
        ac.estimate(STAR, measurement).delay_s() * RATE, delay - delay[0], atol=0.01
    )


def test_coefficients_on_an_ofdm_grid():
    chains, _, measurement = measure(20, 64, 0.06, 5, 1e-7)
    found, subcarriers = ac.estimate(STAR, measurement), np.fft.fftfreq(2048)[np.r_[1:601, -600:0]]
    np.testing.assert_allclose(
        found.weights(freq_hz=subcarriers * RATE), chains.c(subcarriers), atol=3e-3
    )
    with pytest.raises(ac.ArraycalError, match="outside the measured band"):
        found.weights(freq_hz=[0.49 * RATE])


def test_the_filters_have_that_response_and_the_stated_latency():
    chains, _, measurement = measure(21, 64, 0.06, 5, 1e-7)
    spectrum = np.fft.fft(ac.estimate(STAR, measurement).fir(64, sample_rate=RATE), 1024)
    cycles = np.fft.fftfreq(1024)
    inside = abs(cycles) <= 0.4
    np.testing.assert_allclose(
        (spectrum * np.exp(2j * np.pi * cycles * 32))[:, inside],
        chains.c(cycles[inside]),
        atol=4e-3,
    )
    assert abs(spectrum).max() < 2


@pytest.mark.parametrize(("echo", "echo_delay", "taps"), [(0, 0, 4), (0, 0, 12), (0.2, 50, 64)])
def test_too_few_taps_are_refused(echo, echo_delay, taps):
    found = ac.estimate(STAR, measure(21, 256, echo, echo_delay, 1e-6)[2])
    with pytest.raises(ac.ArraycalError, match=f"{taps} taps miss the response of antenna"):
        found.fir(taps, sample_rate=RATE)
    assert found.fir(512, sample_rate=RATE).shape == (M, 512)


@pytest.mark.parametrize("stated", [True, False])
def test_filters_need_not_follow_noise(stated):
    chains, cycles, measurement = measure(21, 256, noise_var=5e-3)
    if not stated:
        measurement = ac.Measurement.from_matrix(measurement.to_matrix(), None, cycles * RATE)
    filters = ac.estimate(STAR, measurement, smoothing=False).fir(64, sample_rate=RATE)
    response = filters @ np.exp(-2j * np.pi * np.outer(np.arange(64) - 32, cycles))
    assert np.mean(abs(response - chains.c(cycles)) ** 2) < 5e-3


def test_tracking_recovers_ripple_that_hides_in_each_sounding():
    covered, mse = np.zeros((2, 4, 100))
    for seed, cycles in enumerate([np.linspace(-0.44, 0.44, 32)] * 4):
        rng = np.random.default_rng(seed)
        chains, calibrator = (
            Chains(rng, M, 0.02, 6),
            ac.Calibrator({"antennas": M, "wiring": "star"}),
        )
        Y, c = matrix(STAR.links, *chains.at(cycles)), chains.c(cycles)
        for k in range(100):
            found = calibrator.update(noisy(rng, Y, 3e-3, freq_hz=cycles * RATE))
            covered[seed, k], mse[seed, k] = (
                found.covers(c)[1:].mean(),
                np.mean(abs(found.c - c) ** 2),
            )
    print(covered.mean(axis=0)[[0, 3, 15, 99]], mse[:, -1].mean() / mse[:, 0].mean())
    assert covered.mean() > 0.93
    assert covered.mean(axis=0).min() > 0.88
    assert mse[:, -1].mean() < mse[:, 0].mean() / 20


def test_frequencies_may_come_in_any_order():
    _, _, measurement = measure(22, 32)
    order = np.random.default_rng(0).permutation(32)
    shuffled = ac.Measurement.from_matrix(
        measurement.to_matrix()[..., order], 1e-3, measurement.freq_hz[order]
    )
    np.testing.assert_allclose(
        ac.estimate(STAR, shuffled).c, ac.estimate(STAR, measurement).c[:, order], rtol=1e-5
    )


def test_the_error_of_the_lines_is_not_smoothed_away():
    _, _, measurement = measure(23, 128)
    found = ac.estimate(STAR.replace(h=1, line_variance=1e-3), measurement, "full", (1, 1))
    assert np.all(found.alpha_std[1:] > 0.95 * np.sqrt(1e-3) * abs(found.alpha[1:]))


@pytest.mark.parametrize("blank", [np.nan, 0])
def test_unused_subcarriers_are_bridged_and_have_no_error_bar(blank):
    chains, cycles, measurement = measure(24, 65, noise_var=1e-6)
    Y, unused = measurement.to_matrix(), [0, 1, 32, 64]
    Y[..., unused] *= blank
    found = ac.estimate(STAR, ac.Measurement.from_matrix(Y, 1e-6, measurement.freq_hz))
    assert not found.findings
    assert np.flatnonzero(np.isinf(found.c_std[1])).tolist() == unused
    np.testing.assert_allclose(found.c, chains.c(cycles), atol=0.005)
    np.testing.assert_allclose(found.weights(), chains.c(np.zeros(1))[:, 0], atol=0.005)
