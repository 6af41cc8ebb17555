# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pmt
import pytest
from gnuradio import arraycal, gr

import arraycal as ac
from flowgraphs import Inbox, connect, drain, feed, post, run, tag
from synthetic import gaussian

PAYLOAD = (0.1 * gaussian(np.random.default_rng(47), 3, 200_000)).astype(np.complex64)


def described(**sounding):
    return ac.load_array(
        {"antennas": 3, "wiring": "star", "sounding": sounding, "simulation": {"delay": 40}}
    )


def tagged(sink, key):
    return [(t.offset, pmt.to_python(t.value)) for t in sink.tags() if str(t.key) == key]


def loop(array, tags=(), triggers=(), length_tag=""):
    graph, inserter = gr.top_block(), arraycal.sounding_inserter(array, length_tag)
    demux = arraycal.capture_demux(array, passthrough=True)
    for trigger in triggers:
        post(inserter, "trigger", trigger)
    feed(graph, PAYLOAD, inserter, tags)
    radios = arraycal.simulated_array(array)
    connect(graph, 3, inserter, radios, demux)
    sinks = [drain(graph, block, 3) for block in (inserter, radios, demux)]
    measurements = Inbox(graph, demux, "measurement")
    run(graph)

    sent, heard, passed = sinks
    soundings = tagged(sent[0], "arraycal_sounding")
    taken = np.concatenate([np.arange(at, at + length) for at, length in soundings])
    np.testing.assert_array_equal(np.delete([sink.data() for sink in sent], taken, axis=1), PAYLOAD)
    np.testing.assert_array_equal([sink.data() for sink in passed], [sink.data() for sink in heard])
    assert len(measurements) == len(soundings)
    for sink in passed:
        assert tagged(sink, "arraycal_sounding") == [(at + 40, length) for at, length in soundings]
        assert [at for at, _ in tagged(sink, "arraycal_payload")] == [
            at + 40 + n for at, n in soundings
        ]
    return sent, [at for at, _ in soundings]


def test_no_payload_is_lost_and_the_soundings_are_tagged_on_receive():
    array = described(period=0.032)
    sent, starts = loop(array, [tag(30_000, "mine", pmt.PMT_T)])
    assert starts == list(range(0, 8 * 32_000, 32_000))
    assert tagged(sent[2], "mine") == [(30_000 + 2 * array.schedule.length, True)]


def test_a_sounding_waits_for_the_end_of_a_burst():
    lengths = [50_000, 7, 90_001, 30_000, 29_992]
    bursts = [
        tag(int(at), "packet_len", pmt.from_long(n))
        for at, n in zip(np.cumsum([0, *lengths]), lengths, strict=False)
    ]
    sent, starts = loop(described(period=0.032, triggered=True), bursts, length_tag="packet_len")
    offsets, sizes = np.transpose(tagged(sent[1], "packet_len"))
    np.testing.assert_array_equal(np.diff(offsets), sizes[:-1])
    assert len(starts) == 4
    assert set(starts) <= set(offsets)


def test_a_trigger_can_carry_the_time_of_its_sounding():
    sent, starts = loop(described(triggered=True), triggers=[pmt.to_pmt((1_790_000_000, 0.25))])
    assert tagged(sent[0], "tx_time") == [(starts[0], (1_790_000_000, 0.25))]


def test_a_period_without_room_for_payload_is_refused():
    with pytest.raises(ac.ArraycalError, match="no room for payload"):
        arraycal.sounding_inserter(described())
