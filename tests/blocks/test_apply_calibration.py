# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pmt
import pytest
from gnuradio import analog, arraycal, blocks, gr

import arraycal as ac
from flowgraphs import SIZE, drain, feed, pdu, post, run, running, tag, wait_for
from synthetic import Truth, gaussian, matrix, noisy

X = gaussian(np.random.default_rng(45), 3, 100_003).astype(np.complex64)


def through(block, *messages, tags=()):
    graph = gr.top_block()
    for message in messages:
        post(block, "coefficients", message)
    feed(graph, X, block, tags)
    sinks = drain(graph, block, 3)
    run(graph)
    return np.array([sink.data() for sink in sinks], np.complex64), sinks


def test_samples_and_tags_pass_unchanged_until_coefficients_come():
    out, sinks = through(
        arraycal.apply_calibration(3), tags=[tag(5, "packet_len", pmt.from_long(9))]
    )
    np.testing.assert_array_equal(out, X)
    assert [[(t.offset, str(t.key)) for t in sink.tags()] for sink in sinks] == [
        [(5, "packet_len")]
    ] * 3


def test_the_large_buffers_of_many_channels_hold_no_sample_back():
    x = gaussian(np.random.default_rng(46), 128, 1001).astype(np.complex64)
    graph, block = gr.top_block(), arraycal.apply_calibration(128)
    feed(graph, x, block)
    sinks = drain(graph, block, 128)
    run(graph)
    np.testing.assert_array_equal([sink.data() for sink in sinks], x)


@pytest.mark.real_time
@pytest.mark.parametrize("taps", [0, 16])
def test_all_channels_switch_on_the_tagged_sample(taps):
    graph, block = gr.top_block(), arraycal.apply_calibration(3, taps=taps)
    source, throttle = (
        analog.sig_source_c(0, analog.GR_CONST_WAVE, 0, 0, 1),
        blocks.throttle(SIZE, 1e5),
    )
    graph.connect(source, throttle)
    for port in range(3):
        graph.connect(throttle, (block, port))
    sinks, weights = drain(graph, block, 3), [[1, 1, 1], [2, 1j, -1], [1j, 3, 0]]
    with running(graph):
        for new in [*weights[1:], None]:
            seen = block.nitems_written(0)
            wait_for(lambda seen=seen: block.nitems_written(0) > seen + 20_000)
            if new:
                post(block, "coefficients", pdu(new))
    edges = [t.offset for t in sinks[0].tags()]
    assert len(edges) == 2
    for m, sink in enumerate(sinks):
        assert [(t.offset, str(t.key)) for t in sink.tags()] == [
            (at, "arraycal_update") for at in edges
        ]
        for piece, own in zip(
            np.split(sink.data()[taps:], np.subtract(edges, taps)), weights, strict=True
        ):
            np.testing.assert_allclose(piece, own[m], atol=1e-5)


@pytest.mark.parametrize("taps", [1, 16, 63, 200])
def test_the_fir_mode_is_a_convolution(taps):
    filters = gaussian(np.random.default_rng(taps), 3, taps).astype(np.complex64)
    out, _ = through(
        arraycal.apply_calibration(3, taps=taps), pdu([1, 1, 1], fir_reciprocity=filters.ravel())
    )
    expected = [np.convolve(x, own)[: len(x)] for x, own in zip(X, filters, strict=True)]
    np.testing.assert_allclose(out, expected, atol=1e-3)


def test_the_latency_is_the_same_with_and_without_coefficients():
    for messages, weight in (((), 1), ((pdu([2, 2, 2]),), 2)):
        block = arraycal.apply_calibration(3, taps=64)
        np.testing.assert_allclose(
            through(block, *messages)[0][:, 32:], weight * X[:, :-32], atol=1e-4
        )
        assert block.latency() == 32


MALFORMED = [
    (pmt.intern("hello"), "not a PDU"),
    (pmt.PMT_NIL, "not a PDU"),
    (pmt.cons(pmt.from_long(1), pmt.from_long(2)), "not a vector of complex"),
    (pmt.cons(pmt.PMT_NIL, pmt.init_u8vector(3, [1, 2, 3])), "not a vector of complex"),
    (pdu([1, 2]), "2 coefficients for 3 antennas"),
    (pdu([1, np.nan, 1]), "entry 1"),
    (pdu([1, 1, 1e30]), "entry 2"),
    (pdu([0, 0, 0]), "all zero"),
    (pdu([1, 1, 1], fir_reciprocity=np.ones(30, np.complex64)), "10 taps and this block has 4"),
    (pdu([1, 1, 1], fir_reciprocity=np.complex64([1, 1, 0, 0, 1, 1])), "antenna 1 is all zero"),
]


