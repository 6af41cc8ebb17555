# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether `survey`, and then `run`, lock on virtual racks that the description says nothing of."""

import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from benchmarks.measuring import Result
from benchmarks.racks import WIRINGS


def unknown_rack(seed: int) -> tuple[dict[str, Any], float]:
    """A description with its hidden rack, and the SNR in dB at the gain that suits it."""
    rng = np.random.default_rng([13, seed])
    is_half = seed % 2 == 1
    model = str(rng.choice(["b210", "x310", "n300", "e320"]))
    antennas, wiring = list(WIRINGS.values())[rng.integers(len(WIRINGS))]
    is_air = is_half and rng.random() < 0.6
    has_mates = wiring == "all_pairs" or [0, 1] in wiring
    simulation = {
        "preset": "air" if is_air else "b210" if model in ("b210", "e320") else "x310",
        "wiring": "all_pairs" if is_air else wiring,
        "tx_gain_db": rng.uniform(5, 50),
        "line_loss_db": rng.uniform(30, 45),
        "line_spread_db": rng.uniform(0.5, 3),
        "leakage_db": rng.uniform(10, 20 if has_mates else 30),
        "delay": np.exp(rng.uniform(np.log(80), np.log(1500))),
        "transient_time": np.exp(rng.uniform(np.log(3e-5), np.log(1e-3))),
        "phase_noise_deg": rng.uniform(0.3, 1.2),
        "compression_db": rng.uniform(0, 0.4),
        "frequency_offset": rng.uniform(-3, 3),
        "usrp": {"radio_offsets": [0, int(rng.integers(1, 6) * (rng.random() < 0.15))]},
    }
    devices = [{"args": f"serial={k}"} for k in range(2 if is_air else antennas // 2)]
    description = {
        "antennas": 2 * len(devices),
        "sounding": {"frequency": float(rng.choice([915e6, 2.45e9, 3.5e9, 5.8e9]))},
        "radio": {"model": model, "devices": devices, "duplex": "half" if is_half else "full"},
        "simulation": {
            key: value.item() if isinstance(value, np.generic) else value
            for key, value in simulation.items()
        },
    }
    return description, rng.uniform(10, 35)


def survey_and_run(seed: int) -> tuple[str, str]:
    """Gives "locked", the obstacle that the survey named, or "unexplained"; and all output."""
    description, snr_db = unknown_rack(seed)
    said = ""

    def arraycal(*arguments: str) -> int:
        nonlocal said
        simulation = ["--virtual", "--seed", str(seed), "--snr-db", f"{snr_db:.1f}"]
        command = [sys.executable, "-m", "arraycal.cli", *arguments, *simulation]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
        said += done.stderr + done.stdout
        return done.returncode

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "new.yml").write_text(yaml.safe_dump(description))
        if arraycal("survey", "new.yml", "-o", "rack.yml"):
            named = re.findall(r"^(?:FAULT|note) (\w+):", said, re.M)
            return (named or ["unexplained"])[-1], said
        return ("unexplained" if arraycal("run", "rack.yml") else "locked"), said


def unknown_racks() -> Iterator[Result]:
    count = int(os.environ.get("ARRAYCAL_RACKS", 100))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = list(pool.map(survey_and_run, range(count)))
    for seed, (outcome, said) in enumerate(results):
        if outcome != "locked":
            print(f"Rack {seed}:\n{said}", file=sys.stderr)
    outcomes = Counter(outcome for outcome, _ in results)
    locked = outcomes.pop("locked", 0)
    yield Result(f"{count} unknown racks: locked after `survey`", str(locked), target="95")
    rest = ", ".join(f"{number} {name}" for name, number in outcomes.items())
    yield Result("what the survey named on the rest", rest or "there were none")
