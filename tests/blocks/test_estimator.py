# SPDX-License-Identifier: GPL-3.0-or-later
import time

import numpy as np
import pmt
import pytest
from gnuradio import arraycal, gr

import arraycal as ac
from flowgraphs import Inbox, feed, pdu, post, run, running, wait_for

STAR = {"antennas": 3, "wiring": "star"}
ROWS = {"rx": np.array([0, 0, 1, 2], np.int32), "tx": np.array([1, 2, 0, 0], np.int32)}
GOOD = pdu([1, 1, 1j, -1], noise_var=1e-5, **ROWS)


def estimator_graph(array=STAR):
    graph, block = gr.top_block(), arraycal.calibration_estimator(array)
    return graph, block, Inbox(graph, block, "coefficients"), Inbox(graph, block, "status")


def test_malformed_messages_are_named_and_the_next_good_one_is_solved():
    malformed = [
        (pmt.intern("hello"), "not a PDU"),
        (pmt.cons(pmt.list1(pmt.from_long(1)), pmt.init_c32vector(1, [1])), "not a dictionary"),
        (pdu([1, 1, 1, 1]), "lack the vector `rx`"),
        (pdu([1, 1, 1], **ROWS), "must hold 4"),
        (pdu([1, 1, np.nan, 1], **ROWS), "NaN"),
        (pdu([0, 0, 0, 0], **ROWS), "zero"),
        (pdu([1, 1, 1, 1], rx=ROWS["rx"] + 5, tx=ROWS["tx"]), "names antenna 5"),
        (pdu([1, 1, 1, 1], noise_var="low", **ROWS), "noise_var"),
        (pdu([1, 1, 1, 1], subbands=np.ones(5, np.complex64), **ROWS), "subbands must be 16"),
        (pdu([1, 1, 1, 1], start="now", **ROWS), "`start`"),
        (pdu([1, 1, 1, 1], array="0123", **ROWS), "another array"),
        (pdu([1, 1, 1, 1], host="left", **ROWS), "no host 'left'"),
    ]
    graph, block, coefficients, status = estimator_graph()
    with running(graph):
        for message, _ in [*malformed, (GOOD, "")]:
            post(block, "measurement", message)
        wait_for(lambda: len(status) > len(malformed) and len(coefficients))
    for k, (_, cause) in enumerate(malformed):
        assert cause in status.metadata(k)["findings"][-1]["message"]
    assert len(coefficients) == 1
    np.testing.assert_allclose(coefficients.vector(0), [1, 1j, -1], atol=1e-6)
    assert block.failure is None


@pytest.mark.parametrize(("delay", "state"), [(20, "locked"), (40, "degraded")])
def test_filters_that_are_too_short_are_named_and_not_sent(delay, state):
    cycles = np.linspace(-0.4, 0.4, 128)
    y = np.exp(-2j * np.pi * np.outer([0, 0, 0, delay], cycles))
    graph, block, coefficients, status = estimator_graph()
    with running(graph):
        post(block, "measurement", pdu(y.ravel(), noise_var=1e-5, freq_hz=cycles * 1e6, **ROWS))
        wait_for(lambda: len(coefficients) and len(status))
    assert status.metadata(0)["state"] == state
    assert [f["kind"] for f in status.findings()] == ["too_few_taps"] * (state != "locked")
    assert ("fir_reciprocity" in coefficients.metadata(0)) == (state == "locked")
    np.testing.assert_allclose(coefficients.vector(0), 1, atol=1e-4)


def test_empty_guard_bins_put_no_nan_in_a_message():
    cycles = np.linspace(-0.4, 0.4, 33)
    y = np.outer([1, 1, 1j, -1], (abs(cycles) < 0.36) & (abs(cycles) > 0.01))
    graph, block, coefficients, status = estimator_graph()
    with running(graph):
        for _ in range(3):
            post(block, "measurement", pdu(y.ravel(), noise_var=1e-5, freq_hz=cycles * 1e6, **ROWS))
        wait_for(lambda: len(coefficients) == len(status) == 3)
    np.testing.assert_allclose(coefficients.vector(2), [1, 1j, -1], atol=1e-4)
    assert "nan" not in pmt.write_string(coefficients.raw(2)) + pmt.write_string(status.raw(2))


