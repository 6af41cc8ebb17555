# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest

import arraycal as ac
from synthetic import matrix, noisy

M, RATE = 6, 1e6
STAR = ac.Wiring.star(M)


class Chains:
    """Each has a phase, a delay and one echo, so its response is known at any frequency."""

    def __init__(self, rng, echo, echo_delay):
        self.delay, self.turns = rng.uniform(-5, 5, (2, M, 1)), rng.random((2, 2, M, 1))
        self.echo, self.echo_delay = echo, echo_delay * rng.uniform(0.7, 1, (2, M, 1))

    def at(self, cycles):
        ripple = 1 + self.echo * np.exp(2j * np.pi * (self.turns[0] - self.echo_delay * cycles))
        return np.exp(2j * np.pi * (self.turns[1] - self.delay * cycles)) * ripple

    def c(self, cycles):
        alpha, beta = self.at(cycles)
        return beta / alpha / (beta / alpha)[0]


def measure(seed, bins, echo=0.0, echo_delay=0.0, noise_var=1e-3):
    rng, cycles = np.random.default_rng(seed), np.linspace(-0.44, 0.44, bins)
    chains = Chains(rng, echo, echo_delay)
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
