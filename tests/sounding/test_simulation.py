# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest

import arraycal as ac
from arraycal.simulation.channel import Channel
from arraycal.simulation.stream import ChannelStream
from synthetic import gaussian


def draw(snr_db=300, access="sequential", **simulation):
    array = {
        "antennas": 4,
        "wiring": "chain",
        "sounding": {"access": access},
        "simulation": simulation,
    }
    return Channel.draw(ac.load_array(array), snr_db, seed=3)


def test_a_tone_comes_out_as_beta_h_alpha_with_the_delay():
    channel, n = draw(delay=70.3, coupling_db=20), np.arange(2000)
    sent = np.zeros((4, 2000), complex)
    sent[1] = np.exp(0.6j * np.pi * n)
    H = channel.paths().toarray()
    expected = (channel.rx.gain * H[:, 1] * channel.tx.gain[1])[:, None] * np.exp(
        0.6j * np.pi * (n - 70.3)
    )
    np.testing.assert_allclose(ChannelStream(channel)(sent)[:, 200:], expected[:, 200:], atol=1e-4)
    np.testing.assert_array_equal(H, H.T)
    assert 0 < abs(H[3, 1]) < abs(H[2, 1]) / 3


def test_snr_is_per_sample_on_a_typical_link():
    channel = draw(20)
    noise = ChannelStream(channel)(np.zeros((4, 50_000)))
    assert (0.4 * np.median(abs(channel.h))) ** 2 / noise.var() == pytest.approx(100, rel=0.02)


@pytest.mark.parametrize("access", ["sequential", "switched"])
def test_the_output_does_not_depend_on_the_chunks(access):
    channel = draw(20, access, skew=4, ripple_db=1, drift_deg_per_s=500, frequency_offset=40)
    sent, stream = gaussian(np.random.default_rng(0), 4, 15_000), ChannelStream(channel)
    pieces = np.hstack([stream(piece) for piece in np.split(sent, [1, 30, 4000, 4001], axis=1)])
    np.testing.assert_allclose(pieces, ChannelStream(channel)(sent), atol=1e-5)


def through_link(sent_by_1, **simulation):
    """What antennas 0 to 3 hear, over beta alpha[1], when antenna 1 sends."""
    channel, sent = draw(delay=60, **simulation), np.zeros((4, len(sent_by_1)), complex)
    sent[1] = sent_by_1
    heard = ChannelStream(channel)(sent)[:, 60:]
    return heard / (channel.rx.gain * channel.tx.gain[1] * np.median(abs(channel.h)))[:, None]


def level_db(x):
    return 10 * np.log10(np.mean(abs(x) ** 2))


def test_own_leakage_and_crosstalk_have_their_stated_levels():
    heard = through_link(np.ones(200), leakage_db=30, line_spread_db=0)
    assert level_db(heard[1]) == pytest.approx(30, abs=3)
    heard = through_link(np.ones(200), crosstalk_db=50, line_spread_db=0)
    assert level_db(heard[3]) == pytest.approx(-50, abs=0.1)


def test_a_tone_gets_its_image_and_the_lo_its_leakage():
    tone = 0.4 * np.exp(2j * np.pi * np.arange(1084) / 8)
    spectrum = abs(np.fft.fft(through_link(tone, image_db=35, lo_leakage_db=45)[0]))
    assert 20 * np.log10(spectrum[0] / spectrum[128]) == pytest.approx(-45, abs=0.5)
    assert 0 < spectrum[-128] / spectrum[128] < 2.01 * 10 ** (-35 / 20)  # one of each chain


def test_phase_noise_has_its_stated_size():
    heard = through_link(np.ones(2_000_000), phase_noise_deg=1.5)[2]
    assert np.angle(heard / heard.mean(), deg=True).std() == pytest.approx(1.5 * 2**0.5, rel=0.15)
