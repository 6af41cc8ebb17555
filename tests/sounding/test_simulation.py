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
