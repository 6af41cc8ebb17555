# SPDX-License-Identifier: GPL-3.0-or-later
"""The spectra of short segments of all receivers, and the narrow lines in them."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

_TAPER = 0.2
"""The share of a segment that is tapered. It costs 8% of the samples, and keeps a spur narrow."""
_FEWEST_SAMPLES, _FEWEST_SEGMENTS = 256, 8
_MEDIAN_BINS = 15
_PEAK_SIGMAS = 6.0
_LEAKAGE_SHARE = 0.02
"""A bin belongs to a line if that much of its power may have leaked from one."""


class Spectra:
    """Of M receivers, in K segments of F bins that rise from -0.5 cycles a sample.

    Attributes:
        covariance: the mean of x x^H in each bin, shape (F, M, M).
        power: its diagonal, shape (F, M).
        snapshots: how many independent values each bin has.
        bending: a misalignment of t samples takes bending * t^2 off a covariance.
    """

    def __init__(self, streams: Sequence[np.ndarray], size: int) -> None:
        window = _window(size)
        count = len(streams[0]) // size
        x = np.empty((len(streams), count, size), np.complex64)
        for own, stream in zip(x, streams, strict=True):
            segments = stream[: count * size].reshape(count, size)
            np.subtract(segments, segments.mean(), out=own)  # without the DC offset
        self.cycles = bin_centres(size)
        x *= (window * np.exp(-2j * np.pi * self.cycles[0] * np.arange(size))).astype(np.complex64)
        self._x = fft.fft(x, overwrite_x=True)
        self.covariance = _gram(np.ascontiguousarray(self._x.transpose(2, 0, 1))) / count
        self.power = np.diagonal(self.covariance, axis1=1, axis2=2).real + 1e-30
        self.snapshots = count * np.mean(window**2) ** 2 / np.mean(window**4)
        self.bending = np.sum(np.diff(window) ** 2) / np.sum(window**2) / 2

    def over_time(self, receivers: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """The covariance of x * `turn`, summed over the bins, in each segment: (K, m, m)."""
        x = self._x if len(receivers) == len(self._x) else self._x[receivers]
        return _gram((x * turn.T[:, None].astype(np.complex64)).swapaxes(0, 1))

    def peaks(self, power: np.ndarray) -> np.ndarray:
        """What stands out of spectra of shape (F, n); 0 elsewhere."""
        floor = ndimage.median_filter(power, (_MEDIAN_BINS, 1), mode="wrap")
        is_peak = power > floor * (1 + _PEAK_SIGMAS / np.sqrt(self.snapshots))
        return (power - floor) * is_peak

    def lines(self, power: np.ndarray) -> np.ndarray:
        """The bins that hold a narrow line of any of those spectra, or its leakage, shape (F,)."""
        peaks = self.peaks(power)
        if not peaks.any():
            return np.zeros(len(power), bool)
        leaked = fft.irfft(fft.rfft(peaks, axis=0) * _leakage(len(power))[:, None], axis=0)
        return (leaked > _LEAKAGE_SHARE * power).any(axis=1)


def segment_size(samples: int, bins: int) -> int:
    """About four times as many bins as segments, and several in each bin of the result."""
    in_a_bin = max(np.clip(2 * np.sqrt(samples), 32, 4096) / bins, 4)
    return bins << round(np.log2(in_a_bin))


def fewest_samples(bins: int) -> int:
    """That a look at so many bins needs."""
    return max(_FEWEST_SAMPLES, _FEWEST_SEGMENTS * segment_size(0, bins))


def bin_centres(bins: int) -> np.ndarray:
    """Of that many equal parts of the band, in cycles a sample."""
    return (np.arange(bins) + 0.5) / bins - 0.5


def _gram(x: np.ndarray) -> np.ndarray:
    return (x @ x.conj().swapaxes(1, 2)).astype(complex)


@functools.lru_cache(8)
def _window(size: int) -> np.ndarray:
    """Tukey's."""
    from_end = (np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5) / size
    return np.sin(np.pi * np.minimum(from_end / _TAPER, 0.5)) ** 2


@functools.lru_cache(8)
def _leakage(size: int) -> np.ndarray:
    """The transform of the most that a line of power 1 leaks to each distance in bins."""
    response = abs(fft.rfft(_window(size), 4 * size)) ** 2
    most = np.maximum.accumulate(response[::-1])[::-1] / response[0]
    distance = np.minimum(np.arange(size), size - np.arange(size))
    return fft.rfft(most[np.maximum(4 * distance - 2, 0)]).real
