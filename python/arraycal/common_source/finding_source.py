# SPDX-License-Identifier: GPL-3.0-or-later
"""Which bins hold the source, and which receivers hear it, whatever kind of signal it is."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from arraycal.common_source.spectra import Spectra
from arraycal.sounding.correlator import peak_delay

_HEARD = 30.0
"""A pair's correlation over its variance. Noise gets there once in 10^9, over all delays."""
_LINE_BINS = 3
"""On each side of a line's peak."""
COMB_LINES = 8
"""So many strong lines are a source with a bandwidth."""
_STRONG_SHARE = 0.05
"""Of the strongest line's power."""
_SMOOTHING_BINS, _COHERENT_SIGMAS = 5, 5.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """Something that several receivers hear.

    Attributes:
        bins: that may hold it, shape (F,).
        receivers: those that hear it.
        anchor: the one of them that most others agree with.
        delay: of each of them against that one, in samples; None for a line.
        power: that they have in common, against their whole power.
    """

    bins: np.ndarray
    receivers: np.ndarray
    anchor: int
    delay: np.ndarray | None
    power: float


def strong_lines(lines: list[Candidate]) -> list[Candidate]:
    return [line for line in lines if line.power > _STRONG_SHARE * lines[0].power]


class SourceSearch:
    """Among the `usable` receivers, shape (M,). Of equally good anchors, `reference` is taken."""

    def __init__(self, spectra: Spectra, usable: np.ndarray, reference: int) -> None:
        self._spectra, self._reference = spectra, reference
        self._pairs = np.outer(usable, usable) & ~np.eye(len(usable), dtype=bool)
        scale = np.sqrt(spectra.power)
        self._coherence = spectra.covariance / (scale[:, :, None] * scale[:, None]) * self._pairs
        self._square = self._coherence.real**2 + self._coherence.imag**2
        self._relative = scale / np.sqrt(spectra.power.sum(axis=0))
        self._is_line = spectra.lines(spectra.power[:, usable])

    def lines(self) -> list[Candidate]:
        """Those that receivers have in common, the strongest first."""
        if not self._is_line.any():
            return []
        snapshots = self._spectra.snapshots
        is_heard = self._square * snapshots > min(_HEARD, snapshots / 2)
        common = self._common_power(np.sqrt(self._square) * is_heard)
        peaks = self._spectra.peaks(common[:, None] + 1e-30)[:, 0] * self._is_line
        highest_nearby = ndimage.maximum_filter1d(peaks, 2 * _LINE_BINS + 1, mode="wrap")
        is_top = (peaks > 0) & (peaks == highest_nearby)
        found = []
        for top in sorted(np.flatnonzero(is_top), key=lambda k: -peaks[k])[:COMB_LINES]:
            bins = np.roll(np.arange(len(peaks)) <= 2 * _LINE_BINS, top - _LINE_BINS)
            receivers, anchor = self._group(is_heard[top])
            found.append(Candidate(bins, receivers, anchor, None, float(common[bins].sum())))
        return found

    def band(self, with_lines: bool) -> Candidate | None:
        """What they have in common across the band: beside the lines, or with them."""
        bins = ~self._is_line | with_lines
        snapshots = self._spectra.snapshots
        if not bins.any():
            return None
        # Each pair's correlation over the delay, at half samples. Noise has the variance
        # sum(weight^2) / snapshots in it.
        weight = self._bin_weights(bins)
        weighted = (self._coherence * weight[:, None, None]).astype(np.complex64)
        profile = abs(fft.ifft(weighted.transpose(1, 2, 0), 2 * len(bins), norm="forward"))
        is_heard = profile.max(axis=2) ** 2 * snapshots > _HEARD * (weight**2).sum()
        if not is_heard.any():
            return None
        receivers, anchor = self._group(is_heard)
        # Of the equal peaks that a periodic source gives, the nearest is taken.
        nearness = 1 - 0.2 * abs(fft.fftfreq(profile.shape[2]))
        delay = peak_delay(profile[receivers, anchor] * nearness) * (receivers != anchor)
        beyond_chance = np.sqrt(np.maximum(self._square - 1 / snapshots, 0))
        power = float(self._common_power(beyond_chance)[bins].sum())
        return Candidate(bins, receivers, anchor, delay, power)

    def _bin_weights(self, bins: np.ndarray) -> np.ndarray:
        """Bins that are plainly coherent weigh more, so that a narrow signal is not drowned."""
        pairs = max(self._pairs.sum(), 1)
        square = ndimage.uniform_filter1d(self._square.sum(axis=(1, 2)) * bins, _SMOOTHING_BINS)
        over_noise = square * self._spectra.snapshots / pairs
        chance = 1 + _COHERENT_SIGMAS / np.sqrt(_SMOOTHING_BINS * pairs / 2)
        return bins * (1 + np.maximum(over_noise - chance, 0))

    def _common_power(self, coherence: np.ndarray) -> np.ndarray:
        """In each bin, as a mean over the pairs."""
        total = np.einsum("fp,fpq,fq->f", self._relative, coherence, self._relative)
        return total / max(self._pairs.sum(), 1)

    def _group(self, is_heard: np.ndarray) -> tuple[np.ndarray, int]:
        """From the pairs that hear it: the receivers around the best connected one, and that."""
        own = np.arange(len(is_heard))
        anchor = int((is_heard.sum(axis=1) + (own == self._reference) / 2).argmax())
        return np.flatnonzero(is_heard[anchor] | (own == anchor)), anchor
