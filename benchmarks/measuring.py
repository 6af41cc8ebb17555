# SPDX-License-Identifier: GPL-3.0-or-later
"""Timing, and the rows of the table."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Result:
    """`ratio` is how many times better than the baseline, or for scaling, how many times more."""

    work: str
    measured: str
    baseline: str = ""
    ratio: float | None = None
    target: str = ""

    def row(self) -> str:
        ratio = "" if self.ratio is None else f"{self.ratio:.{1 if self.ratio < 100 else 0}f}x"
        return f"| {self.work} | {self.measured} | {self.baseline} | {ratio} | {self.target} |"


def seconds(action: Callable[[], object], repeats: int = 5) -> float:
    """The median time of a call."""
    time.sleep(0.3)  # until the BLAS threads of earlier work have stopped spinning
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def in_turns(
    ours: Callable[[], float], theirs: Callable[[], float], rounds: int = 5
) -> tuple[float, float]:
    """The pair of figures with the median ratio. Taking turns evens out a busy machine."""
    pairs = sorted(((ours(), theirs()) for _ in range(rounds)), key=lambda pair: pair[0] / pair[1])
    return pairs[rounds // 2]
