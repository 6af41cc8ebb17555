# SPDX-License-Identifier: GPL-3.0-or-later
"""Scheduler, demultiplexer and estimator around a channel made of GNU Radio's own blocks."""

import numpy as np
import pmt
import pytest
from gnuradio import analog, arraycal, blocks, gr

import arraycal as ac
from arraycal.sounding.settings import RadioTraits
from flowgraphs import SIZE, Inbox, connect, drain, feed, post, run, running, wait_for
from synthetic import Truth, gaussian, matrix, random_gains


def stock_flowgraph(array, Y, frames, noise, delay=300, mode="relative", offset_hz=0):
    graph, M = gr.top_block(), len(Y)
    scheduler, mixer = (
        arraycal.sounding_scheduler(array, frames),
        blocks.multiply_matrix_cc(np.nan_to_num(Y).tolist()),
    )
    demux, estimator = arraycal.capture_demux(array), arraycal.calibration_estimator(array, mode)
    mixer.set_tag_propagation_policy(gr.TPP_DONT)
    for m in range(M):
        add, turn = blocks.add_cc(), blocks.rotator_cc(2 * np.pi * offset_hz / 1e6)
        graph.connect((scheduler, m), (mixer, m), blocks.delay(SIZE, delay), turn, add, (demux, m))
        graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, noise, m + 1), (add, 1))
    graph.msg_connect(demux, "measurement", estimator, "measurement")
    return (
        graph,
        scheduler,
        Inbox(graph, estimator, "coefficients"),
        Inbox(graph, estimator, "status"),
    )


@pytest.mark.parametrize("mode", ["relative", "full"])
@pytest.mark.parametrize("access", ["sequential", "parallel", "coded"])
def test_the_gains_are_recovered(access, mode):
    rng, links = np.random.default_rng(41), [(2, 0), (2, 1), (2, 3), (3, 4), (4, 5), (4, 4)]
    truth, h = Truth.draw(rng, 6, 1), random_gains(rng, 6, spread_db=2)
    array = {
        "antennas": 6,
        "reference": 2,
        "wiring": [[*e, x] for e, x in zip(links, h, strict=True)],
        "sounding": {"access": access},
    }
    graph, _, coefficients, status = stock_flowgraph(
        array, matrix(links, truth.alpha, truth.beta, h), 3, 0.01, mode=mode
    )
    run(graph)
    assert len(coefficients) == len(status) == 3
    assert status.metadata(-1)["state"] == "locked"
    np.testing.assert_allclose(coefficients.vector(-1), truth.c / truth.c[2], rtol=5e-3)
    if mode == "full":
        np.testing.assert_allclose(
            coefficients.metadata(-1)["alpha"], truth.alpha / truth.alpha[2], rtol=5e-3
        )


def test_through_the_whole_flowgraph_the_mse_is_at_the_bound(monkeypatch):
    # On a busy machine, the estimator would skip what has waited for five seconds.
    monkeypatch.setattr(
        "gnuradio.arraycal.blocks.calibration_estimator.traits_of",
        lambda radio: RadioTraits(most_backlog_s=100),
    )
    rng, M = np.random.default_rng(42), 6
    array = ac.load_array({"antennas": M, "wiring": "star", "tracking": {"enabled": False}})
    truth = Truth.draw(rng, M)
    graph, _, coefficients, _ = stock_flowgraph(
        array, matrix(array.wiring.links, truth.alpha, truth.beta), 300, 0.4 * np.sqrt(1.024)
    )
    run(graph)
    errors = [coefficients.vector(k) - truth.c / truth.c[0] for k in range(len(coefficients))]
    ratio = np.mean(np.abs(errors) ** 2) / ac.crlb(array.wiring, 1e-3).c.mean()
    print(f"MSE / CRLB {ratio:.3f} over {len(errors)} soundings")
    assert len(errors) > 250
    assert 0.87 < ratio < 1.15


def test_five_hertz_of_offset_leave_the_coefficients_right():
    truth = Truth.draw(np.random.default_rng(43), 8)
    Y = matrix(ac.Wiring.star(8).links, truth.alpha, truth.beta)
    graph, _, coefficients, _ = stock_flowgraph(
        {"antennas": 8, "wiring": "star"}, Y, 2, 0.01, offset_hz=5
    )
    run(graph)
    assert abs(np.angle(coefficients.vector(0) * truth.c[0] / truth.c, deg=True)).max() < 0.7


def test_a_trigger_gives_exactly_one_sounding():
    array = {"antennas": 3, "wiring": "chain", "sounding": {"triggered": True}}
    graph, scheduler, coefficients, _ = stock_flowgraph(
        array, matrix([(0, 1), (1, 2)], np.ones(3), 1), 0, 0.01
    )
    with running(graph):
        for count in (1, 2, 3):
            post(scheduler, "trigger", pmt.PMT_T)
            wait_for(lambda count=count: len(coefficients) == count)
        assert scheduler.nitems_written(0) == 3 * ac.load_array(array).schedule.length


def test_after_correction_the_downlink_is_proportional_to_the_uplink():
    rng, M = np.random.default_rng(44), 6
    truth, air = Truth.draw(rng, M, 2), gaussian(rng, 3, M)
    Y = matrix(ac.Wiring.chain(M).links, truth.alpha, truth.beta)
    graph, _, coefficients, _ = stock_flowgraph({"antennas": M, "wiring": "chain"}, Y, 2, 0.003)
    run(graph)

    graph, correction = gr.top_block(), arraycal.apply_calibration(M)
    to_users = blocks.multiply_matrix_cc((air * truth.alpha).tolist())
    post(correction, "coefficients", coefficients.raw(-1))
    feed(graph, np.eye(M), correction)
    connect(graph, M, correction, to_users)
    users = drain(graph, to_users, 3)
    run(graph)
    ratio = np.array([user.data() for user in users]) / (air * truth.beta)
    np.testing.assert_allclose(ratio, ratio[0, 0], rtol=3e-3)
    assert np.ptp(np.angle(truth.c)) > 2
