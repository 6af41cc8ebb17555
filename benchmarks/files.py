# SPDX-License-Identifier: GPL-3.0-or-later
"""Large files and refusals, through the command, each in a process of its own."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.measuring import Result, seconds

ANTENNAS = 64
REFUSED = 1
_MEASURED_COMMAND = """
import sys
from arraycal.cli.main import main
code = main()
print(open("/proc/self/status").read())
sys.exit(code)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:,.0f} MB"


def _solve(*arguments: object, exit_code: int = 0) -> Cost:
    command = [sys.executable, "-c", _MEASURED_COMMAND, "solve", *map(str, arguments)]
    began = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    elapsed_s = time.perf_counter() - began
    assert done.returncode == exit_code, done.stderr
    (peak_kib,) = re.findall(r"VmHWM:\s*(\d+)", done.stdout)
    return Cost(elapsed_s, int(peak_kib) * 1024 / 1e6)


def _all_pairs(bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Y[rx, tx, frequency] at 40 dB SNR, and its frequencies."""
    rng = np.random.default_rng(0)
    alpha, beta = np.exp(2j * np.pi * rng.random((2, ANTENNAS)))
    noise = 0.01 * rng.standard_normal((ANTENNAS, ANTENNAS, bins, 2)) @ [1, 1j] / np.sqrt(2)
    return 0.01 * (np.outer(beta, alpha)[..., None] + noise), 2.4e9 + 1e4 * np.arange(bins)


def large_files() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        yield _long_table(Path(folder))
        yield _many_ports(Path(folder))
        yield _long_recording(Path(folder))


def _long_table(folder: Path) -> Result:
    Y, freq_hz = _all_pairs(645)
    Y[np.arange(ANTENNAS), np.arange(ANTENNAS)] = np.nan
    rx, tx, k = np.nonzero(~np.isnan(Y))
    y = Y[rx, tx, k]
    table = folder / "long.csv"
    arrays = folder / "long.npz"
    columns = {"rx": rx, "tx": tx, "freq_hz": freq_hz[k], "re": y.real, "im": y.imag}
    pd.DataFrame(columns | {"noise_var": 1e-8}).to_csv(table, index=False)
    np.savez(arrays, Y=Y, freq_hz=freq_hz, noise_var=1e-8)
    ours = _solve(table)
    least_s = seconds(lambda: pd.read_csv(table), 3) + _solve(arrays).seconds
    baseline = f"`pandas.read_csv`, and `solve` of the same as `.npz`, {least_s:.1f} s"
    work = f"`solve`, a table of {len(y):,} rows"
    return Result(work, str(ours), baseline, ours.seconds / least_s, "at most 3x")


def _many_ports(folder: Path) -> Result:
    Y, freq_hz = _all_pairs(2001)
    path = folder / f"wide.s{ANTENNAS}p"
    rows = np.ascontiguousarray(Y.transpose(2, 0, 1)).view(float).reshape(len(freq_hz), -1)
    np.savetxt(path, np.column_stack([freq_hz, rows]), "%.9e", header="HZ S RI R 50")
    work = f"`solve`, Touchstone of {ANTENNAS} ports and {len(freq_hz):,} points"
    return Result(f"{work}, {path.stat().st_size / 1e6:.0f} MB", str(_solve(path)))


def _long_recording(folder: Path) -> Result:
    rng = np.random.default_rng(0)
    channels = 4
    block = 1 << 20
    source = rng.standard_normal((block, 1, 2))
    noise = rng.standard_normal((block, channels, 2))
    data = (2000 * source + 500 * noise).astype("<i2").tobytes()
    costs = []
    for repeats in (5, 50):
        (path := folder / "long.ci16").write_bytes(data * repeats)
        costs.append(_solve(path, "--mode", "rx", "--channels", channels))
    short, long = costs
    work = f"`solve --mode rx`, a recording of {50 * len(data) / 1e6:.0f} MB: memory"
    ratio = long.megabytes / short.megabytes
    return Result(work, str(long), f"a tenth as long, {short}", ratio, "flat")


def refusals() -> Iterator[Result]:
    aliases = "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k},' * 9}]\n" for k in range(12))
    rows = "".join(f"{k % 63},63,{2_400_000_000 + k},1,0\n" for k in range(1_000_000))
    files = {
        "nested YAML aliases": ("a.yml", f"a0: &a0 [1]\n{aliases}antennas: 2\nwiring: *a12"),
        "too many links times bins": (
            "b.yml",
            "antennas: 1000\nwiring: all_pairs\nsounding: {bins: 512}",
        ),
        "a million rows, each with its own frequency": ("c.csv", f"rx,tx,freq_hz,re,im\n{rows}"),
        "a number of 100,000 digits": ("d.csv", f"rx,tx,re,im\n0,1,{'1' * 100_000}x,0\n"),
    }
    with tempfile.TemporaryDirectory() as folder:
        (table := Path(folder) / "ok.csv").write_text("rx,tx,re,im\n0,1,1,0\n1,0,0,1\n")
        for what, (name, text) in files.items():
            (path := Path(folder) / name).write_text(text)
            arguments = [table, "--array", path] if path.suffix == ".yml" else [path]
            cost = _solve(*arguments, exit_code=REFUSED)
            yield Result(f"refusing {what}", str(cost), target="10 s, 4 GB")
