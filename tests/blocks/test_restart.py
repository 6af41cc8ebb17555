# SPDX-License-Identifier: GPL-3.0-or-later
"""A flowgraph that is stopped and started again gets new buffers, which count from 0."""

import json

import numpy as np
import pmt
import pytest
from gnuradio import arraycal, blocks, gr
from gnuradio.arraycal import _native

import arraycal as ac
from arraycal.simulation.channel import Channel
from arraycal.simulation.stream import ChannelStream
from flowgraphs import Inbox, drain, feed, run, tag

ARRAY = ac.load_array("example:star").replace(simulation={"delay": 40})
PERIOD, RATE = ARRAY.schedule.period, ARRAY.schedule.rate
HEARD = ChannelStream(Channel.draw(ARRAY))(
    np.pad(np.tile(ARRAY.schedule.samples(), 2), ((0, 0), (0, PERIOD)))
).astype(np.complex64)


def test_the_demultiplexer_goes_on_measuring_tagging_and_recording(tmp_path):
    graph = gr.top_block()
    demux = arraycal.capture_demux(ARRAY, record_path=str(tmp_path / "r"), passthrough=True)
    sources = [blocks.vector_source_c([]) for _ in HEARD]
    for port, source in enumerate(sources):
        graph.connect(source, (demux, port))
    sinks, measurements = drain(graph, demux, 4), Inbox(graph, demux, "measurement")
    length = HEARD.shape[1]
    for second in (0, 10):
        times = [tag(at, "rx_time", pmt.to_pmt((second + (at > 0), 0.0))) for at in (0, length)]
        for source, sink, samples in zip(sources, sinks, np.tile(HEARD, 2), strict=True):
            source.set_data(samples, [*times, tag(77, "mine", pmt.PMT_T)])
            sink.reset()
        run(graph)
        np.testing.assert_array_equal([sink.data() for sink in sinks], np.tile(HEARD, 2))
        offsets = {
            key: [t.offset for t in sinks[2].tags() if str(t.key) == key]
            for key in ("mine", "arraycal_sounding")
        }
        starts = [40 + k * PERIOD for k in (0, 1, 3, 4)]
        assert offsets == {"mine": [77], "arraycal_sounding": starts}

    assert demux.failure is None
    assert [measurements.metadata(k)["start"] for k in range(len(measurements))] == [
        second * RATE + 40 + k * PERIOD for second in (0, 1, 10, 11) for k in range(2)
    ]
    recorded = np.fromfile(tmp_path / "r.sigmf-data", np.complex64).reshape(-1, 4).T
    np.testing.assert_array_equal(recorded, np.tile(HEARD, 4))
    captures = json.loads((tmp_path / "r.sigmf-meta").read_text())["captures"]
    assert [(c["core:sample_start"], c["core:global_index"]) for c in captures] == [
        (k * length, second * RATE) for k, second in enumerate((0, 1, 10, 11))
    ]


@pytest.mark.parametrize("name", ["apply_calibration", "simulated_array"])
def test_the_buffers_stay_large(name):
    graph = gr.top_block()
    block = getattr(arraycal, name)(4 if name == "apply_calibration" else ARRAY)
    feed(graph, HEARD, block)
    drain(graph, block, 4)
    sizes = []
    for _ in range(2):
        run(graph)
        sizes.append(_native.buffer_items(getattr(block, "gateway", block), 0))
    assert sizes[0] == sizes[1] > 8192
