# SPDX-License-Identifier: GPL-3.0-or-later
"""What UHD's source says that real radios do at start, between bursts and after an overflow."""

import time

import numpy as np
import pmt
import pytest
from gnuradio import arraycal, blocks, gr, uhd
from gnuradio.arraycal.radio.virtual_rack import VirtualRack

import arraycal as ac
from flowgraphs import COMMAND, Inbox, execute, run
from live import Live, described
from marks import slow


def pps_times(live):
    """The device time of one PPS edge, on each radio."""
    time.sleep((0.3 - time.time()) % 1)
    return [radio.source.get_time_last_pps(0).get_real_secs() for radio in live.radios.radios]


@pytest.mark.parametrize("clock", [None, slow("16 MHz")])
def test_two_b210s_keep_their_common_time(clock):
    live = Live(described("b210_pair", radio={"master_clock_rate": clock})).run(12)
    first, second = pps_times(live)
    assert first == second == round(first)
    assert live.estimator.status.state == "locked"


def test_a_stock_b210_source_moves_the_clock_and_the_time_when_it_starts():
    rack = VirtualRack(described("b210_pair"))
    source = uhd.usrp_source(rack.args(), uhd.stream_args("fc32", channels=[0, 1]), False)
    source.set_time_now(uhd.time_spec(100.0))
    assert source.get_clock_rate() == 32e6
    source.start()
    assert source.get_clock_rate() == 16e6
    assert source.get_time_now().get_real_secs() == pytest.approx(200, abs=5)


def test_back_to_back_soundings_are_not_late():
    array = described(sounding={"period": 0, "sample_rate": 125e3, "length": 4096})
    live = Live(array).run(8)
    assert live.dropped["late_burst"] <= 2


def test_continuous_payload_reaches_the_air_whole():
    array = described(sounding={"sample_rate": 250e3}, simulation={"delay": 40})
    schedule, inserter = array.schedule, arraycal.sounding_inserter(array)
    live, heard = Live(array, source=inserter), blocks.vector_sink_c()
    count = np.arange(9973)  # a phase that says which sample this is
    payload = 0.5 * np.exp(2j * np.pi * count**2 / len(count))
    for port in range(4):
        live.graph.connect(blocks.vector_source_c(payload * (port == 0), True), (inserter, port))
    live.graph.connect((live.radios, 1), heard)
    live.run(10)
    assert live.dropped["late_burst"] <= 2

    samples = np.array(heard.data())
    first_tick = tick_of(next(t for t in heard.tags() if str(t.key) == "rx_time"), schedule.rate)
    periods = samples[(40 - first_tick) % schedule.period :]
    periods = periods[: len(periods) // schedule.period * schedule.period]
    periods = periods.reshape(-1, schedule.period)[:, schedule.length :]
    received = periods[abs(periods).mean(axis=1) > 0.01][:6].ravel()
    sent = np.resize(payload, len(received))
    gain = np.vdot(sent, received) / np.vdot(sent, sent)
    assert abs(received / gain - sent).max() < 0.15


def tick_of(tag, rate):
    seconds, fraction = pmt.to_python(tag.value)
    return round((seconds + fraction) * rate)


@pytest.mark.parametrize("example", [slow("b210_pair"), "n310"])
def test_gps_time_is_set_although_its_sensor_blocks(example):
    radio = {"time_sync": "gps", "clock_source": "gpsdo", "time_source": "gpsdo"}
    live = Live(described(example, radio=radio))
    assert set(pps_times(live)) == {int(time.time())}


def test_a_streamer_that_cannot_be_made_ends_the_command_with_the_cause(tmp_path):
    described("b210_pair", radio={"master_clock_rate": "40 MHz"}).save(tmp_path / "fast.yml")
    done = execute(*COMMAND, "run", tmp_path / "fast.yml", "--virtual", "-n", "0", timeout_s=30)
    assert done.returncode == 1
    assert "master clock rate exceeds" in done.stderr


def test_receivers_that_cannot_be_started_end_the_flowgraph(monkeypatch):
    def refuse(*_):
        raise RuntimeError("no answer")

    live = Live(described())
    monkeypatch.setattr(uhd.usrp_source, "issue_stream_cmd", refuse)
    run(live.graph, 20)
    assert "no answer" in live.radios.monitor.failure


def test_devices_come_back_on_one_sample_grid_after_an_overflow():
    array = described(
        "b210_pair",
        {"overflow_bursts": [3, 14]},
        radio={"lo_offset": "1.234567 MHz"},
        simulation={"delay": 40},
    )
    live = Live(array)
    measurements = Inbox(live.graph, live.demux, "measurement")
    live.run(14, lambda live: live.dropped["overflow"] >= 2)
    delays = [measurements.metadata(k)["delay_s"] for k in range(len(measurements))]
    assert abs(np.array(delays)).max() * array.schedule.rate < 0.02


@pytest.mark.parametrize("example", ["b210_pair", slow("n310")])
def test_a_receiver_that_has_gone_silent_is_restarted(example):
    live = Live(described(example, {"stalled_bursts": [3]})).run(8)
    assert live.dropped["overflow"] >= 5


def test_x310_dacs_stay_synchronised_so_that_phases_repeat(tmp_path):
    array = described("x310_pair", radio={"lo_offset": "10 MHz"})
    first, second = (Live(array, rack=str(tmp_path)).run(2) for _ in range(2))
    np.testing.assert_allclose(second.c, first.c, rtol=1e-6)


def test_a_b210_is_never_given_a_third_timed_write():
    switches = [{"antenna": 0, "mask": 3, "select": {1: 1, 2: 2, 3: 3}}]
    array = described(
        "b210_pair", wiring="star", sounding={"access": "switched"}, radio={"switches": switches}
    )
    live = Live(array).run(3)
    assert live.radios.radios[0].sink.get_mboard_sensor("most_queued", 0).to_int() <= 2


def test_an_n310_opens_with_an_external_lo_at_any_frequency():
    live = Live(described(radio={"lo_sharing": "external"})).run(4)
    assert live.estimator.status.state == "locked"


def test_an_exception_in_a_handler_ends_the_flowgraph_and_is_named(monkeypatch):
    graph, array = gr.top_block(), described()
    whole = arraycal.array_calibrator(array, radios="virtual")
    graph.connect(whole)
    monkeypatch.setattr(ac.Calibrator, "update", lambda *_: 1 / 0)
    run(graph, 20)
    assert "ZeroDivisionError" in whole.estimator.failure
    assert [finding.kind for finding in whole.estimator.status.findings] == ["internal_error"]