def test_no_message_holds_nan_even_without_error_bars_or_with_a_dead_antenna():
    graph, block, coefficients, status = estimator_graph()
    with running(graph):
        post(block, "measurement", pdu([1, 0, 1j, 0], **ROWS))
        wait_for(lambda: len(coefficients) and len(status))
    np.testing.assert_allclose(coefficients.vector(0), [1, 1j, 0], atol=1e-6)
    assert "nan" not in pmt.write_string(coefficients.raw(0)) + pmt.write_string(status.raw(0))
    assert {finding["kind"] for finding in status.findings()} == {
        "broken_link",
        "uncalibrated",
        "noise_unknown",
    }


def test_a_slow_estimator_drops_old_work_and_solves_the_newest(monkeypatch):
    graph, block, coefficients, _ = estimator_graph(STAR | {"tracking": {"enabled": False}})
    update = ac.Calibrator.update
    monkeypatch.setattr(ac.Calibrator, "update", lambda *a: time.sleep(0.05) or update(*a))
    for message in [GOOD] * 3000 + [pdu([1, 1, -1, 1j], noise_var=1e-5, **ROWS)]:
        post(block, "measurement", message)
    with running(graph):
        wait_for(lambda: len(coefficients) + block.skipped == 3001)
    assert block.skipped > 2800
    np.testing.assert_allclose(coefficients.vector(-1), [1, -1, 1j], atol=1e-6)


@pytest.mark.real_time
def test_the_status_becomes_lost_when_soundings_stop():
    graph, block, _, status = estimator_graph(STAR | {"tracking": {"timeout": 0.3}})
    with running(graph):
        for _ in range(2):
            post(block, "measurement", GOOD)
            wait_for(lambda: block.status.state == "locked")
            wait_for(
                lambda: len(status) and status.metadata(-1)["state"] == "lost" == block.status.state
            )
    assert status.findings()[-1]["kind"] == "no_measurement"


@pytest.mark.parametrize(("value", "cause"), [(0, "all zero"), (np.nan, "NaN")])
def test_dead_samples_are_named_and_the_flowgraph_ends(value, cause, caplog):
    graph, demux = gr.top_block(), arraycal.capture_demux(STAR)
    feed(graph, np.full((3, 100_000), value), demux)
    measurements, status = Inbox(graph, demux, "measurement"), Inbox(graph, demux, "status")
    run(graph)
    assert len(measurements) == 0
    assert cause in status.findings()[0]["message"]
    assert cause in caplog.text


def test_an_error_inside_a_block_ends_the_flowgraph_instead_of_hanging_it(monkeypatch):
    graph, demux = gr.top_block(), arraycal.capture_demux(STAR)
    monkeypatch.setattr(demux.demultiplexer, "feed", lambda *_: 1 / 0)
    feed(graph, np.ones((3, 10**6)), demux)
    run(graph, 20)
    assert "ZeroDivisionError" in demux.failure


@pytest.mark.parametrize(
    ("array", "options", "cause"),
    [
        (STAR, {"mode": "full"}, "needs the gain h"),
        (STAR | {"h": 1}, {"mode": "full"}, "loopback"),
        (
            STAR | {"h": 1, "reference_gains": [1, 1], "sounding": {"bins": 16}},
            {"mode": "full"},
            "cannot anchor",
        ),
        (STAR, {"save_path": "/no/such/folder/cal.json"}, "cannot be written"),
        ({"antennas": 3, "wiring": [[0, 1]]}, {}, "disconnected"),
        (7, {}, "path of a file"),
    ],
)
def test_what_cannot_work_is_refused_at_construction(array, options, cause):
    with pytest.raises(ac.ArraycalError, match=cause):
        arraycal.calibration_estimator(array, **options)
