# SPDX-License-Identifier: GPL-3.0-or-later
"""Which receivers take part in a look, and what is wrong with each of the others."""

import numpy as np

from arraycal.capture.windows import is_flat_topped
from arraycal.common_source.hearing import Hearing
from arraycal.common_source.lags import Streams, frequency_apart, is_mirror
from arraycal.common_source.source_fit import SourceFit
from arraycal.core import catalogue, thresholds
from arraycal.core.findings import Finding, found, hertz_in_words
from arraycal.estimation.clocks import Offsets

_LONGEST_CLOCK_SEARCH = 1 << 19
_SURELY_HEARD = 300.0
"""A pair's correlation over its variance: ten times what it takes to be heard."""


class RollCall:
    """Of the receivers of `samples`, which are complex64, shape (M, N).

    Attributes:
        usable: those that have not been muted, shape (M,).
        findings: that name the others.
    """

    def __init__(self, samples: np.ndarray, rate: float, reference: int) -> None:
        self._rate, self._reference = rate, reference
        self.findings: list[Finding] = []
        self.usable = np.ones(len(samples), bool)

        peak = np.zeros(len(samples), np.float32)
        is_clipped = np.zeros(len(samples), bool)
        for m, x in enumerate(samples):
            parts = np.ascontiguousarray(x).view(np.float32)
            peak[m] = max(parts.max(), -parts.min())
            is_clipped[m] = peak[m] < thresholds.LARGEST_SAMPLE and is_flat_topped(parts)
        self.mute(catalogue.NOT_FINITE, ~(peak < thresholds.LARGEST_SAMPLE))
        self.mute(catalogue.CLIPPING, is_clipped)
        # Far from 1, squares of squares would leave single precision.
        scale = np.where(self.usable & (peak > 0) & ((peak < 1e-3) | (peak > 1e3)), peak, 1)
        silence = np.zeros(samples.shape[1], np.complex64)
        heard = [x if usable else silence for x, usable in zip(samples, self.usable, strict=True)]
        self.streams = Streams(heard, scale.astype(np.float32))

    def name_strangers(self, hearing: Hearing) -> bool:
        """Those that hear the source mirrored, or at another frequency. Whether there are any."""
        count = self.usable.sum()
        first = self._reference if self.usable[self._reference] else int(self.usable.argmax())
        anchor = first if hearing.source is None else hearing.source.anchor

        def apart() -> np.ndarray:
            return np.setdiff1d(np.flatnonzero(self.usable), [anchor, *hearing.receivers])

        def start(m: int) -> np.ndarray:
            return self.streams.start(m, _LONGEST_CLOCK_SEARCH)

        if not len(apart()):
            return False
        heard = start(anchor)
        mirrored = [m for m in apart() if is_mirror(heard, start(m))]
        self.mute(catalogue.MIRRORED, self._among(mirrored))
        cycles = np.array([frequency_apart(heard, start(m)) or 0 for m in apart()])
        self.mute_other_clocks(apart(), cycles * (abs(cycles) * len(heard) > 0.5))
        return bool(self.usable.sum() < count)

    def name_the_deaf(self, fit: SourceFit) -> bool:
        """False if the source is so faint that a healthy receiver could have missed it."""
        deaf, snr = np.setdiff1d(np.flatnonzero(self.usable), fit.receivers), fit.factor.snr
        if not len(deaf):
            return True
        coherence = np.median(snr / (1 + snr))
        if coherence**2 * fit.snapshots < min(_SURELY_HEARD, fit.snapshots / 2):
            return False
        # One that is dead has only noise. Halfway in dB to the others' power, it has a signal.
        power = fit.spectra.power[fit.bins].mean(axis=0) * self.streams.scale.astype(float) ** 2
        halfway = np.median(power[fit.receivers] / np.sqrt(1 + np.minimum(snr, 100)))
        for m in deaf:
            has_signal = power[m] > halfway and np.median(snr) > 2
            kind = catalogue.INCOHERENT if has_signal else catalogue.DEAF_RECEIVER
            self.mute(kind, self._among([m]))
        return True

    def mute_compressed(self, receivers: np.ndarray, lost: np.ndarray) -> None:
        """`lost` is the log gain that each loses to large signals. The least is taken for 0."""
        lost = lost - lost.min()
        is_worst = lost >= lost.max() / 2
        self.mute(catalogue.COMPRESSION, self._among(receivers[is_worst]))

    def _among(self, receivers: np.ndarray | list[int]) -> np.ndarray:
        return np.isin(np.arange(len(self.usable)), receivers)

    def mute_other_clocks(self, receivers: np.ndarray, cycles: np.ndarray) -> None:
        """A receiver whose clock is fast hears the source lower."""
        offsets = np.zeros(len(self.usable))
        offsets[receivers] = -cycles
        for finding in Offsets(offsets, 0 * offsets).finding(0, self.in_words):
            self.findings.append(finding)
            self.usable = self.usable & (offsets == 0)

    def in_words(self, cycles: np.ndarray) -> str:
        """A sample rate of 1 stands for one that is not known."""
        if self._rate == 1:
            return f"{np.median(cycles):+.3g} cycles a sample"
        return hertz_in_words(float(f"{each * self._rate:.4g}") for each in cycles)

    def mute(self, kind: catalogue.Kind, where: np.ndarray, **words: object) -> None:
        if where.any():
            self.findings.append(found(kind, np.flatnonzero(where), **words))
            self.usable = self.usable & ~where
