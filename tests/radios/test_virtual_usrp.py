# SPDX-License-Identifier: GPL-3.0-or-later
"""The virtual device by itself, driven by stock blocks alone."""

import sys
import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, pdu, uhd
from gnuradio.arraycal.radio.virtual_rack import VirtualRack, module_path

import arraycal as ac
from arraycal.simulation.stream import ChannelStream
from flowgraphs import SIZE, drain, execute, feed, post, running, tag, wait_for
from flowgraphs import pdu as as_pdu
from virtual_radios import notices_of

RATE = 960e3


def opened(example="x410", **simulation):
    array = ac.load_array(f"example:{example}").replace(
        simulation={"delay": 57} | simulation, radio={"rx_gain_db": 0}
    )
    rack, streams = VirtualRack(array, snr_db=60), uhd.stream_args("fc32", channels=[0, 1])
    source, sink = (
        uhd.usrp_source(rack.args(), streams),
        uhd.usrp_sink(rack.args(), streams, "packet_len"),
    )
    source.set_time_now(uhd.time_spec(100.0))
    return rack, source, sink


def send_bursts(source, sink, times, amplitude=0.5):
    """Bursts of 1,000 constant samples on channel 0. Gives channel 1 by device time."""
    graph = gr.top_block()
    tags = [
        tag(1000 * k, key, pmt.to_pmt(value))
        for k, at in enumerate(times)
        for key, value in (("tx_time", at), ("packet_len", 1000))
    ]
    feed(graph, np.outer([amplitude, 0], np.ones(1000 * len(times))), sink, tags)
    graph.connect(blocks.null_source(SIZE), blocks.throttle(SIZE, 1e4), blocks.null_sink(SIZE))
    heard = drain(graph, source, 2)[1]
    with running(graph):
        wait_for(lambda: source.nitems_written(1) > 1.5 * RATE)
    seconds, fraction = next(
        pmt.to_python(t.value) for t in heard.tags() if str(t.key) == "rx_time"
    )
    samples = np.array(heard.data())
    return np.pad(samples - np.median(samples), (round((seconds - 100 + fraction) * RATE), 0))


def test_a_timed_burst_arrives_after_the_loop_delay_and_late_or_off_grid_ones_do_not():
    rack, source, sink = opened()
    heard = send_bursts(source, sink, [(99, 0.5), (101, 0.0), (101, 0.2 + 1 / 245.76e6)])
    assert np.flatnonzero(abs(heard) > 0.01).tolist() == list(range(960_057, 961_057))
    expected = 0.5 * rack.channel.rx.gain[1] * rack.channel.h[0] * rack.channel.tx.gain[0]
    assert heard[960_057:961_057].mean() == pytest.approx(expected, rel=0.003)


def test_the_transmit_mixer_restarts_at_each_burst():
    _, source, sink = opened()
    for block in (source, sink):
        for channel in range(2):
            tuned = block.set_center_freq(uhd.tune_request(1e9, 1001), channel)
    heard = send_bursts(source, sink, [(101, 0.0), (101, 0.25)])
    lag = np.exp(-2j * np.pi * tuned.actual_dsp_freq * 0.25)  # about a quarter turn
    assert abs(lag.imag) > 0.99
    assert heard[1_200_500] / heard[960_500] == pytest.approx(lag, abs=0.015)


def test_the_receiver_clips_at_16_bits():
    _, source, sink = opened(line_loss_db=-20)
    heard = send_bursts(source, sink, [(101, 0.0)])
    assert max(abs(heard.real).max(), abs(heard.imag).max()) == pytest.approx(1, abs=0.005)


def test_a_full_command_queue_blocks_the_host():
    _, _, sink = opened(usrp={"queue_depth": 2})
    sink.set_command_time(uhd.time_spec(100.5))
    began = time.monotonic()
    for value in range(3):
        sink.set_gpio_attr("GPIOA", "OUT", value, 3, 0)
    assert time.monotonic() - began > 0.3
    assert sink.get_time_now().get_real_secs() >= 100.5


def test_uhd_loads_it_as_a_module_without_this_package():
    script = """
from gnuradio import uhd
print(uhd.usrp_source("type=arraycal_virtual", uhd.stream_args("fc32")).get_samp_rate())
"""
    done = execute(sys.executable, "-c", script, env={"UHD_MODULE_PATH": str(module_path().parent)})
    assert done.stdout.split()[-1] == "1000000.0"


def test_it_has_the_flaws_of_the_simulated_array():
    # These depend on when the burst is sent, or on which channels send.
    without = dict.fromkeys(("scatterer_db", "interference_db", "lo_leakage_db"), 200)
    flaws = {"preset": "air", "phase_noise_deg": 0} | without
    rack, source, sink = opened(delay=100, **flaws)
    heard = send_bursts(source, sink, [(101, 0.0)])[960_000:961_000]
    sent = np.zeros((4, 1000))
    sent[0] = 0.5
    expected = ChannelStream(rack.channel)(sent)[1]
    assert np.ptp(abs(expected[150:])) > 0.02 * abs(expected[-1])  # the transient
    assert abs(heard - expected)[150:].max() < 0.01 * abs(expected[-1])


def sink_of(rack, channels):
    streams = uhd.stream_args("fc32", channels=channels)
    return uhd.usrp_sink(rack.args() + ",master_clock_rate=20e6", streams, "packet_len")


def test_a_b210_cannot_run_three_chains():
    rack = VirtualRack("example:b210_tdd")
    sink = sink_of(rack, [0])
    source = uhd.usrp_source(rack.args(), uhd.stream_args("fc32", channels=[0, 1]), False)
    source.start()
    with pytest.raises(RuntimeError, match="three chains"):
        sink.start()


def test_a_channel_of_an_x310_takes_only_one_streamer():
    rack = VirtualRack("example:x310_tdd")
    first, second = sink_of(rack, [0]), sink_of(rack, [0])
    first.start()
    with pytest.raises(RuntimeError, match="already has a streamer"):
        second.start()


@pytest.mark.parametrize(("example", "is_late"), [("b210_tdd", True), ("x310_tdd", False)])
def test_a_long_burst_out_of_turn_makes_a_b210s_other_channel_late(example, is_late):
    rack, graph = VirtualRack(f"example:{example}"), gr.top_block()
    sinks = [sink_of(rack, [k]) for k in range(2)]
    notices = notices_of(graph, *sinks)
    for sink in sinks:
        sink.start()
    sinks[0].set_time_now(uhd.time_spec(100.0))
    bursts = [pdu.pdu_to_tagged_stream(gr.types.complex_t, "packet_len") for _ in sinks]
    for burst, sink in zip(bursts, sinks, strict=True):
        burst.set_min_output_buffer(1 << 15)
        graph.connect(burst, sink)
    with running(graph):
        for burst, at, handed_at in zip(bursts, (0.74, 0.72), (0.5, 0.55), strict=True):
            wait_for(lambda due=100 + handed_at: sinks[0].get_time_now().get_real_secs() > due)
            post(burst, "pdus", as_pdu(np.full(8000, 0.1), tx_time=(100, at)))
        wait_for(lambda: sinks[0].get_time_now().get_real_secs() > 101.1)
        wait_for(lambda: notices.num_messages() >= 2)
    said = [str(notices.get_message(k)) for k in range(notices.num_messages())]
    assert any("time_error" in each for each in said) == is_late
