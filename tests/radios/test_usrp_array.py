# SPDX-License-Identifier: GPL-3.0-or-later
"""The live flowgraph, through real gr-uhd and libuhd. A busy machine may spoil more soundings."""

import numpy as np
import pytest
from gnuradio import analog, arraycal, blocks, gr, uhd
from gnuradio.arraycal.radio.virtual_rack import VirtualRack
from gnuradio.arraycal.support import tags

import arraycal as ac
from flowgraphs import Inbox, connect, running, wait_for
from live import Live, described
from marks import slow


@pytest.mark.parametrize(
    ("example", "quarter_turns"),
    [("b210_pair", False), slow("x310_pair", False), ("x310_pair", True)],
)
def test_a_restart_brings_new_phases_unless_the_radios_keep_them(example, quarter_turns, tmp_path):
    array = described(example, {"quarter_turns": quarter_turns})
    first, second = (Live(array, rack=str(tmp_path)).run(2) for _ in range(2))
    turns = np.angle(second.c / first.c) / (np.pi / 2)
    whole = abs(turns - turns.round()).max() < 1e-6
    assert (whole, abs(turns).max() > 0.01) == (
        example == "x310_pair",
        example == "b210_pair" or quarter_turns,
    )


@pytest.mark.parametrize(
    ("example", "fault", "kind"),
    [
        ("n310", "late_bursts", "late_burst"),
        ("n310", "underflow_bursts", "underflow"),
        slow("n310", "overflow_bursts", "overflow"),
        ("b210_pair", "overflow_bursts", "overflow"),
        ("n310", "clipped_bursts", "clipping"),
        ("n310", "lost_bursts", "missing_sounding"),
    ],
)
def test_a_spoiled_sounding_is_dropped_and_counted_even_if_the_notice_is_late(example, fault, kind):
    array = described(example, {fault: [0, 4, 8, 12], "notice_delay": 0.5})
    live = Live(array).run(8, lambda live: live.dropped[kind] >= 2)
    assert live.estimator.status.state == "locked"
    assert kind in {finding["kind"] for finding in live.notices.findings()}


def test_only_the_notice_gives_away_a_burst_that_lost_one_whole_slot():
    array = described(
        "n310", {"underflow_bursts": [0, 1], "notice_delay": 0.4}, sounding={"mirrored": False}
    )
    assert Live(array).run().dropped["underflow"] >= 1


@pytest.mark.parametrize("delay", [slow(0), slow(57), 160.5, slow(300)])
def test_loop_delays_with_a_dsp_frequency_and_five_hertz_of_offset(delay):
    array = described(
        simulation={"delay": delay, "frequency_offset": 5}, radio={"lo_offset": "1.234567 MHz"}
    )
    live = Live(array).run()
    assert live.demux.demultiplexer.offset_hz == pytest.approx(5, abs=0.5)


def test_full_calibration_survives_the_mixers_reset_at_each_burst():
    wiring = [[0, 0], [0, 1], [0, 2], [0, 3]]
    live = Live(described(wiring=wiring, h=0.01, radio={"lo_offset": 1234567}), "full").run()
    alpha, _ = live.radios.true_gains()
    np.testing.assert_allclose(live.estimator.calibration.alpha, alpha / alpha[0], rtol=0.005)


@pytest.mark.parametrize("example", ["b210_pair", slow("x310_pair")])
def test_whole_sample_offsets_between_radios_are_named(example):
    live = Live(described(example, {"radio_offsets": [0, 3]})).run()
    assert live.estimator.status.state == "degraded"
    assert "by 6.0 samples" in live.estimator.status.findings[0].message


def test_an_offset_beyond_the_prefix_gives_no_coefficients_and_the_cause():
    live = Live(described("x310_pair", {"radio_offsets": [0, 60]}))
    with running(live.graph):
        wait_for(lambda: live.dropped["misaligned"] >= 2)
    assert len(live.coefficients) == 0


def test_bursts_stay_on_the_x410s_grid_at_a_unix_epoch():
    live = Live(described("x410", radio={"time_sync": "gps"})).run()
    assert live.coefficients.metadata(0)["start"] > 1.7e9 * 960e3


@pytest.mark.parametrize("rate", [1e6, 960e3, 200e6 / 3])
def test_ticks_are_exact_at_a_unix_epoch(rate):
    for tick in int(1.79e9 * rate) + np.arange(0, 10**7, 999_983):
        assert tags.read_time_tag(tags.time_tag(int(tick), rate), rate) == tick


