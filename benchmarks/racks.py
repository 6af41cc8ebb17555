# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether `locked` holds on racks with every flaw of the simulator, from samples to status."""

import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gnuradio.arraycal import _native

import arraycal as ac
from arraycal.capture import events
from arraycal.capture.demultiplexer import Demultiplexer
from arraycal.core.gains import CHI2_95, parts
from arraycal.simulation.channel import Channel
from arraycal.simulation.soundings import captured
from arraycal.support.threads import one_blas_thread
from arraycal.tracking.status import Status
from benchmarks.measuring import Result

WIRINGS = {
    "star": (4, [[0, 1], [0, 2], [0, 3]]),
    "chain": (4, [[0, 1], [1, 2], [2, 3]]),
    "all pairs": (4, "all_pairs"),
    "tree between boards": (4, [[0, 2], [0, 3], [1, 2]]),
    "ring between boards": (4, [[0, 2], [0, 3], [1, 2], [1, 3]]),
    "stars between boards": (6, [[0, 2], [0, 3], [0, 4], [0, 5], [1, 2]]),
    "mesh between boards": (6, [[0, 2], [0, 5], [1, 3], [1, 4], [2, 4], [3, 5], [0, 3]]),
}


def random_rack(seed: int) -> tuple[ac.ArrayDescription, float]:
    """A description and its SNR in dB. One in ten has a clock to each board, as with GPSDOs."""
    rng = np.random.default_rng([12, seed])
    antennas, wiring = list(WIRINGS.values())[seed % len(WIRINGS)]
    model = str(rng.choice(["b210", "x310"]))
    leakage_db = rng.uniform(20, 40)
    simulation: dict[str, Any] = {
        "preset": model,
        "line_loss_db": leakage_db + 6,
        "leakage_db": leakage_db,
        "phase_noise_deg": np.exp(rng.uniform(np.log(0.3), np.log(2))),
        "image_db": rng.uniform(30, 50),
        "compression_db": rng.uniform(0, 0.08),
        "droop_db": rng.uniform(0, 0.05),
        "isolation_db": rng.uniform(14, 25),
        "cable_m": rng.uniform(1, 15),
        "frequency_offset": rng.uniform(-3, 3),
        "drift_deg_per_s": rng.uniform(0, 0.3),
    }
    if rng.random() < 0.3:
        simulation |= {"multipath_db": 10, "scatterer_db": rng.uniform(12, 25)}
    if rng.random() < 0.3:
        simulation["interference_db"] = rng.uniform(15, 30)
    if rng.random() < 0.1:
        simulation["clock_wander_deg"] = rng.uniform(5, 60)
    devices = [{"args": f"serial={k}"} for k in range(antennas // 2)]
    radio = {
        "model": model,
        "devices": devices,
        "clock_source": "external",
        "time_source": "external",
    }
    description = {
        "antennas": antennas,
        "wiring": wiring,
        "sounding": {"frequency": 2.45e9},
        "radio": radio,
        "simulation": simulation,
    }
    return ac.load_array(description), rng.uniform(15, 35)


def _events(channel: Channel, count: int) -> Iterator[events.Event]:
    return captured(channel, Demultiplexer(channel.array, "", _native.window_sums), count)


def take(calibrator: ac.Calibrator, event: events.Event) -> None:
    if isinstance(event, events.Sounding):
        calibrator.update(event.measurement, event.start, event.findings)
    else:
        calibrator.reject(getattr(event, "finding", event))


def sound(
    array: ac.ArrayDescription,
    count: int,
    snr_db: float = 30,
    seed: int = 0,
    mode: str = "relative",
) -> Iterator[tuple[ac.Calibrator, Channel, float]]:
    """After each sounding: the calibrator, the truth, and the time of the sounding's middle."""
    channel = Channel.draw(array, snr_db, seed)
    calibrator = ac.Calibrator(array, mode)
    for event in _events(channel, count):
        take(calibrator, event)
        if isinstance(event, events.Sounding):
            yield calibrator, channel, (event.start + array.schedule.middle) / array.schedule.rate


def statuses(
    array: ac.ArrayDescription, count: int, snr_db: float = 30, seed: int = 0
) -> Iterator[Status]:
    """After each sounding, be it measured or dropped."""
    calibrator = ac.Calibrator(array)
    for event in _events(Channel.draw(array, snr_db, seed), count):
        take(calibrator, event)
        yield calibrator.status


@dataclass
class Outcome:
    """Of one rack. Coefficients count when locked, at their sounding and when the next is due."""

    is_easy: bool
    """Healthy, and without links between board-mates."""
    locked_after: float = np.inf
    covered: int = 0
    counted: int = 0
    confidently_wrong: int = 0
    bars_deg: list[float] = field(default_factory=list)
    faults: set[str] = field(default_factory=set)


@one_blas_thread()
def judge_rack(seed: int, soundings: int = 60) -> Outcome:
    array, snr_db = random_rack(seed)
    has_mates = (array.wiring.ends[:, 0] // 2 == array.wiring.ends[:, 1] // 2).any()
    outcome = Outcome(not has_mates and not array.simulation.clock_wander_deg)
    period_s = array.schedule.period / array.schedule.rate
    for calibrator, channel, time_s in sound(array, soundings, snr_db, seed):
        status = calibrator.status
        outcome.faults |= {f.kind for f in status.findings if f.is_fault}
        if status.state != "locked":
            continue
        outcome.locked_after = min(outcome.locked_after, 1 + time_s // period_s)
        outcome.bars_deg.append(status.error_deg)
        gains = calibrator.calibration.gains["c"]
        for used_at in (time_s, time_s + period_s):
            c = channel.rx.at(used_at) / channel.tx.at(used_at)
            error = parts(np.log(gains.value[1:, 0] / (c / c[0])[1:]))
            sigmas = abs(error) / np.sqrt(gains.var[:, 1:, 0])
            outcome.covered += int(((sigmas**2).sum(axis=0) <= CHI2_95).sum())
            outcome.counted += array.antennas - 1
            outcome.confidently_wrong += int(
                ((abs(error[1]) > np.radians(1)) & (sigmas[1] > 4.5)).sum()
            )
    return outcome


def random_racks() -> Iterator[Result]:
    count = int(os.environ.get("ARRAYCAL_RACKS", 500))
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(judge_rack, range(count), chunksize=5))
    easy = [each for each in outcomes if each.is_easy]
    counted = sum(each.counted for each in outcomes)
    covered = sum(each.covered for each in outcomes) / counted
    soon = np.mean([each.locked_after <= 10 for each in easy])
    bar_deg = np.median([bar for each in easy for bar in each.bars_deg])
    wrong = sum(each.confidently_wrong for each in outcomes)
    blamed = sum(bool(each.faults - {"drift", "jump"}) for each in outcomes)
    yield Result(
        f"{count} racks: {counted:,} locked coefficients in their 95% regions",
        f"{covered:.1%}",
        target="93%",
    )
    yield Result("over 1 degree and over 4.5 standard deviations off", str(wrong), target="0")
    yield Result(
        f"{len(easy)} healthy racks without board-mate links: locked within ten soundings",
        f"{soon:.1%}",
        target="95%",
    )
    yield Result("their median 95% bar", f"{bar_deg:.2f} degrees", target="1.5 degrees")
    yield Result("racks on which any sounding blamed a cable or a chain", str(blamed))
