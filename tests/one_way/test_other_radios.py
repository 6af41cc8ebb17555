# SPDX-License-Identifier: GPL-3.0-or-later
"""Our own soundings between sinks and sources that have no timestamps, made of stock blocks."""

import numpy as np
import pytest
from gnuradio import analog, arraycal, blocks, gr

import arraycal as ac
from flowgraphs import SIZE, Inbox, run
from synthetic import Truth, matrix


def sounded(array, Y, tx_late, rx_late, mode="relative", periods=16):
    """Each transmitter loops one period from its own start. Only samples pass, and no tags."""
    array, graph = ac.load_array(array), gr.top_block()
    air, demux = blocks.multiply_matrix_cc(np.nan_to_num(Y).tolist()), arraycal.capture_demux(array)
    estimator = arraycal.calibration_estimator(array, mode)
    for m, looped in enumerate(array.schedule.samples()):
        graph.connect(blocks.vector_source_c(np.roll(looped, tx_late[m]), True), (air, m))
        noisy, length = blocks.add_cc(), periods * array.schedule.period
        graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 0.003, m + 1), (noisy, 1))
        graph.connect(
            (air, m), blocks.delay(SIZE, rx_late[m]), noisy, blocks.head(SIZE, length), (demux, m)
        )
    graph.msg_connect(demux, "measurement", estimator, "measurement")
    coefficients = Inbox(graph, estimator, "coefficients")
    run(graph)
    return estimator, coefficients


@pytest.mark.parametrize(
    ("tx_late", "rx_late", "sounding"),
    [
        ([777] * 4, [0] * 4, {}),
        ([777] * 4, [0, 100, 2000, 50], {}),
        ([0] * 4, [9000, 0, 3001, 6543], {"period": "30000 samples", "mirrored": True}),
        ([0, 2500, 400, 1700], [4000, 0, 1234, 2500], {"guard": 3000, "period": "40000 samples"}),
    ],
)
@pytest.mark.parametrize("wiring", ["star", "all_pairs"])
def test_looped_buffers_and_streams_that_start_apart(wiring, tx_late, rx_late, sounding):
    array = ac.load_array({"antennas": 4, "wiring": wiring, "sounding": sounding})
    truth = Truth.draw(np.random.default_rng(1), 4)
    Y = matrix(array.wiring.links, truth.alpha, truth.beta)
    estimator, coefficients = sounded(array, Y, tx_late, rx_late)
    assert estimator.status.state == "locked"
    for k in range(len(coefficients)):
        np.testing.assert_allclose(coefficients.vector(k), truth.c / truth.c[0], rtol=0.01)
    late = np.subtract(rx_late, tx_late)
    shifts = coefficients.metadata(-1).get("shift_reciprocity", np.zeros(4))
    assert list(shifts) == list(late - late.min())


@pytest.mark.parametrize("tx_late", [[0] * 5, [0, 1500, 700, 2000, 0]])
def test_transmitters_are_sounded_into_one_probe(tx_late):
    array = ac.load_array("example:probe").replace(sounding={"guard": 2500})
    alpha, Y = Truth.draw(np.random.default_rng(2), 4).alpha, np.zeros((5, 5), complex)
    Y[4, :4] = 0.3 * alpha
    estimator, coefficients = sounded(array, Y, tx_late, [321] * 5, "tx")
    assert (estimator.status.state, estimator.calibration.faults) == ("locked", ())
    np.testing.assert_allclose(coefficients.vector(-1), [*(alpha[0] / alpha), 0], rtol=0.01)
    np.testing.assert_allclose(
        coefficients.metadata(-1).get("shift_tx", np.zeros(5))[:4],
        max(tx_late) - np.array(tx_late[:4]),
    )
