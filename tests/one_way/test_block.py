# SPDX-License-Identifier: GPL-3.0-or-later
"""`receiver_calibrator` behind stock blocks."""

import numpy as np
import pmt
import pytest
from gnuradio import arraycal, blocks, gr

import arraycal as ac
from flowgraphs import SIZE, Inbox, drain, feed, post, run, running, tag, wait_for
from splitter import received

LOOK = {"length": 8192, "period": 0.02, "max_delay": 4096, "settling": 1e-4}


def watched(x, tags=(), **options):
    graph, block = gr.top_block(), arraycal.receiver_calibrator(len(x), **LOOK | options)
    feed(graph, x, block, tags)
    inboxes = Inbox(graph, block, "coefficients"), Inbox(graph, block, "status")
    run(graph)
    return block, *inboxes


def seen(status):
    return {finding["kind"]: tuple(finding["antennas"]) for finding in status.findings()}


def test_it_locks_and_apply_calibration_aligns_streams_that_are_far_apart():
    x, beta, _ = received(0, 3, 400_000, snr_db=40, spread=120_000, band=0.8)
    block, coefficients, _ = watched(x, length=65536, max_delay=131072, period=0.1)
    assert block.status.state == "locked"
    np.testing.assert_allclose(coefficients.vector(-1), 1 / beta, rtol=0.003)

    graph, correction = gr.top_block(), arraycal.apply_calibration(3, "rx", taps=64)
    correction.set_coefficients(coefficients.raw(-1))
    feed(graph, x, correction)
    sinks = drain(graph, correction, 3)
    run(graph)
    out = np.array([sink.data() for sink in sinks])[:, 130_000:]
    assert (np.linalg.norm(out[1:] - out[0], axis=1) < 0.025 * np.linalg.norm(out[0])).all()
    with pytest.raises(ValueError, match='use the correction "rx"'):
        arraycal.apply_calibration(3).set_coefficients(coefficients.raw(-1))


def test_a_stream_shorter_than_a_look_still_gives_coefficients():
    x, beta, _ = received(1, 4, 5000, snr_db=30)
    np.testing.assert_allclose(watched(x)[1].metadata(0)["beta"], beta, rtol=0.01)


@pytest.mark.parametrize("told_by", ["tags", "schedule"])
def test_payload_is_never_taken_for_the_source(told_by):
    (source, beta, _), payload = received(2, 4, 200_000, 30), 3 * received(3, 4, 200_000, 30)[0]
    is_on = (np.arange(200_000) - 30_000) % 50_000 < 7000
    edges = np.flatnonzero(np.diff(is_on)) + 1
    tags = [tag(int(at), "noise_source", pmt.from_bool(bool(is_on[at]))) for at in edges]
    options = {"source": "scheduled", "first": 0.03, "on_time": 0.007, "period": 0.05}
    options = options if told_by == "schedule" else {"source": "switched"}
    block, coefficients, _ = watched(np.where(is_on, source, payload), tags, **options)
    assert (len(coefficients), block.status.state) == (4, "locked")
    for k in range(4):
        np.testing.assert_allclose(coefficients.metadata(k)["beta"], beta, rtol=0.01)


@pytest.mark.real_time
def test_it_asks_for_the_source_and_waits_until_it_is_told_that_it_is_on():
    x, beta, _ = received(4, 2, 16384, 30, spread=0)
    graph = gr.top_block()
    block = arraycal.receiver_calibrator(
        2, **LOOK | {"period": 100}, source="switched", latency=0.01
    )
    for port in range(2):
        graph.connect(
            blocks.vector_source_c(x[port], True), blocks.throttle(SIZE, 1e6), (block, port)
        )
    requests = Inbox(graph, block, "request")
    with running(graph):
        wait_for(lambda: len(requests) == 1 and block.nitems_read(0) > 200_000)
        assert block.calibration is None
        post(block, "source", requests.raw(0))
        wait_for(lambda: len(requests) == 2)
    assert [pmt.to_python(pmt.cdr(requests.raw(k))) for k in range(2)] == [True, False]
    np.testing.assert_allclose(block.calibration.beta, beta, rtol=0.01)


def test_a_quarter_turn_is_held_back_once_and_then_adopted():
    x, beta, _ = received(5, 4, 200_000, 30)
    x[2, 115_000:] *= 1j
    block, _, status = watched(x)
    assert seen(status)["jump"] == (2,)
    np.testing.assert_allclose(block.calibration.beta, beta * [1, 1, 1j, 1], rtol=0.01)


def test_a_lost_sample_is_named_and_its_delay_follows():
    x, _, delay = received(6, 4, 200_000, 30)
    x[1, 115_000:-1] = x[1, 115_001:]
    block, _, status = watched(x)
    assert seen(status)["lost_samples"] == (1,)
    np.testing.assert_allclose(
        block.calibration.delay_s("beta") * 1e6, delay - [0, 1, 0, 0], atol=0.02
    )
    assert block.status.state == "locked"


def test_a_retune_ends_the_lock_until_the_source_is_heard_again():
    (before, _, _), (after, beta, _) = received(7, 4, 100_000, 30), received(8, 4, 100_000, 30)
    tuned = [tag(at, "rx_freq", pmt.from_double(hz)) for at, hz in ((0, 1e9), (100_000, 2e9))]
    block, coefficients, status = watched(np.hstack([before, after]), tuned)
    states = [status.metadata(k)["state"] for k in range(len(status))]
    assert (states[4:7], "retuned" in seen(status)) == (["locked", "lost", "locked"], True)
    assert coefficients.metadata(-1)["frequency_hz"] == 2e9
    np.testing.assert_allclose(block.calibration.beta, beta, rtol=0.01)


def test_without_a_source_it_says_so_and_sends_no_coefficients():
    block, coefficients, status = watched(received(9, 3, 60_000, snr_db=-60)[0] / 1000)
    assert (len(coefficients), block.status.state, list(seen(status))) == (
        0,
        "acquiring",
        ["no_source"],
    )


@pytest.mark.parametrize(
    "options", [{"reference": 4}, {"source": "scheduled"}, {"h": [1, 2]}, {"tracking": {"x": 1}}]
)
def test_what_cannot_work_is_refused(options):
    with pytest.raises(ac.ArraycalError):
        arraycal.receiver_calibrator(4, **options)
