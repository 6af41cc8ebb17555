# SPDX-License-Identifier: GPL-3.0-or-later
"""Memory over a long run and at the limits, and bytes on the network."""

import contextlib
import io
import multiprocessing
import re
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pmt
from gnuradio import arraycal, gr
from gnuradio.arraycal.support import messages

import arraycal as ac
from arraycal.capture.events import Sounding
from arraycal.cli.main import main
from arraycal.core.measurement import SUBBANDS
from arraycal.support import limits
from benchmarks.measuring import Result

SOUNDINGS = 100_000
SAMPLES = 1 << 20


def _resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def long_run() -> Iterator[Result]:
    """The source is not throttled, so the estimator falls behind and must shed work too."""
    sounding = {"length": 128, "prefix": 8, "guard": 16, "max_delay": 64, "lead_in": 0}
    array = {
        "antennas": 3,
        "wiring": "all_pairs",
        "sounding": sounding,
        "simulation": {"delay": 20},
    }
    graph = gr.top_block()
    whole = arraycal.array_calibrator(array, frames=SOUNDINGS)
    graph.connect(whole)
    graph.start()
    resident = []
    for mark in (SOUNDINGS // 10, SOUNDINGS):
        while whole.demux.demultiplexer.measured < mark:
            time.sleep(0.1)
        resident.append(_resident_mb())
    graph.wait()
    work = f"resident memory after {SOUNDINGS:,} soundings"
    baseline = f"after {SOUNDINGS // 10:,}, {resident[0]:.1f} MB"
    yield Result(work, f"{resident[1]:.1f} MB", baseline, resident[1] / resident[0], "flat")


def most_receivers() -> Iterator[Result]:
    """Each in a fresh process, whose peak resident memory is taken."""
    M = limits.RECEIVERS
    size_mb = 8 * M * SAMPLES / 1e6
    rng = np.random.default_rng(0)
    source = rng.standard_normal(2 * SAMPLES, np.float32).view(np.complex64)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for m in range(M):
            noise = rng.standard_normal(2 * SAMPLES, np.float32).view(np.complex64)
            heard = np.exp(1j * m) * np.roll(source, 7 * m) + 0.3 * noise
            (0.1 * heard).astype(np.complex64).tofile(folder / f"{m:03}.cf32")
        tasks = {"`estimate_receivers`": _estimate, "`solve --mode rx`": _solve, "`apply`": _apply}
        for work, task in tasks.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                peak_mb, took_s = pool.submit(_peak_and_time, task, folder).result()
            yield Result(
                f"peak memory of {work}, {M} x {SAMPLES:,} samples",
                f"{peak_mb:,.0f} MB, in {took_s:.0f} s",
                f"the samples, {size_mb:,.0f} MB",
                peak_mb / size_mb,
                "under 2 GB",
            )


def _peak_and_time(task: Callable[[Path, list[str]], None], folder: Path) -> tuple[float, float]:
    began = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        task(folder, sorted(map(str, folder.glob("*.cf32"))))
    peak_kib = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return int(peak_kib) * 1024 / 1e6, time.process_time() - began


def _estimate(folder: Path, files: list[str]) -> None:
    samples = np.empty((len(files), SAMPLES), np.complex64)
    for row, file in zip(samples, files, strict=True):
        row[:] = np.fromfile(file, np.complex64)
    beta = ac.estimate_receivers(samples).beta
    np.testing.assert_allclose(beta, np.exp(1j * np.arange(len(files))), 0.003)


def _solve(folder: Path, files: list[str]) -> None:
    assert main(["solve", *files, "--mode", "rx", "-o", str(folder / "rx.json")]) == 0


def _apply(folder: Path, files: list[str]) -> None:
    assert main(["apply", str(folder / "rx.json"), *files, "-o", str(folder / "out")]) == 0


def network_bytes() -> Iterator[Result]:
    """The serialised messages of one sounding, which is what ZeroMQ carries."""
    for antennas, hosts, bins in ((4, 2, 1), (1024, 32, 1), (1024, 32, 64)):
        yield _network_bytes(antennas, hosts, bins)


def _network_bytes(antennas: int, hosts: int, bins: int) -> Result:
    sounding = {"bins": bins, "access": "parallel"}
    array = ac.load_array({"antennas": antennas, "wiring": "chain", "sounding": sounding})
    rx, tx = array.wiring.directed.T
    y = np.ones((len(rx), bins)).squeeze()
    freq_hz = np.linspace(-4e5, 4e5, bins) if bins > 1 else None

    def part(rows: np.ndarray) -> ac.Measurement:
        subbands = np.ones((rows.sum(), SUBBANDS)) if bins == 1 else None
        return ac.Measurement(
            antennas, rx[rows], tx[rows], y[rows], 1e-4, freq_hz, 0.0, subbands=subbands
        )

    inward = 0
    for k in range(hosts):
        own = Sounding(0, 0.0, part(rx * hosts // antennas == k))
        inward += len(pmt.serialize_str(messages.measurement_message(array, f"host{k}", own)))
    calibration = ac.Calibrator(array).update(part(rx >= 0))
    message = messages.coefficients_message(calibration, 64, array=array.fingerprint, start=0)
    outward = len(pmt.serialize_str(message))
    samples = antennas * array.schedule.length * 4
    return Result(
        f"bytes a sounding, chain of {antennas:,} on {hosts} hosts, {bins} bin{'s' * (bins > 1)}",
        f"{inward:,} in, {outward:,} out to each host",
        f"its 16-bit samples, {samples:,}",
        samples / (inward + hosts * outward),
    )
