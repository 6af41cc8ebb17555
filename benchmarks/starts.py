# SPDX-License-Identifier: GPL-3.0-or-later
"""Starts of mixed flowgraphs, each in a fresh process: none may hang, or load anything late."""

import json
import random
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.measuring import Result

SIMULATED = ("ideal", "b210", "wideband", "full", "probe", "faulty", "payload", "receivers")
EXTENSIONS = ("scipy.signal", "scipy.io", "sqlite3", "matplotlib.ft2font")
_STARTS = 200


def start(parts: Sequence[str], extension: str = "") -> list[str]:
    """What went wrong in one flowgraph of those parts, while the script imports `extension`."""
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.mixed_flowgraph", extension, *parts],
        cwd=Path(__file__).resolve().parents[1],
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    if done.returncode:
        return [f"it hung or failed with the code {done.returncode}:\n{done.stderr}"]
    return json.loads(done.stdout.splitlines()[-1])


def fresh_starts() -> Iterator[Result]:
    rng = random.Random(0)
    failed = 0
    for k in range(_STARTS):
        parts = rng.choices(SIMULATED, k=rng.randint(1, 3))
        extension = rng.choice(EXTENSIONS) if k % 2 else ""
        if problems := start(parts, extension):
            failed += 1
            print(parts, extension, *problems, sep="\n", file=sys.stderr)
        print(f"\r{k + 1} of {_STARTS} starts", end="", file=sys.stderr, flush=True)
    print(file=sys.stderr)
    yield Result(
        f"{_STARTS} starts, half of them while the script imports an extension",
        f"{failed} hung, failed or loaded a library late",
        target="0",
    )
