# SPDX-License-Identifier: GPL-3.0-or-later
"""Speed of calibrating receivers on a common source."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from gnuradio import arraycal, blocks, gr

import arraycal as ac
from benchmarks.measuring import Result, in_turns, seconds

SNR_DB = 10


def _received(receivers: int, samples: int, spread: int, is_tone: bool = False) -> np.ndarray:
    """Receiver m is turned by m radians. Delays are circular, so that the samples can be looped."""
    rng = np.random.default_rng(0)
    source, *noise = rng.standard_normal((1 + receivers, samples, 2)) @ [1, 1j] / np.sqrt(2)
    if is_tone:
        source = np.exp(2j * np.pi * 0.11 * np.arange(samples))
    heard = np.array([np.roll(source, int(lag)) for lag in np.linspace(0, spread, receivers)])
    beta = np.exp(1j * np.arange(receivers))[:, None]
    return (0.1 * (beta * heard + np.array(noise) * 10 ** (-SNR_DB / 20))).astype(np.complex64)


def _cross_correlate(x: np.ndarray) -> np.ndarray:
    """Each receiver's value at its peak against the first: no fractions, no bars, no checks."""
    spectra = np.fft.fft(x, 2 * x.shape[1])
    correlation = np.fft.ifft(spectra[1:] * spectra[0].conj())
    return correlation[np.arange(len(correlation)), abs(correlation).argmax(axis=1)]


def one_look() -> Iterator[Result]:
    yield _one_look("noise", _received(5, 1 << 16, 3))
    yield _one_look("a tone", _received(5, 1 << 16, 0, is_tone=True))
    yield _one_look("noise, 20,000 samples apart", _received(5, 1 << 16, 20_000))
    yield _one_look("noise, 200,000 samples apart", _received(5, 1 << 20, 200_000))


def _one_look(source: str, x: np.ndarray) -> Result:
    np.testing.assert_allclose(ac.estimate_receivers(x).beta, np.exp(1j * np.arange(len(x))), 0.01)
    ours, plain = in_turns(
        lambda: seconds(lambda: ac.estimate_receivers(x)),
        lambda: seconds(lambda: _cross_correlate(x)),
    )
    work = f"`estimate_receivers`, {len(x)} x {x.shape[1]:,} samples of {source}"
    baseline = f"numpy cross-correlation, {1e3 * plain:.0f} ms"
    return Result(work, f"{1e3 * ours:.0f} ms", baseline, plain / ours, "1x")


def live() -> Iterator[Result]:
    """The cost of reading the samples from files is included."""
    channels, rate, period_s = 8, 25e6, 0.1
    graph = gr.top_block()
    block = arraycal.receiver_calibrator(channels, rate, period=period_s)
    with tempfile.TemporaryDirectory() as folder:
        for k, stream in enumerate(_received(channels, 1 << 20, 1000)):
            stream.tofile(path := Path(folder) / str(k))
            graph.connect(blocks.file_source(gr.sizeof_gr_complex, str(path), True), (block, k))
        graph.start()
        time.sleep(1)
        looks_before = block.soundings
        began = time.perf_counter()
        time.sleep(5)
        looks_per_s = (block.soundings - looks_before) / (time.perf_counter() - began)
        graph.stop()
        graph.wait()
    assert block.status.state == "locked"
    reached = looks_per_s * period_s * rate / 1e6
    work = f"`receiver_calibrator`, {channels} channels from files, ten looks a second"
    yield Result(work, f"{reached:.0f} MS/s a channel", "real time, 25 MS/s", reached / 25, "1x")
