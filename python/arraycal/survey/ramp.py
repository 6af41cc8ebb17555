# SPDX-License-Identifier: GPL-3.0-or-later
"""Raising the transmit gain from the lowest until the links are good, without harming a receiver.

A receiver at low gain can be damaged before it clips. So the receive gain is first set so high that
it would clip before that, and no step is taken that would bring any sample near full scale.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from arraycal.core.graph import strongest_tree
from arraycal.diagnosis.levels import to_db
from arraycal.sounding.schedule import Schedule
from arraycal.survey.probe import Bench, guard_gain_db, silence_in

GOOD_SNR_DB = 20.0
"""At this SNR of one sample, a sounding of the default length has 0.13 degrees of noise."""
CEILING_BELOW_TOP_DB = 10.0
"""Transmitters compress in the top of their range."""
GOOD, FULL_SCALE, CEILING = "the links are good", "a receiver nears full scale", "the ceiling"
_HIGHEST_PEAK_DB = -6.0
_STEP_DB, _LEAST_STEP_DB = 6.0, 1.0


@dataclass(frozen=True)
class Step:
    """One setting of the gains, and what was heard at it.

    Attributes:
        peak_db: the largest real or imaginary part in each receiver, against full scale.
        snr_db: of one sample, on the weakest of the links that it takes to join all antennas.
    """

    tx_gain_db: float
    rx_gain_db: float
    peak_db: tuple[float, ...]
    snr_db: float


@dataclass(frozen=True)
class Ramp:
    """The gains that were tried, and why no more.

    Attributes:
        steps: the last has the gains that were chosen.
        is_guarded: whether the receivers have enough gain to clip before they are harmed.
    """

    steps: tuple[Step, ...]
    stopped_by: str
    ceiling_db: float
    is_guarded: bool


def raise_gain(
    bench: Bench,
    schedule: Schedule,
    most_input_dbm: float,
    ceiling_db: float | None,
    on_step: Callable[[Step], None],
) -> Ramp:
    (lowest_db, top_db), (rx_lowest_db, rx_top_db) = bench.tx_range_db, bench.rx_range_db
    ceiling_db = top_db - CEILING_BELOW_TOP_DB if ceiling_db is None else ceiling_db
    ceiling_db = float(np.clip(ceiling_db, lowest_db, top_db))
    guard_db = rx_lowest_db + guard_gain_db(most_input_dbm)
    tx_db = lowest_db
    rx_db = min(guard_db, rx_top_db)
    steps = []
    while True:
        steps.append(step := _try(bench, schedule, tx_db, rx_db))
        on_step(step)
        headroom_db = np.floor(_HIGHEST_PEAK_DB - max(step.peak_db))
        if step.snr_db >= GOOD_SNR_DB:
            stopped_by = GOOD
        elif headroom_db < _LEAST_STEP_DB:
            stopped_by = FULL_SCALE
        elif tx_db >= ceiling_db:
            stopped_by = CEILING
        else:
            tx_db = min(tx_db + min(_STEP_DB, float(headroom_db)), ceiling_db)
            continue
        break

    # More receive gain harms nothing, and lowers a real receiver's noise figure.
    more_db = float(min(headroom_db - _STEP_DB, rx_top_db - rx_db))
    if stopped_by == CEILING and more_db >= _LEAST_STEP_DB:
        steps.append(_try(bench, schedule, tx_db, rx_db + more_db))
        on_step(steps[-1])
    return Ramp(tuple(steps), stopped_by, ceiling_db, guard_db <= rx_top_db)


def _try(bench: Bench, schedule: Schedule, tx_db: float, rx_db: float) -> Step:
    """Judges the gains by power, which needs no timing, over two periods, as peaks come and go."""
    bench.set_gains(tx_db, rx_db)
    periods = [bench.listen() for _ in range(2)]
    peak = np.max([abs(period.view(np.float32)).max(axis=1) for period in periods], axis=0)
    snr = np.max([_snr(period, schedule) for period in periods], axis=0)
    both_ways_db = to_db(np.maximum(np.minimum(snr, snr.T), 0.01))
    weakest_db = both_ways_db[tuple(strongest_tree(both_ways_db).T)].min()
    return Step(tx_db, rx_db, tuple(to_db(peak.astype(float) ** 2).tolist()), float(weakest_db))


def _snr(period: np.ndarray, schedule: Schedule) -> np.ndarray:
    """Each pair's SNR, from the second half of its window, which the slot before cannot reach."""
    starts = np.asarray(schedule.window_start(np.arange(len(period)))) + schedule.window // 2
    power = np.array([period[:, k : k + schedule.window // 2].var(axis=1) for k in starts]).T
    return power / (silence_in(period, schedule).var(axis=1)[:, None] + 1e-20) - 1