@pytest.mark.parametrize("depth", [2, slow(16)])
def test_switches_are_driven_with_few_commands_outstanding(depth):
    switches = [{"antenna": 0, "mask": 0x30, "select": {1: 0x10, 2: 0x20, 3: 0}}]
    array = described(
        usrp={"queue_depth": depth},
        sounding={"access": "switched"},
        radio={"switches": switches, "queue_depth": depth},
    )
    live = Live(array).run(3)
    assert live.radios.radios[0].sink.get_mboard_sensor("most_queued", 0).to_int() <= depth


def test_a_queue_shorter_than_stated_still_gives_no_wrong_coefficients():
    Live(described("x310_switched", {"queue_depth": 2})).run(3)


def test_payload_goes_out_between_the_soundings():
    array = described()
    inserter = arraycal.sounding_inserter(array)
    live, probe = Live(array, source=inserter), blocks.vector_sink_c()
    for port in range(4):
        live.graph.connect(
            analog.sig_source_c(1, analog.GR_COS_WAVE, 0.1, 0.2 * (port == 0)), (inserter, port)
        )
    live.graph.connect((live.radios, 1), blocks.keep_one_in_n(gr.sizeof_gr_complex, 101), probe)
    live.run(6)
    assert np.mean(abs(np.array(probe.data()[-4000:])) > 0.01) > 0.6


def test_the_transmit_gain_is_the_lowest_unless_stated():
    for gain, expected in ((None, 0), (12, 12)):
        assert (
            arraycal.usrp_array(described(radio={"tx_gain_db": gain})).radios[0].sink.get_gain(3)
            == expected
        )


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (described(radio={"rx_port": "TX/RX"}), "only leakage"),
        (described("x310_pair", {"pps": False}), "no PPS"),
        (described("x310_pair", radio={"clock_source": "internal"}), "must share a 10 MHz"),
        (described(sounding={"sample_rate": 1.1e6}), "cannot run at"),
        (described(sounding={"frequency": None}), "sounding.frequency"),
        (described(sounding={"frequency": 3e10}), "cannot tune"),
        (described(radio={"tx_gain_db": 99}), "outside the radio's"),
        (described(radio={"rx_port": "RX9"}), "invalid antenna"),
        (described(sounding={"access": "switched"}), "radio.switches"),
        (described("b210_pair", antennas=6, wiring="star"), "4 channels for 6"),
        (described("star"), "no `radio` section"),
    ],
)
def test_set_ups_that_cannot_work_are_refused_before_anything_is_sent(array, cause):
    with pytest.raises(ac.ArraycalError, match=cause):
        arraycal.usrp_array(array)


def plain_uhd(timed, on_tx_rx=()):
    array = described()
    graph, rack, streams = (
        gr.top_block(),
        VirtualRack(array),
        uhd.stream_args("fc32", channels=[0, 1, 2, 3]),
    )
    source, sink = (
        uhd.usrp_source(rack.args(), streams),
        uhd.usrp_sink(rack.args(), streams, "packet_len" * timed),
    )
    for port in range(4):
        source.set_antenna("TX/RX" if port in on_tx_rx else "RX2", port)
        source.set_gain(30, port)
    scheduler, demux = arraycal.sounding_scheduler(array), arraycal.capture_demux(array)
    estimator = arraycal.calibration_estimator(array)
    timer, monitor = arraycal.burst_timer(array), arraycal.radio_monitor(array)
    connect(graph, 4, scheduler, *[timer] * timed, sink)
    for port in range(4):
        graph.connect((source, port), *[monitor] * (timed and port == 0), (demux, port))
    if timed:
        graph.msg_connect(monitor, "clock", timer, "clock")
        graph.msg_connect(sink, "async_msgs", monitor, "async_msgs")
    graph.msg_connect(demux, "measurement", estimator, "measurement")
    notices = Inbox(graph, demux, "status")
    with running(graph):
        wait_for(lambda: estimator.soundings + demux.demultiplexer.dropped["wrong_port"] >= 3)
    return estimator, notices.findings(), rack.channel.rx.gain / rack.channel.tx.gain


@pytest.mark.parametrize("timed", [True, False])
def test_plain_uhd_blocks_work_too(timed):
    estimator, _, c = plain_uhd(timed)
    np.testing.assert_allclose(estimator.calibration.c, c / c[0], rtol=0.01)


@pytest.mark.parametrize("timed", [True, slow(False)])
def test_plain_receivers_left_on_the_tx_rx_port_give_no_coefficients(timed):
    estimator, findings, _ = plain_uhd(timed, on_tx_rx=[0, 2])
    assert (estimator.calibration, estimator.soundings) == (None, 0)
    finding = next(finding for finding in findings if finding["kind"] == "wrong_port")
    assert list(finding["antennas"]) == [0, 2]
    assert "TX/RX" in finding["message"]
