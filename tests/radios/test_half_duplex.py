# SPDX-License-Identifier: GPL-3.0-or-later
"""One antenna on each TX/RX port, through real gr-uhd and libuhd."""

import numpy as np
import pytest
from gnuradio import arraycal, blocks, gr

import arraycal as ac
from arraycal.description.radio import MODELS
from commands import printed, solved
from flowgraphs import drain, running, wait_for
from live import Live, described
from marks import slow

MODEL_RATES = {"x410": 960e3}


@pytest.mark.parametrize(
    ("example", "changes"),
    [
        ("b210_tdd", {"radio": {"lo_offset": "1.234567 MHz"}}),
        slow("x310_tdd", {"radio": {"lo_offset": "-7.654321 MHz"}}),
        ("x310_tdd", {"sounding": {"frequency": "2.450004321 GHz"}}),
        slow("x310_tdd", {"sounding": {"frequency": "433.92 MHz"}}),
        ("b210_tdd", {"sounding": {"access": "parallel"}, "wiring": [[0, 2], [0, 3], [1, 2]]}),
        slow("b210_tdd", {"sounding": {"access": "coded"}, "wiring": [[0, 2], [0, 3], [1, 2]]}),
    ],
)
def test_bursts_stay_coherent_with_an_lo_offset_and_off_the_synthesisers_grid(example, changes):
    live = Live(described(example, **changes)).run()
    assert not live.dropped["burst_phase"]
    assert [len(radio.sinks) for radio in live.radios.radios] in ([2, 2], [4])
    assert all(radio.source.get_antenna(0) == "TX/RX" for radio in live.radios.radios)


def test_full_calibration_works_with_an_odd_cycle():
    live = Live(described("x310_tdd", h=0.1, radio={"lo_offset": 1234567}), "full").run()
    alpha, _ = live.radios.true_gains()
    np.testing.assert_allclose(live.estimator.calibration.alpha, alpha / alpha[0], rtol=0.02)


@pytest.mark.parametrize(
    ("usrp", "antennas", "cause"),
    [
        ({"random_burst_phase": [2]}, [2], "another angle each time"),
        slow({"mixer_restarts": False}, [0, 1, 2, 3], "does not restart"),
    ],
)
def test_bursts_that_do_not_repeat_their_phase_give_no_lock_and_the_cause(usrp, antennas, cause):
    live = Live(described("x310_tdd", usrp, radio={"lo_offset": 1234567}))
    with running(live.graph):
        wait_for(lambda: live.dropped["burst_phase"] >= 8)
    finding = [each for each in live.notices.findings() if each["kind"] == "burst_phase"][-1]
    assert set(finding["antennas"]) <= set(antennas)
    assert cause in finding["message"]
    assert live.estimator.status.state != "locked"


@pytest.mark.parametrize(
    ("example", "fault", "kind"),
    [
        ("b210_tdd", "late_bursts", "late_burst"),
        slow("x310_tdd", "underflow_bursts", "underflow"),
        slow("b210_tdd", "overflow_bursts", "overflow"),
    ],
)
def test_spoiled_soundings_are_dropped_even_if_the_notice_is_late(example, fault, kind):
    array = described(example, {fault: [0, 4, 8, 12], "notice_delay": 0.5})
    Live(array).run(6, lambda live: live.dropped[kind] >= 2)


