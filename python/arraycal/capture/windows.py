# SPDX-License-Identifier: GPL-3.0-or-later
"""What the windows of a sounding show: each look's gain, delay and noise, and their health."""

from typing import NamedTuple

import numpy as np

from arraycal.capture.listening import Batch
from arraycal.capture.sums import Kernel, Layout, Sums
from arraycal.sounding.schedule import Schedule

_STEP_CHI2 = 60.0
"""Of 15 complex degrees of freedom: noise exceeds it once in 10^12 windows."""
_STEP_SIZE = 0.1
_FLAT_TOP = 12


class Looks(NamedTuple):
    """One entry for each look. The last five are those of its window."""

    y: np.ndarray
    """Shape (looks, bins), with the look's own delay taken out."""
    noise_var: np.ndarray
    subbands: np.ndarray
    """As in a Measurement."""
    delay: np.ndarray
    detected: np.ndarray
    turn: np.ndarray
    """The phase's slope in time, in radians a sample."""
    turn_weight: np.ndarray
    """Its inverse variance, shared among the window's looks."""
    disturbed: np.ndarray
    clipped: np.ndarray
    not_finite: np.ndarray


class Analyser:
    """Attributes:
    cycles: the centres of the frequency bins, in cycles a sample.
    """

    def __init__(self, schedule: Schedule, full_scale: float | None, kernel: Kernel) -> None:
        self._schedule, self._kernel = schedule, kernel
        self._clip_level = 0.99 * (full_scale or np.inf)
        bins, period = schedule.sounding.bins, schedule.sequence_length
        self.layout = Layout(schedule.codes, min(max(period // 128, 4), 16), keep_tones=bins > 1)
        edges = np.rint(np.linspace(0, 2 * schedule.half_tones, bins + 1)).astype(int)
        self._first_tone, self._tone_count = edges[:-1], np.diff(edges)
        self.cycles = self._by_bin(schedule.tones[None])[0] / period
        segments = self.layout.segments
        self._time = (np.arange(segments) - (segments - 1) / 2) * (schedule.window / segments)
        self._slope = self._time / (self._time @ self._time)
        self._leverage = 2 * np.mean(self._time**2)

    def prepare(self, batches: list[Batch]) -> None:
        """Makes the sequences and plans the transforms now, rather than under a live stream."""
        for batch in batches:
            if batch.keeps_matcher:
                self.analyse(batch, np.zeros((len(batch.port), batch.schedule.window), "c8"))

    def analyse(self, batch: Batch, x: np.ndarray) -> Looks:
        """`x` holds the batch's windows, shape (windows, samples)."""
        schedule, own = self._schedule, batch.window
        sums = Sums(*self._kernel(x, batch.matcher, own, batch.comb, self.layout))
        y, tone_var = sums.y[:, None], sums.tone_var
        subbands = self._on_shared_tones(batch, sums.subbands)
        subbands = subbands * (sums.detected / (sums.y + ~sums.detected))[:, None]
        if self.layout.keep_tones:
            y = self._by_bin(self._on_shared_tones(batch, sums.tones))
        elif (rivalled := sums.rivalled & sums.detected).any():
            # The other direction may have picked the other peak, so this value says nothing.
            tone_var = np.where(rivalled, 2 * schedule.half_tones * abs(sums.y) ** 2, tone_var)
        if schedule.codes > 1:
            y = y * np.exp(2j * np.pi * batch.comb * sums.delay / schedule.window)[:, None]

        looks = np.bincount(own)
        # The model of a strong look absorbs a known share of any change, and of the noise.
        shown = 1 - np.bincount(own, sums.strong) / (looks * self.layout.group * schedule.codes)
        turn, turn_weight, disturbed = self._gain_over_time(sums, shown)
        clipped = sums.peak >= self._clip_level
        for k in np.flatnonzero(sums.ties >= _FLAT_TOP):
            clipped[k] |= _is_flat_topped(abs(x[k].view(np.float32)))
        return Looks(
            *(y, tone_var[:, None] / self._tone_count, subbands, sums.delay, sums.detected),
            *(turn[own], (turn_weight / looks)[own], disturbed[own]),
            *(clipped[own], np.isinf(sums.peak)[own]),
        )

    def _on_shared_tones(self, batch: Batch, values: np.ndarray) -> np.ndarray:
        """Each comb lies a little beside the frequencies that all share. `values` span the band."""
        schedule = self._schedule
        if schedule.codes == 1:
            return values
        beside = batch.comb / schedule.codes * values.shape[1] / len(schedule.tones)
        return values - beside[:, None] * np.gradient(values, axis=1)

    def _by_bin(self, tones: np.ndarray) -> np.ndarray:
        filled = np.delete(tones, self._schedule.half_tones, axis=1)
        return np.add.reduceat(filled, self._first_tone, axis=1) / self._tone_count

    def _gain_over_time(self, sums: Sums, shown: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each window's phase slope, its inverse variance, and whether the gain jumped in it."""
        # A low crest factor gives the segments nearly equal energy, so they weigh the same.
        energy, time = sums.energy + 1e-300, self._time
        total = energy.sum(axis=1)
        square = (sums.overlap * sums.overlap.conj()).real / energy
        left = np.maximum(sums.residual - square.sum(axis=1), 1e-10 * total + 1e-200)
        noise = left / ((self._schedule.window - len(time)) * shown**2)
        error = sums.overlap * (1 / (energy * shown[:, None]))
        weight = total * self._leverage / noise
        if (square / energy).max() < (_STEP_SIZE / 4) ** 2:
            return error.imag @ self._slope, weight, np.zeros(len(total), bool)

        phase = np.where((total > 200 * noise)[:, None], np.angle(1 + error), error.imag)
        turn = phase @ self._slope
        steady = (1 + error) * np.exp(-1j * turn[:, None] * time)
        step = abs(steady - ((energy * steady).sum(axis=1) / total)[:, None])
        chi2 = (energy * step**2).sum(axis=1) / noise
        return turn, weight, (chi2 > _STEP_CHI2) & (step.max(axis=1) > _STEP_SIZE)


def _is_flat_topped(size: np.ndarray) -> bool:
    """Whether values pile up at the peak, as no sequence and no coarse quantiser makes them."""
    peak = size.max()
    ties, near = np.count_nonzero(size == peak), np.count_nonzero(size > 0.9 * peak)
    return bool(peak > 0 and 3 * ties > near and size[size > 0].min() < peak / 16)
