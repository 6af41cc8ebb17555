# SPDX-License-Identifier: GPL-3.0-or-later
"""UHD's buffers and stream commands, and how the receivers are kept running through them."""

import threading
import time

import numpy as np
import pmt
import pytest
from gnuradio import gr, uhd
from gnuradio.arraycal.radio.receivers import ReceiveStreams
from gnuradio.arraycal.radio.virtual_rack import VirtualRack, true_gains

from arraycal.description.devices import devices_of, uhd_options
from flowgraphs import feed, running, tag, wait_for
from live import described
from marks import slow
from virtual_radios import Valve, lone, notices_of, opened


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
    [("b210_pair", ""), slow("x310_pair", ",recv_buff_size=2e5")],
)
def test_a_small_buffer_overflows_in_a_pause_of_the_host(example, args):
    rack = VirtualRack(lone(example))
    source = uhd.usrp_source(rack.args() + args, uhd.stream_args("fc32", channels=[0, 1]))
    assert gaps_after_a_pause(source, lambda: None) >= 1


def test_a_b210_is_opened_with_buffers_that_outlast_the_pause():
    array = lone("b210_pair")
    radios, _ = opened(array)
    assert (
        gaps_after_a_pause(radios[0].source, ReceiveStreams(radios, array.schedule.rate).begin) == 0
    )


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
    [
        slow("b210_pair", 1000, False),
        ("b210_pair", 3000, True),
        ("x310_pair", 3000, False),
    ],
)
def test_the_sinks_empty_start_of_burst_takes_the_end_off_its_first_send(example, length, is_ended):
    rack, graph = VirtualRack(lone(example)), gr.top_block()
    sink = uhd.usrp_sink(rack.args(), uhd.stream_args("fc32"), "")
    marks = []
    for first, at in ((0, 0.2), (length, 0.25)):
        marks.append(tag(first, "tx_sob", pmt.PMT_T))
        marks.append(tag(first, "tx_time", pmt.to_pmt((100, at))))
        marks.append(tag(first + length - 1, "tx_eob", pmt.PMT_T))
    # The samples after the two bursts keep the sink running until its notices have come.
    feed(graph, np.full((1, 400_000), 0.1), sink, marks)
    notices = notices_of(graph, sink)
    sink.set_time_now(uhd.time_spec(100.0))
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


def restarts(receivers, valve):
    """Supervises until samples come from a new start. Returns how many starts that took."""
    earlier, starts = (None, receivers.start_tick), set()

    def has_restarted():
        receivers.supervise()
        if (tick := receivers.start_tick) not in earlier:
            starts.add(tick)
        return tick in starts and round(valve.times[-1] * 1e6) == tick

    wait_for(has_restarted, timeout_s=6)
    return len(starts)


def hold_until_overrun(valve):
    wait_for(lambda: valve.count)
    valve.is_open.clear()
    time.sleep(0.7)


def n310_behind_a_valve(*ahead_s):
    """Its buffer is small, so that a shut valve soon overruns it."""
    radio = {"devices": [{"args": "recv_buff_size=2e5"}], "master_clock_rate": 125e6}
    radios, _ = opened(lone("n310", radio=radio, sounding={"sample_rate": 1e6}))
    graph, receivers = gr.top_block(), ReceiveStreams(radios, 1e6, *ahead_s)
    return radios, graph, receivers, Valve(graph, radios[0].source)


def test_a_stop_that_uhd_undoes_after_an_overrun_is_repeated():
    _radios, graph, receivers, valve = n310_behind_a_valve()
    with running(graph):
        receivers.begin()
        hold_until_overrun(valve)
        receivers.ask_for_restart()
        receivers.supervise()
        valve.is_open.set()
        assert restarts(receivers, valve) == 1


@pytest.mark.slow
def test_a_stream_that_has_outlived_its_flowgraph_is_stopped_and_started_afresh():
    _radios, graph, receivers, valve = n310_behind_a_valve()
    with running(graph):
        receivers.begin()
        hold_until_overrun(valve)
        threading.Timer(0.1, valve.is_open.set).start()
    receivers.end()
    with running(graph):
        receivers.begin()
        assert restarts(receivers, valve) == 1


@pytest.mark.parametrize("cause", ["asked", slow("overrun")])
def test_a_restart_is_not_late_behind_the_queued_moves_of_switches(cause):
    ahead_s, has_ended = 0.3, threading.Event()
    radios, graph, receivers, valve = n310_behind_a_valve(ahead_s)
    sink = radios[0].sink

    def move_switches():
        while not has_ended.wait(0.02):
            sink.set_command_time(sink.get_time_now() + uhd.time_spec(ahead_s))
            sink.set_gpio_attr("FP0", "OUT", 1, 1, 0)

    with running(graph):
        receivers.begin()
        threading.Thread(target=move_switches).start()
        try:
            wait_for(lambda: valve.count)
            if cause == "asked":
                receivers.ask_for_restart()
            else:
                hold_until_overrun(valve)
                valve.is_open.set()
            assert restarts(receivers, valve) == 1
        finally:
            has_ended.set()
