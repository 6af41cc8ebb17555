# SPDX-License-Identifier: GPL-3.0-or-later
"""How often single faults of 15 dB or more are named, and healthy arrays blamed."""

import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import arraycal as ac
from benchmarks.measuring import Result

KINDS = ("weak_tx", "weak_rx", "broken_link", "nonreciprocal_link")
LOSSES_DB = (15, 15, 18, 25, 40, 100)
DATA = Path(os.environ.get("ARRAYCAL_DATA", Path(__file__).resolve().parents[2] / "shared/data"))


class Trial(NamedTuple):
    """`Y` is without noise, or if `is_measured` has it already. `past` is a healthy sounding."""

    wiring: ac.Wiring
    Y: np.ndarray
    noise_var: np.ndarray
    is_measured: bool = False
    past: ac.Measurement | None = None


Scenario = Callable[[np.random.Generator, int], Trial]


def _ring(antennas: int, *steps: int) -> ac.Wiring:
    return ac.Wiring(
        antennas, {tuple(sorted((m, (m + k) % antennas))) for m in range(antennas) for k in steps}
    )


_GRID = [(m, m + 1) for m in range(16) if (m + 1) % 4] + [(m, m + 4) for m in range(12)]
LOOPED = (
    ac.Wiring.all_pairs(8),
    _ring(12, 1, 2),
    ac.Wiring(16, _GRID),
    _ring(12, 1, 6),
    _ring(9, 1),
)


def _gains(rng: np.random.Generator, count: int, spread_db: float) -> np.ndarray:
    return 10 ** (spread_db * rng.standard_normal(count) / 20) * np.exp(
        2j * np.pi * rng.random(count)
    )


def synthetic(
    wirings: tuple[ac.Wiring, ...], snr_db: float, line_spread_db: float = 1.0
) -> Scenario:
    """Chains are spread by 1 dB rms, and h is not stated."""

    def draw(rng: np.random.Generator, number: int) -> Trial:
        wiring = wirings[number % len(wirings)]
        M, (p, q) = wiring.antennas, wiring.ends.T
        h = np.full((M, M), np.nan, complex)
        h[p, q] = h[q, p] = _gains(rng, len(p), line_spread_db)
        return Trial(
            wiring,
            np.outer(_gains(rng, M, 1), _gains(rng, M, 1)) * h,
            np.full((M, M), 10 ** (-snr_db / 10)),
        )

    return draw


def x310(folder: Path = DATA) -> Scenario:
    """Its links span 42 dB, so only their past shows one that is low both ways."""
    soundings = [ac.load_measurements(folder / f"usrp-x310/sounding_{k}.csv")[0] for k in range(4)]

    def draw(rng: np.random.Generator, number: int) -> Trial:
        now, past = (soundings[k] for k in rng.choice(4, 2, replace=False))
        noise_var = np.zeros((7, 7))
        noise_var[now.rx, now.tx] = now.noise_var
        return Trial(
            ac.Wiring.all_pairs(7),
            now.to_matrix(),
            noise_var,
            True,
            past if KINDS[number % 4] == "broken_link" else None,
        )

    return draw


def _faults(
    rng: np.random.Generator, trial: Trial, loss: np.ndarray
) -> set[tuple[str, tuple[int, ...]]]:
    noise = np.sqrt(trial.noise_var / 2) * (rng.standard_normal((*loss.shape, 2)) @ [1, 1j])
    Y = trial.Y * loss + noise * (np.sqrt(1 - loss**2) if trial.is_measured else 1)
    measurement = ac.Measurement.from_matrix(Y, trial.noise_var)
    if trial.past is None:
        findings = ac.estimate(trial.wiring, measurement).findings
    else:
        calibrator = ac.Calibrator(trial.wiring)
        calibrator.update(trial.past)
        calibrator.update(measurement)
        findings = calibrator.status.findings
    return {(f.kind, f.antennas) for f in findings if f.kind in (*KINDS, "model_misfit")}


def is_named(rng: np.random.Generator, trial: Trial, kind: str) -> bool:
    """Exactly the right part, or one that this wiring cannot tell from it."""
    wiring = trial.wiring
    loss = np.ones(trial.Y.shape)
    m = int(rng.integers(wiring.antennas))
    p, q = rng.permutation(wiring.ends[rng.integers(len(wiring.ends))]).tolist()
    places = {
        "weak_tx": np.s_[:, m],
        "weak_rx": np.s_[m],
        "broken_link": ([p, q], [q, p]),
        "nonreciprocal_link": (p, q),
    }
    loss[places[kind]] = 10 ** (-rng.choice(LOSSES_DB) / 20)
    right = [(kind, (m,))] if kind.startswith("weak") else [(kind, (p, q)), (kind, (q, p))]
    if kind == "nonreciprocal_link":
        degree = np.bincount(wiring.ends.ravel())
        if degree[p] == 1:
            right.append(("weak_rx", (p,)))
        if degree[q] == 1:
            right.append(("weak_tx", (q,)))
    found = _faults(rng, trial, loss)
    return len(found) == 1 and found <= set(right)


def rates(scenario: Scenario, trials: int, seed: int = 0) -> tuple[np.ndarray, float]:
    """The share named for each kind, and the share of healthy soundings with any fault."""
    rng = np.random.default_rng(seed)
    named = [
        is_named(rng, scenario(rng, k), kind)
        for k, kind in zip(range(trials), itertools.cycle(KINDS))
    ]
    healthy = (scenario(rng, k) for k in range(trials))
    blamed = [bool(_faults(rng, trial, np.ones(trial.Y.shape))) for trial in healthy]
    return np.reshape(named, (-1, len(KINDS))).mean(axis=0), float(np.mean(blamed))


STARS = tuple(ac.Wiring.star(antennas) for antennas in (4, 6, 8, 12, 16))
SCENARIOS: dict[str, Scenario] = {
    "25 dB SNR": synthetic(LOOPED, 25),
    "15 dB SNR": synthetic(LOOPED, 15),
    "lines spread by 3 dB": synthetic(LOOPED, 25, 3),
    "stars of 4 to 16": synthetic(STARS, 25),
}


def single_faults() -> Iterator[Result]:
    for name, scenario in (
        SCENARIOS | ({"the X310 data": x310()} if DATA.is_dir() else {})
    ).items():
        named, blamed = rates(scenario, 8000 if name in SCENARIOS else 1000)
        each = ", ".join(f"{share:.1%}" for share in named)
        yield Result(
            name, f"{named.mean():.1%} named ({each}); {blamed:.2%} false", target="95%; 1%"
        )
