# SPDX-License-Identifier: GPL-3.0-or-later
"""Throughput of the blocks, in whole flowgraphs with GNU Radio's default settings."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gnuradio import arraycal, blocks, gr
from gnuradio import filter as filters
from gnuradio.arraycal.support import pdu

import arraycal as ac
from arraycal.simulation.channel import Channel
from arraycal.simulation.stream import ChannelStream
from benchmarks.measuring import Result, seconds

Port = tuple[Any, int]
SIZE = gr.sizeof_gr_complex


def _rate(
    channels: int,
    samples: int,
    source: Callable[[int], Any],
    middle: Callable[[], list[Port]],
    has_outputs: bool = True,
) -> float:
    """MS/s in total through `middle`, which gives a block and a port for each channel."""

    def once() -> float:
        graph = gr.top_block()
        for k, port in enumerate(middle()):
            sink = [blocks.null_sink(SIZE)] * has_outputs
            graph.connect(source(k), blocks.head(SIZE, samples), port, *sink)
        return channels * samples / seconds(graph.run, 1) / 1e6

    return statistics.median(once() for _ in range(3))


def _compare(work: str, ours: float, name: str, theirs: float, target: str) -> Result:
    return Result(work, f"{ours:.0f} MS/s", f"{name}, {theirs:.0f} MS/s", ours / theirs, target)


def _apply_rate(channels: int, taps: int, total: int) -> float:
    def middle() -> list[Port]:
        block = arraycal.apply_calibration(channels, taps=taps)
        metadata = {"fir_reciprocity": np.full((channels, taps), 0.1j, np.complex64) if taps else None}
        block.set_coefficients(pdu.pack(metadata, np.full(channels, 0.6 + 0.8j, np.complex64)))
        return [(block, k) for k in range(channels)]

    return _rate(channels, total // channels, lambda k: blocks.null_source(SIZE), middle)


def _stock_rate(channels: int, make: Callable[[], Any], total: int) -> float:
    def middle() -> list[Port]:
        return [(make(), 0) for _ in range(channels)]

    return _rate(channels, total // channels, lambda k: blocks.null_source(SIZE), middle)


def apply_weights() -> Iterator[Result]:
    for channels, target in ((16, "2x"), (128, "4x")):
        stock = _stock_rate(channels, lambda: blocks.multiply_const_cc(0.6 + 0.8j), 500_000_000)
        ours = _apply_rate(channels, 0, 1_000_000_000)
        yield _compare(f"`apply_calibration`, {channels} channels", ours, "`multiply_const_cc`", stock, target)


def apply_filters() -> Iterator[Result]:
    for taps in (16, 64):
        stock = {
            f"`{kind.__name__}`": _stock_rate(16, lambda k=kind, n=taps: k(1, [0.1j] * n), 100_000_000)
            for kind in (filters.fir_filter_ccc, filters.fft_filter_ccc)
        }
        best = max(stock, key=stock.__getitem__)
        ours = _apply_rate(16, taps, 300_000_000)
        yield _compare(f"its FIR mode, 16 channels, {taps} taps", ours, best, stock[best], "1x")


def demultiplex() -> Iterator[Result]:
    for wiring in ("star", "chain"):
        yield _demultiplex(ac.load_array({"antennas": 16, "wiring": wiring}), wiring)


def _demultiplex(array: ac.ArrayDescription, wiring: str) -> Result:
    schedule, soundings = array.schedule, 1500
    channel = ChannelStream(Channel.draw(array))
    heard = [channel(schedule.samples()) for _ in range(2)][-1]
    matched = schedule.waveform(0)[schedule.prefix : -schedule.prefix][::-1].conj()
    made = []

    def demux() -> list[Port]:
        made.append(arraycal.capture_demux(array))
        return [(made[-1], k) for k in range(16)]

    def stock() -> list[Port]:
        return [(filters.fft_filter_ccc(1, matched), 0) for _ in range(16)]

    def source(k: int) -> Any:
        return blocks.vector_source_c(heard[k], True)

    ours = _rate(16, soundings * schedule.period, source, demux, has_outputs=False)
    assert all(block.demultiplexer.measured == soundings for block in made)
    theirs = _rate(16, soundings * schedule.period // 2, source, stock)
    return _compare(f"`capture_demux`, 16-antenna {wiring}, back to back", ours, "`fft_filter_ccc`", theirs, "2x")


def whole_chain() -> Iterator[Result]:
    """The channel is a star of plain connections and one stock adder, and its cost is included."""
    sounding = {"sample_rate": 25e6, "period": 0.1}
    array, soundings = ac.load_array({"antennas": 8, "wiring": "star", "sounding": sounding}), 100
    graph, adder = gr.top_block(), blocks.add_cc()
    scheduler, demux = arraycal.sounding_scheduler(array, soundings), arraycal.capture_demux(array)
    estimator = arraycal.calibration_estimator(array)
    graph.connect(adder, (demux, 0))
    for m in range(1, 8):
        graph.connect((scheduler, m), (adder, m - 1))
        graph.connect((scheduler, 0), (demux, m))
    graph.msg_connect(demux, "measurement", estimator, "measurement")
    rate = soundings * array.schedule.period / seconds(graph.run, 1) / 1e6
    assert estimator.soundings == soundings
    work = "scheduler, demultiplexer and estimator, 8 channels, ten soundings a second"
    yield Result(work, f"{rate:.0f} MS/s a channel", "real time, 25 MS/s", rate / 25, "1x")
