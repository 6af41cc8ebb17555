# SPDX-License-Identifier: GPL-3.0-or-later
"""A timestamp means a gap only where it disagrees with the count of samples."""

import json

import numpy as np
import pmt
import pytest
from gnuradio import arraycal, gr
from gnuradio import blocks as stock

from commands import refusal, solved
from flowgraphs import Inbox, run, tag
from splitter import received

RATE, SAMPLES = 1e6, 100_000
X, BETA, _ = received(0, 3, SAMPLES, snr_db=30)


def times(lost=0, rate=RATE, late=0.0):
    """Every 1000 samples, from a Unix time on. `lost` samples are missing before 44,000."""
    tags = []
    for offset in range(0, SAMPLES, 1000):
        fraction = (offset + late + lost * (offset >= 44_000)) / rate
        value = pmt.make_tuple(pmt.from_uint64(1_700_000_000), pmt.from_double(fraction))
        tags.append(tag(offset, "rx_time", value))
    return tags


def watched(tags):
    """The block, where its looks began, and the receivers that timestamps showed to be at fault."""
    graph = gr.top_block()
    block = arraycal.receiver_calibrator(3, length=8192, period=0.02, max_delay=512, settling=0)
    for port, own in enumerate(tags):
        graph.connect(stock.vector_source_c(X[port], tags=own), (block, port))
    looks, status = Inbox(graph, block, "coefficients"), Inbox(graph, block, "status")
    run(graph)
    blamed = {each["antennas"] for each in status.findings() if each["kind"] == "lost_samples"}
    return block, [looks.metadata(k)["start"] for k in range(len(looks))], blamed


@pytest.mark.parametrize("late", [0, 0.5])
def test_true_times_disturb_nothing(late):
    block, starts, blamed = watched([times(late=late), times(late=late)[::7], []])
    assert (starts, blamed) == ([0, 20_000, 40_000, 60_000, 80_000], set())
    np.testing.assert_allclose(block.calibration.beta, BETA, rtol=0.01)


@pytest.mark.parametrize(
    ("lost", "blamed"),
    [
        ((500, 500, 500), set()),
        ((500, None, None), set()),
        ((0, 1, 0), {(1,)}),
        ((500, 500, 700), {(2,)}),
    ],
)
def test_a_gap_restarts_the_look_and_blames_only_those_out_of_step(lost, blamed):
    _, starts, found = watched([[] if count is None else times(count) for count in lost])
    assert (starts, found) == ([0, 20_000, 44_000, 64_000, 84_000], blamed)


def test_times_at_another_rate_are_named_as_the_reason_for_no_result(caplog):
    assert watched([times(rate=2e6)] * 3)[1] == [99_000]  # it makes do with the end
    assert caplog.text.count("as `sample_rate` says") == 1


@pytest.mark.parametrize("number", [pmt.from_long, pmt.from_uint64])
def test_a_frequency_may_be_an_integer(number):
    block, _, _ = watched([[tag(0, "rx_freq", number(5_800_000_000))]] * 3)
    assert block.calibration.settings.frequency_hz == 5.8e9


def recorded(folder, port, every, lost=0):
    X[port].tofile(folder / f"{port}.sigmf-data")
    captures = [
        {"core:sample_start": at, "core:global_index": 77 + at + lost * (at >= 40_000)}
        for at in range(0, SAMPLES, every)
    ]
    info = {"core:datatype": "cf32_le", "core:sample_rate": RATE}
    (folder / f"{port}.sigmf-meta").write_text(json.dumps({"global": info, "captures": captures}))
    return f"{port}.sigmf-meta"


def test_captures_with_true_times_are_one_stretch(here, capsys):
    names = [recorded(here, port, every) for port, every in enumerate((100, 100, 5000))]
    np.testing.assert_allclose(solved(*names, "--mode", "rx").beta, BETA, rtol=0.01)
    recorded(here, 2, 5000, lost=3)
    assert "not simultaneous" in refusal(capsys, "solve", *names, "--mode", "rx")
