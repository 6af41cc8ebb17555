# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether a board on another clock is named with its true offset, and a steady one left alone."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import arraycal as ac
from arraycal.description.devices import boards_of
from arraycal.description.simulation import PRESETS
from arraycal.tracking.status import Status
from benchmarks.measuring import Result
from benchmarks.racks import statuses

KINDS = {
    "half duplex": ("half", True, "air"),
    "mirrored": ("full", True, "b210"),
    "not mirrored": ("full", False, "b210"),
}


def rack(kind: str, offsets_hz: list[float], period_s: float = 0.1) -> ac.ArrayDescription:
    """Of B210s, one for each offset."""
    duplex, mirrored, preset = KINDS[kind]
    radio = {
        "model": "b210",
        "duplex": duplex,
        "devices": [{"args": f"serial={k}"} for k in range(len(offsets_hz))],
        "clock_source": "external",
        "time_source": "external",
    }
    return ac.load_array(
        {
            "antennas": 2 * len(offsets_hz),
            "wiring": "all_pairs",
            "sounding": {"frequency": 2.45e9, "mirrored": mirrored, "period": period_s},
            "radio": radio,
            "simulation": {"preset": preset, "board_offsets": offsets_hz},
        }
    )


class Outcome(NamedTuple):
    """Of one rack. An offset is right within 5% or 0.5 Hz, with all its antennas and no others."""

    right_from: int | None
    """The sounding from which on every status was right."""
    locked: int
    last: Status


def judge(array: ac.ArrayDescription, soundings: int, seed: int = 0) -> Outcome:
    true_hz = np.array(array.simulation.board_offsets)[boards_of(array)]
    true_hz = true_hz - true_hz[array.wiring.reference]
    seen = list(statuses(array, soundings, seed=seed))
    wrong = [k for k, status in enumerate(seen, 1) if not _is_right(status, true_hz)]
    right_from = None if len(seen) in wrong else max(wrong, default=0) + 1
    return Outcome(right_from, sum(status.state == "locked" for status in seen), seen[-1])


def _is_right(status: Status, true_hz: np.ndarray) -> bool:
    named = [finding for finding in status.findings if finding.kind == "frequency_offset"]
    if sorted(m for finding in named for m in finding.antennas) != list(np.flatnonzero(true_hz)):
        return False
    for finding in named:
        said = [float(number) for number in re.findall(r"[+-][\d.]+", finding.message)]
        true = true_hz[list(finding.antennas)]
        ends = np.array([true.min(), true.max()])
        if (abs([said[0], said[-1]] - ends) > np.maximum(0.05 * abs(ends), 0.5)).any():
            return False
    return True


def other_clocks() -> Iterator[Result]:
    sizes = [*np.geomspace(1, 1e4, 25), 5, 10, 25, 40, 100, 1000]  # the last alias to nothing
    for kind in KINDS:
        outcomes = [
            judge(rack(kind, [0, size * (-1) ** k]), 120 if size < 20 else 20, seed=k)
            for k, size in enumerate(sizes)
        ]
        right = [each.right_from for each in outcomes if each.right_from]
        yield Result(
            f"{len(sizes)} offsets from 1 Hz to 10 kHz, {kind}: named with their true hertz",
            f"{len(right)}, after {np.median(right):.0f} soundings and at most {max(right)}",
            target="all",
        )
        yield Result(
            "soundings that locked", str(sum(each.locked for each in outcomes)), target="0"
        )


def false_alarms(preset: str, mirrored: bool, soundings: int) -> Counter[str]:
    """The findings of a steady and healthy array, but for its settling at the start."""
    array = ac.load_array(
        {
            "antennas": 4,
            "wiring": [[0, 2], [0, 3], [1, 2], [1, 3]],
            "sounding": {"period": "50 ms", "mirrored": mirrored},
            "simulation": {"preset": preset},
        }
    )
    seen = statuses(array, soundings, seed=1)
    return Counter(f.kind for status in seen for f in status.findings if f.kind != "settling")


def steady_arrays() -> Iterator[Result]:
    soundings = int(os.environ.get("ARRAYCAL_SOUNDINGS", 10_000))
    for preset in PRESETS:
        for mirrored in (False, True):
            alarms = false_alarms(preset, mirrored, soundings)
            yield Result(
                f"findings in {soundings:,} steady soundings: {preset}{', mirrored' * mirrored}",
                ", ".join(f"{count} {kind}" for kind, count in alarms.items()) or "none",
                target="none",
            )