def test_payload_shares_the_sinks_and_keeps_its_phase_from_burst_to_burst():
    array = described("b210_tdd", radio={"lo_offset": 1234567})
    room = array.schedule.period - array.schedule.length
    payload = np.zeros((4, room), np.complex64)
    payload[0, 10_000:20_000] = payload[3, 40_000:50_000] = 0.2
    inserter = arraycal.sounding_inserter(array)
    live, heard = Live(array, source=inserter), blocks.vector_sink_c()
    for port, own in enumerate(payload):
        live.graph.connect(blocks.vector_source_c(own, True), (inserter, port))
    live.graph.connect((live.radios, 2), blocks.keep_one_in_n(gr.sizeof_gr_complex, 100), heard)
    live.run(6)

    samples = np.array(heard.data())
    pieces = samples[: len(samples) // 20 * 20].reshape(-1, 20) - np.median(samples)
    is_steady = abs(pieces.mean(axis=1)) > 5 * pieces.std(axis=1)
    levels = pieces[is_steady].mean(axis=1)
    near_first = abs(levels / levels[0] - 1) < 0.1
    near_other = abs(levels / levels[~near_first][0] - 1) < 0.1
    assert min(near_first.sum(), near_other.sum()) >= 15
    assert (near_first | near_other).mean() > 0.9


def test_a_recording_replays_to_the_same_coefficients(here, capsys):
    run = ["run", "example:b210_tdd", "--virtual", "-n", 5, "-o", "live.json", "--record", "r"]
    printed(capsys, *run)
    live, replayed = ac.load_calibration("live.json"), solved("r.sigmf-meta")
    np.testing.assert_allclose(replayed.c, live.c, rtol=1e-5)


def test_two_hosts_calibrate_together(tmp_path):
    array = described("two_hosts", radio={"duplex": "half"})
    graph, estimator = gr.top_block(), arraycal.calibration_estimator(array)
    hosts = [arraycal.usrp_array(array, name, str(tmp_path)) for name in array.hosts]
    for name, radios in zip(array.hosts, hosts, strict=True):
        scheduler = arraycal.sounding_scheduler(array, host=name)
        demux = arraycal.capture_demux(array, name)
        for port in range(2):
            graph.connect((scheduler, port), (radios, port), (demux, port))
        graph.msg_connect(demux, "measurement", estimator, "measurement")
    with running(graph):
        wait_for(lambda: estimator.status.state == "locked")
    c = np.ones(4, complex)
    for name, radios in zip(array.hosts, hosts, strict=True):
        own = list(array.host(name).antennas)
        c[own] = np.divide(*radios.true_gains()[::-1])[own]
    np.testing.assert_allclose(estimator.calibration.c, c / c[0], rtol=0.02)


def test_the_demo_passes_with_typical_impairments_within_one_and_a_half_degrees(capsys):
    said = printed(capsys, "demo", "--usrp", "--array", "example:b210_tdd")
    rows = [line.split() for line in said.splitlines() if line.count("+-") == 2]
    errors_deg = [float(row[5]) - float(row[8]) for row in rows]
    assert len(rows) == 3
    assert np.sqrt(np.mean(np.square(errors_deg))) < 1.5


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sounding": {"access": "switched"}}, "switched access cannot work in half duplex"),
        ({"sounding": {"mirrored": False}}, "repeat their phase"),
        ({"wiring": [[0, 0], [0, 1], [0, 2], [0, 3]]}, "cannot hear itself"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(changes, cause):
    with pytest.raises(ac.ArraycalError, match=cause):
        described("b210_tdd", **changes)


def test_a_silent_sink_leaves_its_port_to_the_receiver():
    graph, radios = gr.top_block(), arraycal.usrp_array(described("x310_tdd"))
    scheduler = arraycal.sounding_scheduler(described("x310_tdd"))
    for port in range(4):
        graph.connect((scheduler, port), (radios, port))
    heard = drain(graph, radios, 4)
    with running(graph):
        wait_for(lambda: radios.radios[0].source.nitems_written(3) > 900_000)
    loud = [np.mean(abs(np.array(sink.data()[-300_000:])) > 0.015) for sink in heard]
    window = 1024 + 2 * 32
    assert loud == pytest.approx([6 * window / 100_000] * 4, rel=0.4)  # three others, twice


@pytest.mark.parametrize("model", [*map(slow, MODELS), "z999"])
def test_every_model_calibrates_on_the_virtual_usrp(model, caplog):
    channels = min(MODELS[model].channels, 4) if model in MODELS else 4
    devices = [{"args": f"serial={k}", "channels": list(range(channels))} for k in range(4)]
    is_half = sorted(MODELS).index(model) % 2 if model in MODELS else True
    radio = {"model": model, "devices": devices[: 4 // channels]}
    array = described(
        "b210_tdd",
        radio=radio | {"duplex": "half" if is_half else "full"},
        sounding={"sample_rate": MODEL_RATES.get(model, 1e6)},
    )
    Live(array).run(2)
    assert ("cautious defaults" in caplog.text) == (model not in MODELS)
