# SPDX-License-Identifier: GPL-3.0-or-later
"""Where UHD's source is less kind than its manual, and what the radios' set-up does about it."""

import threading
import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, uhd
from gnuradio.arraycal.radio.receivers import Receivers
from gnuradio.arraycal.radio.setup import open_radios
from gnuradio.arraycal.radio.virtual_rack import VirtualRack, true_gains

from arraycal.description.devices import devices_of, uhd_options
from flowgraphs import feed, running, tag, wait_for
from live import described


def opened(array):
    rack = VirtualRack(array)
    return open_radios(array, {d: rack.args(d.index) for d in devices_of(array)}), rack


def lone(example, usrp=None, radio=None, **changes):
    """Its first device alone, with two antennas."""
    alone = {"devices": [{"args": "serial=1"}], "clock_source": "internal"}
    alone |= {"time_source": "internal"} | (radio or {})
    return described(example, usrp, antennas=2, wiring="star", radio=alone, **changes)


class Valve(gr.sync_block):
    """A reader that can be held up. `times` are the `rx_time` tags that it has met."""

    def __init__(self, graph, source):
        super().__init__("valve", [np.complex64] * 2, None)
        self.is_open, self.times, self.count = threading.Event(), [], 0
        self.is_open.set()
        for port in range(2):
            graph.connect((source, port), (self, port))

    def work(self, inputs, outputs):
        self.is_open.wait(5)
        found = self.get_tags_in_window(0, 0, len(inputs[0]), pmt.intern("rx_time"))
        self.times += [sum(pmt.to_python(each.value)) for each in found]
        self.count += len(inputs[0])
        return len(inputs[0])


def gaps_after_a_pause(source, start):
    graph = gr.top_block()
    valve = Valve(graph, source)
    with running(graph):
        start()
        wait_for(lambda: valve.count)
        valve.is_open.clear()
        time.sleep(0.3)
        valve.is_open.set()
        wait_for(lambda: valve.count > 0.4 * source.get_samp_rate())
    return len(valve.times) - 1


@pytest.mark.parametrize(
    ("example", "args"),
    [("b210_pair", ""), pytest.param("x310_pair", ",recv_buff_size=2e5", marks=pytest.mark.slow)],
)
def test_a_small_buffer_overflows_in_a_pause_of_the_host(example, args):
    rack = VirtualRack(lone(example))
    source = uhd.usrp_source(rack.args() + args, uhd.stream_args("fc32", channels=[0, 1]))
    assert gaps_after_a_pause(source, lambda: None) >= 1


def test_a_b210_is_opened_with_buffers_that_outlast_the_pause():
    array = lone("b210_pair")
    radios, _ = opened(array)
    assert gaps_after_a_pause(radios[0].source, Receivers(radios, array.schedule.rate).begin) == 0


@pytest.mark.parametrize("count", [1, 2, 4, 8])
def test_the_frames_of_all_usb_radios_fit_in_what_linux_allows(count):
    devices = [{"args": f"serial={k}"} for k in range(count)]
    array = described("b210_pair", antennas=2 * count, wiring="star", radio={"devices": devices})
    options = uhd_options(array, devices_of(array)[0])
    frames = int(options["num_recv_frames"]) + int(options["num_send_frames"])
    assert count * frames * 8176 < 16 * 2**20
    assert int(options["num_recv_frames"]) > 16


@pytest.mark.parametrize(
    ("example", "length", "is_ended"),
    [("b210_pair", 1000, False), ("b210_pair", 3000, True), ("x310_pair", 3000, False)],
)
def test_the_sinks_empty_start_of_burst_takes_the_end_off_its_first_send(example, length, is_ended):
    rack, graph = VirtualRack(lone(example)), gr.top_block()
    sink, notices = uhd.usrp_sink(rack.args(), uhd.stream_args("fc32"), ""), blocks.message_debug()
    sink.set_time_now(uhd.time_spec(100.0))
    marks = []
    for first, at in ((0, 0.2), (length, 0.25)):
        marks.append(tag(first, "tx_sob", pmt.PMT_T))
        marks.append(tag(first, "tx_time", pmt.to_pmt((100, at))))
        marks.append(tag(first + length - 1, "tx_eob", pmt.PMT_T))
    # The samples after the two bursts keep the sink running until its notices have come.
    feed(graph, np.full((1, 10**6), 0.1), sink, marks)
    graph.msg_connect(sink, "async_msgs", notices, "store")
    with running(graph):
        wait_for(notices.num_messages)
    seconds, fraction = pmt.to_python(pmt.cdr(notices.get_message(0)))["time_spec"]
    # A burst that is left open takes in the next, whose own time then counts for nothing.
    sent = length if is_ended else 2 * length
    assert seconds + fraction == pytest.approx(100.2 + sent / sink.get_samp_rate(), abs=1e-6)


def test_the_true_gains_follow_a_change_of_gain():
    radios, rack = opened(lone("b210_pair"))
    before = true_gains(radios, rack)
    radios[0].sink.set_gain(radios[0].sink.get_gain(1) + 6, 1)
    radios[0].source.set_gain(radios[0].source.get_gain(0) - 3, 0)
    change_db = 20 * np.log10(abs(np.divide(true_gains(radios, rack), before)))
    np.testing.assert_allclose(change_db, [[0, 6], [-3, 0]], atol=1e-6)
