# SPDX-License-Identifier: GPL-3.0-or-later
"""From samples to status, on chains and lines that are not flat. The channel is made by FFT."""

import numpy as np
import pytest

import arraycal as ac
from arraycal.capture.demultiplexer import Demultiplexer
from arraycal.capture.events import IDEAL, Mark
from synthetic import Chains, gaussian, kinds, matrix

M = 6
BAND = np.linspace(-0.43, 0.43, 87)


def sound(chains, lines=lambda cycles: 1.0, snr_db=40, mode="relative", **description):
    array = ac.load_array({"antennas": M, "wiring": "star"} | description)
    sent = np.fft.fft(np.tile(array.schedule.samples(), 2))
    cycles = np.fft.fftfreq(sent.shape[1])
    Y = np.nan_to_num(matrix(array.wiring.links, *chains.at(cycles), lines(cycles)))
    heard = np.fft.ifft(np.einsum("pqf,qf->pf", Y, sent) * np.exp(-2j * np.pi * 100 * cycles))
    heard = 0.3 * (
        heard + 0.4 * 10 ** (-snr_db / 20) * gaussian(np.random.default_rng(1), *heard.shape)
    )
    sounding = Demultiplexer(array).feed(heard.astype(np.complex64), [Mark(0, IDEAL)])[0]
    calibrator = ac.Calibrator(array, mode)
    calibrator.update(sounding.measurement)
    return calibrator


def distance(calibration, truth, name="c"):
    """Across the band, in error bars: 2 on average if they are right."""
    return calibration.at(BAND * 1e6, name).distance(truth)[1:]


@pytest.mark.parametrize("access", ["sequential", "coded"])
@pytest.mark.parametrize("wiring", ["star", "all_pairs"])
@pytest.mark.parametrize("echo", [0.005, 0.06])
def test_one_coefficient_has_error_bars_that_hold_across_the_band(access, wiring, echo):
    chains = Chains(np.random.default_rng(2), M, echo, 5, skew=0)
    found = sound(chains, wiring=wiring, sounding={"access": access}).calibration
    assert 1 < distance(found, chains.c(BAND)).mean() < 3
    assert {kind for kind, _ in kinds(found)} == ({"ripple"} if echo > 0.01 else set())


def test_full_calibration_has_such_bars_too():
    chains = Chains(np.random.default_rng(3), M, 0.06, 5, skew=0)
    found = sound(chains, mode="full", wiring="all_pairs", h=0.3).calibration
    for name, truth in zip(("alpha", "beta"), chains.at(BAND), strict=True):
        assert 1 < distance(found, truth / truth[0], name).mean() < 3


@pytest.mark.parametrize("shared", [True, False])
def test_ripple_that_both_directions_share_leaves_c_precise(shared):
    """A filter that all chains have, or multipath of its own on each link."""
    rng = np.random.default_rng(4)
    chains, echoes = Chains(rng, M, skew=0), Chains(rng, 15, 0.4, 8, skew=0)
    rows = [0] * 15 if shared else slice(None)
    calibrator = sound(chains, lambda cycles: echoes.at(cycles)[0, rows], wiring="all_pairs")
    assert calibrator.status.state == "locked"
    assert not calibrator.status.findings
    assert calibrator.status.error_deg < 0.1
    assert distance(calibrator.calibration, chains.c(BAND)).mean() < 4


def test_a_delay_that_aliases_between_bins_is_named_and_muted():
    chains = Chains(np.random.default_rng(5), M, skew=0)
    chains.delay[1, 2] = 14
    calibrator = sound(chains, sounding={"bins": 16})
    assert kinds(calibrator.status) == {("too_few_bins", (2,))}
    assert calibrator.status.state == "degraded"
    assert calibrator.calibration.valid.tolist() == [m != 2 for m in range(M)]

    advised = int(calibrator.status.findings[0].message.split()[-3])
    calibrator = sound(chains, sounding={"bins": advised})
    assert calibrator.status.state == "locked"
    assert distance(calibrator.calibration, chains.c(BAND)).mean() < 3


def test_a_few_bins_are_refused():
    with pytest.raises(ac.ArraycalError, match="bins must be 1, or at least 16"):
        ac.load_array({"antennas": M, "wiring": "star", "sounding": {"bins": 8}})


def test_a_dead_chain_is_plain_over_many_noisy_bins():
    chains = Chains(np.random.default_rng(6), M, skew=0)
    dead = np.ones((2, M, 1))
    dead[0, 3] = 0
    whole, chains.at = chains.at, lambda cycles: whole(cycles) * dead
    found = sound(chains, snr_db=5, wiring="all_pairs", sounding={"bins": 128}).calibration
    assert ("weak_tx", (3,)) in kinds(found)
    assert found.valid.tolist() == [m != 3 for m in range(M)]
