# SPDX-License-Identifier: GPL-3.0-or-later
"""What the change of the links within each sounding shows: wander, bias and other clocks.

A line that changes, or a common tuning offset, gives both directions of a link the same slope. The
difference of the two is therefore the radios' own. What varies of it from one sounding to the next
is wander. What stays is warming or leakage between slots, or, if it is large, another clock.
"""

import numpy as np
from scipy import special

from arraycal.core import budget, catalogue, graph, thresholds
from arraycal.core.findings import Finding, found, hertz_in_words
from arraycal.core.gains import band_log_variance
from arraycal.core.measurement import Measurement
from arraycal.core.running import Running, exceeds
from arraycal.description.array import ArrayDescription
from arraycal.estimation.chain_graph import link_rows

_UNSEEN_WANDER = 2.0
"""What is slower than a sounding hardly shows in it, and 1 / f noise has as much again there."""
_POOLED_VOTES = 4
"""A link's own wander is believed once it has about so many soundings."""


class Slopes:
    """Differences are scaled to the change of log y in one direction, and have the shape (2, L)."""

    def __init__(self, array: ArrayDescription) -> None:
        self._array = array
        count = len(array.wiring.links)
        self._difference = Running((2, count))
        self._common = Running(())
        self._noise = np.zeros(count)
        self._seconds = np.ones(count)
        self._wander = np.zeros((2, count))

    def add(self, measurement: Measurement) -> None:
        slope = measurement.slope
        span_s = measurement.span_s
        rows = len(measurement.y)
        assert slope is not None and span_s is not None and measurement.noise_var is not None
        row = link_rows(self._array.wiring, measurement)
        y, noise_var = measurement.y.reshape(rows, -1), measurement.noise_var.reshape(rows, -1)
        log_variance = band_log_variance(y, noise_var)
        is_clear = log_variance < 1 / (thresholds.DETECTED_SNR * y.shape[1])
        if measurement.excess_var is not None:
            is_clear &= measurement.excess_var == 0
        usable = ((row >= 0) & is_clear[row]).all(axis=1)
        if not usable.any():
            return

        # var(slope) = 4 var(log y) / span^2, so this difference has the variance of one log y.
        leverage = 4 / span_s[row] ** 2
        self._seconds = 1 / np.sqrt(leverage.sum(axis=1))
        difference = (slope[row[:, 0]] - slope[row[:, 1]]) * self._seconds
        noise = (leverage * log_variance[row]).sum(axis=1) * self._seconds**2 / 2
        self._noise = np.where(usable, noise, self._noise)
        self._difference.add(np.stack([difference.real, difference.imag]), usable)
        self._common.add(slope[row[usable]].imag.mean(), np.array(True))
        self._wander = self._learnt_wander()

    def frequency_offset(self) -> tuple[Finding, ...]:
        """A clock that is f hertz fast turns c at -2 f, and the tracker sees that only modulo a
        turn.
        """
        wiring, schedule, seen = self._array.wiring, self._array.schedule, self._difference
        heard = np.flatnonzero(seen.count[1] > 0)
        hertz = seen.mean[1] / (4 * np.pi * self._seconds)  # f[q] - f[p] of link (p, q)
        least_hz = min(thresholds.LEAST_OFFSET_HZ, schedule.rate / (8 * schedule.period))
        if not len(heard) or abs(hertz[heard]).max() < least_hz:
            return ()
        # The usual wander counts as one sounding's worth, until the scatter is known.
        dof = seen.dof[1].sum() / 2 + 1
        scatter = (seen.variance[1] * seen.dof[1]).sum() / 2
        variance = np.maximum(
            (thresholds.USUAL_WANDER**2 + scatter) / dof, self._noise + self._wander[1] * (dof > 1)
        )
        limit = -special.stdtrit(dof + 4, thresholds.OFFSET_FALSE_ALARM)
        doubt = limit * np.sqrt(variance / np.maximum(seen.count[1], 1)) + thresholds.USUAL_DROOP
        sure_hz = np.where(abs(seen.mean[1]) > doubt, hertz, 0)[heard]

        ends = wiring.ends[heard]
        forest = graph.spanning_forest(wiring.antennas, ends, np.array([wiring.reference]))
        outward = np.where(ends[forest.edge, 1] == forest.child, 1, -1)
        offset_hz = graph.along_paths(forest, outward * hertz[heard][forest.edge])
        is_sure = graph.along_paths(forest, abs(sure_hz[forest.edge])) > 0
        apart = np.flatnonzero(
            is_sure & (abs(offset_hz) > np.maximum(least_hz, abs(sure_hz).max() / 3))
        )
        return (
            (found(catalogue.FREQUENCY_OFFSET, apart, hertz=hertz_in_words(offset_hz[apart])),)
            if len(apart)
            else ()
        )

    def errors(self, on_radios: bool) -> dict[str, np.ndarray]:
        """Parts of the links' error budget, shape (2, L, 2)."""
        seen = self._difference
        mean_var = np.maximum(self._noise + self._wander, seen.variance) / np.maximum(seen.count, 1)
        persists = exceeds(seen.mean**2 / (mean_var + 1e-30), 1) & (seen.count > 1)
        bias = persists * (seen.mean**2 - mean_var)
        if on_radios and not self._array.schedule.mirrored:
            bias[1] += self._tuning_bias()
        wander = _UNSEEN_WANDER * self._wander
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
        excess = square - self._noise
        noise = self._noise + 1e-30
        is_real = exceeds(
            (dof * square / noise).sum(axis=1) / np.maximum(dof.sum(axis=1), 1), dof.sum(axis=1)
        )
        weight = dof / (noise + np.median(square, axis=1, keepdims=True)) ** 2
        pooled = (weight * excess).sum(axis=1, keepdims=True) / (
            weight.sum(axis=1, keepdims=True) + 1e-30
        )
        own = (dof * excess + _POOLED_VOTES * pooled) / (dof + _POOLED_VOTES)
        return np.maximum(own, pooled / 2).clip(0) * is_real[:, None]

    def _tuning_bias(self) -> np.ndarray:
        """An offset too small to remove turns a link by itself times the time between its slots."""
        schedule, common = self._array.schedule, self._common
        slot = {
            (rx, each.tx): each.slot for each in schedule.transmissions for rx in each.receivers
        }
        slots_apart = np.array([slot[p, q] - slot[q, p] for p, q in self._array.wiring.links])
        square = common.mean**2 + common.variance / max(common.count, 1)
        return square * (slots_apart * schedule.slot_length / schedule.rate) ** 2 / 2
