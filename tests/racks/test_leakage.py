# SPDX-License-Identifier: GPL-3.0-or-later
"""Own leakage that nearly fills the converter leaves the lines only a few of its steps."""

import numpy as np
import pytest
from benchmarks.racks import take

import arraycal as ac
from arraycal.capture.demultiplexer import Demultiplexer
from arraycal.capture.windows import is_flat_topped
from arraycal.simulation.channel import Channel
from arraycal.simulation.stream import ChannelStream
from flawed import BETWEEN_BOARDS, error_in_bars, rack


@pytest.mark.parametrize(
    ("preset", "wiring", "mirrored"),
    [
        ("b210", BETWEEN_BOARDS, True),
        ("b210", BETWEEN_BOARDS[:3], False),
        ("x310", BETWEEN_BOARDS[:3], True),
        ("x310", BETWEEN_BOARDS, False),
    ],
)
def test_leakage_thirty_db_above_the_lines_locks(preset, wiring, mirrored):
    array = rack(wiring, preset=preset, leakage_db=30)
    array = array.replace(radio={"model": preset}, sounding={"period": 0, "mirrored": mirrored})
    channel = Channel.draw(array, snr_db=45, seed=2)
    heard = ChannelStream(channel)(np.tile(array.schedule.samples(), 6))
    heard *= 0.97 / max(abs(heard.real).max(), abs(heard.imag).max())
    c = channel.rx.at() / channel.tx.at()
    for full_scale in (2**9, 2**11):  # converters of 10 and of 12 bits
        demultiplexer, calibrator = Demultiplexer(array), ac.Calibrator(array)
        for event in demultiplexer.feed(np.round(heard * full_scale) / full_scale):
            take(calibrator, event)
        assert not demultiplexer.dropped
        assert calibrator.status.state == "locked"
        assert error_in_bars(calibrator, c / c[0]) < 3


def test_coarse_steps_are_told_from_clipping():
    sequence = rack().schedule.waveform(0).view(np.float32)
    tone = np.cos(0.7 * np.arange(4096))
    for signal in (sequence / abs(sequence).max(), tone):
        assert not any(is_flat_topped(np.round(steps * signal)) for steps in np.arange(2, 60, 0.3))
        for steps in (31, 127, 2047):
            assert is_flat_topped(np.round(1.5 * steps * signal).clip(-steps, steps))