def test_malformed_messages_are_named_and_change_nothing(capfd):
    block = arraycal.apply_calibration(3, taps=4)
    out, _ = through(block, pdu([2, 2, 2]), *(message for message, _ in MALFORMED))
    np.testing.assert_allclose(out[:, 2:], 2 * X[:, :-2], atol=1e-4)
    logged = "".join(capfd.readouterr())
    assert [cause for _, cause in MALFORMED if cause not in logged] == []


@pytest.fixture
def saved(tmp_path):
    def save(mode, **description):
        truth, wiring = Truth.draw(np.random.default_rng(46), 3, 1), ac.Wiring.all_pairs(3, h=1)
        measurement = noisy(
            np.random.default_rng(0), matrix(wiring.links, truth.alpha, truth.beta), 1e-12
        )
        ac.Calibrator(ac.load_array(wiring).replace(**description), mode).update(measurement).save(
            tmp_path / "cal.json"
        )
        return str(tmp_path / "cal.json"), truth

    return save


def test_it_starts_from_a_saved_file_with_each_correction(saved):
    path, truth = saved("full")
    for correction, gain in (
        ("reciprocity", truth.c),
        ("tx", 1 / truth.alpha),
        ("rx", 1 / truth.beta),
    ):
        out, _ = through(arraycal.apply_calibration(3, correction, path))
        np.testing.assert_allclose(out, X * (gain / gain[0])[:, None], atol=1e-4)


def test_what_cannot_work_is_refused_at_construction(saved):
    path, _ = saved("relative")
    for arguments, cause in (
        ((3, "tx", path), "full calibration"),
        ((4, "reciprocity", path), "3 coefficients for 4"),
        ((3, "both"), "one of"),
        ((0,), "at least 1"),
        ((3, "rx", "absent.json"), "No such file"),
    ):
        with pytest.raises(ac.ArraycalError, match=cause):
            arraycal.apply_calibration(*arguments)


def test_stale_calibrations_are_warned_of(saved, caplog, capfd):
    def described(model="x310", frequency=2.4e9, gain=10):
        radio = {"model": model, "devices": [{"args": "type=arraycal_virtual"}], "rx_gain_db": gain}
        return {"radio": radio, "sounding": {"frequency": frequency}}

    def warnings(made, used):
        caplog.clear()
        path, _ = saved("relative", **made)
        block = arraycal.apply_calibration(
            3, calibration_path=path, array={"antennas": 3, "wiring": "star"} | used
        )
        return block, caplog.text

    assert warnings(described(), described())[1] == ""
    assert (
        "frequency_hz was 2400000000 and is now 915000000"
        in warnings(described(), described(frequency=915e6))[1]
    )
    assert "rx_gain_db was 10 and is now 20" in warnings(described(), described(gain=20))[1]
    block, text = warnings(described("n310"), described("n310"))
    assert "new phases at every restart" in text
    for make, hertz in ((pmt.from_double, 915), (pmt.from_long, 868), (pmt.from_uint64, 433)):
        through(block, tags=[tag(0, "rx_freq", make(hertz * 10**6))])
        logged = "".join(capfd.readouterr())
        assert f"holds for 2400000000 Hz and the radio is at {hertz}000000 Hz" in logged


def test_a_network_analysers_sweep_is_applied_at_the_radios_frequency_and_rate(tmp_path):
    freq_hz = np.linspace(2e9, 3e9, 201)
    beta = np.exp(-2j * np.pi * np.outer([0, 3e-9, -7e-9], freq_hz))
    measurement = ac.Measurement.from_matrix(matrix([(0, 1), (0, 2)], 1, beta), None, freq_hz)
    ac.estimate(ac.Wiring.star(3), measurement).save(path := tmp_path / "cal.json")
    array = {"antennas": 3, "wiring": "star", "sounding": {"frequency": 2.15e9}}
    block = arraycal.apply_calibration(3, calibration_path=path, taps=16, array=array)
    np.testing.assert_allclose(block.weights(), beta[:, 30], atol=1e-5)
    with pytest.raises(ac.ArraycalError, match="outside the measured band"):
        arraycal.apply_calibration(
            3, calibration_path=path, array=array | {"sounding": {"frequency": 9e8}}
        )
