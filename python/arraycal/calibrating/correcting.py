# SPDX-License-Identifier: GPL-3.0-or-later
"""Correcting stored samples. Unlike a live stream, they allow long filters and no latency."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from arraycal.core import response
from arraycal.core.calibration import CORRECTIONS, Calibration, delays_or_nan, has_band
from arraycal.errors import ArraycalError

_FEWEST_TAPS, _MOST_TAPS, _TAPS_A_BIN = 1024, 16384, 8
_FLAT = 1e-7
"""A response that varies less is one weight in single precision."""
_ZEROS_AT_ONCE = 1 << 16


@dataclass(frozen=True, eq=False)
class Correction:
    """y[m, n] = sum over k of taps[m][k] x[m, n + late[m] + len(taps[m]) // 2 - k].

    So n counts as the reference's samples do.

    Attributes:
        late: whole samples, shape (M,).
        taps: of each channel, an odd number.
    """

    late: np.ndarray
    taps: Sequence[np.ndarray]

    def span(self, lengths: Sequence[int], is_padded: bool) -> range:
        """The n that all channels hold, or if they are padded, that any holds."""
        starts, stops = -self.late, np.array(lengths) - self.late
        if starts.max() >= stops.min():
            raise ArraycalError(
                f"the channels have no samples in common: the shortest has {min(lengths):,}, and "
                f"the calibration puts them up to {np.ptp(self.late):,} apart"
            )
        return range(starts.min(), stops.max()) if is_padded else range(starts.max(), stops.min())

    def applied(
        self, chunks: Iterable[np.ndarray], channels: range, span: range
    ) -> Iterator[np.ndarray]:
        """y in that `span`, from the `chunks` of those channels. Beyond its ends x is zero."""
        taps = [self.taps[m] for m in channels]
        before = [self.late[m] - len(self.taps[m]) // 2 for m in channels]
        filters = [_Filter(own, span.start + n) for own, n in zip(taps, before, strict=True)]
        source = iter(chunks)
        zeros = np.zeros((len(channels), _ZEROS_AT_ONCE), np.complex64)
        left = len(span)
        while left:
            for each, x in zip(filters, next(source, zeros), strict=True):
                each.feed(x)
            if (count := min(left, *(each.ready for each in filters))) > 0:
                yield np.array([each.take(count) for each in filters])
                left -= count


class _Filter:
    """A convolution in pieces, whose first output needs the input from sample `first` on."""

    def __init__(self, taps: np.ndarray, first: int) -> None:
        self._taps = taps
        self._to_skip = max(first, 0)
        self._held = np.zeros(max(-first, 0), np.complex64)

    @property
    def ready(self) -> int:
        return len(self._held) - len(self._taps) + 1

    def feed(self, x: np.ndarray) -> None:
        self._held = np.concatenate([self._held, x[self._to_skip :]])
        self._to_skip = max(self._to_skip - len(x), 0)

    def take(self, count: int) -> np.ndarray:
        from scipy.signal import oaconvolve

        x, self._held = self._held[: count + len(self._taps) - 1], self._held[count:]
        return x * self._taps if len(self._taps) == 1 else oaconvolve(x, self._taps, "valid")


def needs_rate(calibration: Calibration, correction: str) -> bool:
    return has_band(calibration) or CORRECTIONS[correction][0] in calibration.delays


def correction_for(
    calibration: Calibration, correction: str, rate: float, centre_hz: float
) -> Correction:
    """Beyond the measured band, the gains at its edges hold and any known delay goes on."""
    name, power = CORRECTIONS[correction]
    if not needs_rate(calibration, correction):
        weights = calibration.weights(correction).astype(np.complex64)
        return Correction(np.zeros(len(weights), int), list(weights[:, None]))

    low_hz = high_hz = 0.0
    bins = 0
    if calibration.freq_hz is not None and has_band(calibration):
        low_hz, high_hz = np.array(response.band_hz(calibration.freq_hz)) - centre_hz
        bins = int(len(calibration.freq_hz) * rate / (high_hz - low_hz))
    half = int(np.clip(_TAPS_A_BIN * bins, _FEWEST_TAPS, _MOST_TAPS)) // 2
    offset_hz = fft.fftfreq(4 * half, 1 / rate)
    inside_hz = offset_hz.clip(low_hz, high_hz)

    # The weight is the gain to a power, so it delays by that power times the gain's delay.
    delay_s = power * np.nan_to_num(delays_or_nan(calibration, name)) * calibration.valid
    late = np.rint(np.clip(-delay_s * rate, -1e15, 1e15)).astype(int)
    wanted = calibration.weights(correction, centre_hz + inside_hz)
    wanted = wanted * response.delay_response(delay_s, offset_hz - inside_hz)
    wanted *= response.delay_response(late / rate, offset_hz)
    return Correction(late, [_taps(own, half).astype(np.complex64) for own in wanted])


def _taps(wanted: np.ndarray, half: int) -> np.ndarray:
    """The impulse response from -half to half, whose outer half fades."""
    if abs(wanted - wanted[0]).max() <= _FLAT * abs(wanted[0]):
        return wanted[:1]
    k = np.arange(-half, half + 1)
    return fft.ifft(wanted)[k] * np.sin(np.pi * np.minimum(1 - abs(k) / half, 0.5)) ** 2
