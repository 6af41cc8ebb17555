# SPDX-License-Identifier: GPL-3.0-or-later
"""What the change of the links within each sounding shows: wander and bias.

A line that changes, or a common tuning offset, gives both directions of a link the same slope. The
difference of the two is therefore the radios' own. What varies of it from one sounding to the next
is wander. What stays is warming or leakage between slots.
"""

from typing import NamedTuple

import numpy as np

from arraycal.core import budget, thresholds
from arraycal.core.gains import DB_PER_NEPER, band_log_variance
from arraycal.core.measurement import Measurement
from arraycal.core.statistics import Running, exceeds, excess_variance
from arraycal.core.wiring import Wiring
from arraycal.description.array import ArrayDescription
from arraycal.estimation.chain_graph import link_rows

_UNSEEN_WANDER = 2.0
"""What is slower than a sounding hardly shows in it, and 1 / f noise has as much again there."""
_POOLED_VOTES = 4
"""A link's own wander is believed once it has about so many soundings."""


class ClearLinks(NamedTuple):
    """The two rows of each link and their var(log y), (L, 2); and which links have slopes, (L,)."""

    row: np.ndarray
    log_variance: np.ndarray
    usable: np.ndarray
    is_steady: np.ndarray

    @classmethod
    def of(cls, wiring: Wiring, measurement: Measurement, muted: list[int]) -> "ClearLinks":
        assert measurement.noise_var is not None
        row = link_rows(wiring, measurement)
        y = measurement.y.reshape(len(measurement.y), -1)
        log_variance = band_log_variance(y, measurement.noise_var.reshape(y.shape))[row]
        is_clear = (row >= 0) & (log_variance < 1 / (thresholds.DETECTED_SNR * y.shape[1]))
        is_clear &= ~np.isin(wiring.ends, muted)
        excess_var = np.zeros(len(y)) if measurement.excess_var is None else measurement.excess_var
        return cls(row, log_variance, is_clear.all(axis=1), ~excess_var[row].any(axis=1))


class Slopes:
    """Differences are scaled to the change of log y in one direction, and have the shape (2, L)."""

    def __init__(self, array: ArrayDescription) -> None:
        self._array = array
        count = len(array.wiring.links)
        self._difference = Running((2, count))
        self._common = Running(())
        self._noise = np.zeros(count)
        self._wander = np.zeros((2, count))

    def add(self, measurement: Measurement, links: ClearLinks) -> None:
        slope, span_s = measurement.slope, measurement.span_s
        assert slope is not None and span_s is not None
        row = links.row
        usable = links.usable & links.is_steady
        if not usable.any():
            return

        # var(slope) = 4 var(log y) / span^2, so this difference has the variance of one log y.
        leverage = 4 / span_s[row] ** 2
        seconds = 1 / np.sqrt(leverage.sum(axis=1))
        difference = (slope[row[:, 0]] - slope[row[:, 1]]) * seconds
        noise = (leverage * links.log_variance).sum(axis=1) * seconds**2 / 2
        self._noise = np.where(usable, noise, self._noise)
        self._difference.add(np.stack([difference.real, difference.imag]), usable)
        self._common.add(slope[row[usable]].imag.mean(), np.array(True))
        self._wander = self._learnt_wander()

    def errors(self, on_radios: bool) -> dict[str, np.ndarray]:
        """Parts of the links' error budget, shape (2, L, 2)."""
        seen = self._difference
        mean_var = np.maximum(self._noise + self._wander, seen.variance) / np.maximum(seen.count, 1)
        persists = exceeds(seen.mean**2 / (mean_var + 1e-30), 1) & (seen.count > 1)
        bias = persists * (seen.mean**2 - mean_var)
        wander = _UNSEEN_WANDER * self._wander
        if on_radios and not self._array.schedule.mirrored:
            bias[1] += self._tuning_bias()
            # A moving room fades a link between its two slots, which takes a few soundings to show.
            wander[0] += (thresholds.USUAL_FADING_DB / DB_PER_NEPER) ** 2 / (seen.count.max() + 1)
        if on_radios and wander[1].any():
            # Links share their synthesisers, so a sounding is one draw however many it has.
            doubt = np.maximum(thresholds.USUAL_WANDER**2 - wander[1], 0)
            wander[1] += doubt / (seen.count.max() + 1)
        parts = {budget.WANDER: wander, budget.BIAS: bias}
        return {name: np.stack([part, part], axis=-1) for name, part in parts.items() if part.any()}

    def _learnt_wander(self) -> np.ndarray:
        """A link's scatter beyond its noise. While it has few values, the others' count too."""
        seen = self._difference
        is_first = seen.count == 1
        square = np.where(is_first, seen.mean**2, seen.variance)
        dof = seen.dof + is_first
        if seen.count.max() > 1:  # a link that has just come back has no scatter yet
            dof = seen.dof
        false_alarm = thresholds.LEARNING_FALSE_ALARM
        pooled = excess_variance(dof * square, dof, self._noise + 1e-30, false_alarm)[:, None]
        own = (dof * (square - self._noise) + _POOLED_VOTES * pooled) / (dof + _POOLED_VOTES)
        return np.maximum(own, pooled / 2) * (pooled > 0)

    def _tuning_bias(self) -> np.ndarray:
        """An offset too small to remove turns a link by itself times the time between its slots."""
        schedule, common = self._array.schedule, self._common
        sent = schedule.transmissions
        slot = {(rx, each.tx): each.slot for each in sent for rx in each.receivers}
        slots_apart = np.array([slot[p, q] - slot[q, p] for p, q in self._array.wiring.links])
        square = common.mean**2 + common.variance / max(common.count, 1)
        return square * (slots_apart * schedule.slot_length / schedule.rate) ** 2 / 2
