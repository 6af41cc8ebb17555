# SPDX-License-Identifier: GPL-3.0-or-later
"""A replay drops the soundings that a change of the radios spoiled, and no others."""

import numpy as np
import pytest

import arraycal as ac
from arraycal.capture.demultiplexer import Demultiplexer
from arraycal.capture.events import CHANGED, Dropped, Mark
from arraycal.files.recorder import Recorder
from arraycal.files.sigmf import open_sigmf
from arraycal.replay import replay
from arraycal.simulation.channel import Channel
from arraycal.simulation.stream import ChannelStream


@pytest.mark.parametrize("chunk", [1000, 10**6])
def test_a_change_comes_back_at_its_own_sample(chunk, tmp_path):
    array = ac.load_array("example:star")
    period = array.schedule.period
    heard = ChannelStream(Channel.draw(array))(np.tile(array.schedule.samples(), 8))
    # The radios first say that a change has begun, and then when it will have settled.
    marks = [Mark(3 * period + 500, CHANGED, 1 << 62), Mark(4 * period, CHANGED, 9 * period // 2)]
    recorder = Recorder(tmp_path / "r", array)
    recorder.write(heard, marks)
    recorder.close()
    read = open_sigmf([recorder.meta_path]).marks
    assert [mark for mark in read if mark.kind == CHANGED] == marks

    demultiplexer, events = Demultiplexer(array), []
    for first in range(0, heard.shape[1], chunk):
        due = [mark for mark in read if first <= mark.offset < first + chunk]
        events += demultiplexer.feed(heard[:, first : first + chunk], due)
    assert [event.start // period for event in events if isinstance(event, Dropped)] == [3, 4]
    assert demultiplexer.measured == 6


def test_a_replay_starts_anew_after_a_change_and_calls_it_neither_jump_nor_drift(tmp_path):
    array = ac.load_array("example:star")
    sent, period = np.tile(array.schedule.samples(), 6), array.schedule.period
    before, after = (Channel.draw(array, seed=seed) for seed in (1, 2))
    recorder = Recorder(tmp_path / "r", array)
    recorder.write(ChannelStream(before)(sent), [])
    recorder.write(
        ChannelStream(after)(sent[:, : 2 * period]), [Mark(6 * period, CHANGED, 13 * period // 2)]
    )
    recorder.close()
    found = replay(open_sigmf([recorder.meta_path]), array).calibration
    c = after.rx.gain / after.tx.gain
    np.testing.assert_allclose(found.c, c / c[0], rtol=0.02)
    assert not {"jump", "drift"} & {finding.kind for finding in found.findings}
