# SPDX-License-Identifier: GPL-3.0-or-later
"""What every receiver hears of every transmitter, at any delay and frequency offset."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import fft

from arraycal.capture.stretch import around_zero
from arraycal.capture.wide_search import find_sequence
from arraycal.sounding.correlator import correlate
from arraycal.sounding.schedule import Schedule

_SEGMENT = 64
_SETTLED = 0.01
"""Of the gain: 0.09 dB."""
_SEGMENT_SIGMAS = 4.0


class Heard(NamedTuple):
    """Of one transmission in one receiver; or as arrays, with NaN where it was not found.

    Attributes:
        gain: |y|.
        gain_var: the variance that noise gives log |y|.
        delay: in samples.
        offset_hz: of its frequency.
        settling: how many samples of the window it took for its level to become steady.
    """

    gain: np.ndarray
    gain_var: np.ndarray
    delay: np.ndarray
    offset_hz: np.ndarray
    settling: np.ndarray


def hear_all(periods: list[np.ndarray], schedule: Schedule, reach: int) -> Heard:
    """Arrays [period, drive level, rx, tx], from a search up to `reach` samples either way."""
    M = schedule.wiring.antennas
    found = np.full((len(Heard._fields), len(periods), 2, M, M), np.nan)
    for k, each in enumerate(schedule.transmissions):
        sequence = schedule.waveform(k)[schedule.prefix : -schedule.prefix]
        around = schedule.window_start(each.slot) + np.arange(-reach, schedule.window + reach)
        for (n, period), rx in itertools.product(enumerate(periods), range(M)):
            heard = _hear(period[rx].take(around, mode="wrap"), sequence, reach, schedule.rate)
            found[:, n, each.slot // M, rx, each.tx] = heard or np.nan
    return Heard(*found)


def _hear(x: np.ndarray, sequence: np.ndarray, due: int, rate: float) -> tuple[float, ...] | None:
    if (arrival := find_sequence(x, sequence)) is None:
        return None
    size = len(sequence)
    window = x[int(arrival.position) :][:size]
    window = (window - window.mean()) * np.exp(-2j * np.pi * arrival.cycles * np.arange(size))
    fit = correlate(window, sequence)
    gain = float(abs(fit.y))
    fraction = float(around_zero(fit.delay, size))
    delayed = fft.ifft(fft.fft(sequence) * np.exp(-2j * np.pi * fft.fftfreq(size) * fraction))
    return (
        gain,
        float(fit.noise_var) / (2 * gain**2),
        arrival.position + fraction - due,
        arrival.cycles * rate,
        _settling(window, delayed),
    )


def _settling(window: np.ndarray, sent: np.ndarray) -> float:
    """By the magnitude alone, which phase noise leaves as it is."""
    window, sent = window.reshape(-1, _SEGMENT), sent.reshape(-1, _SEGMENT)
    level = abs((window * sent.conj()).sum(axis=1)) / (abs(sent) ** 2).sum(axis=1)
    late = level[3 * len(level) // 4 :]
    limit = _SETTLED * late.mean() + _SEGMENT_SIGMAS * late.std()
    return float(_SEGMENT * np.argmax(abs(level - late.mean()) < limit))
