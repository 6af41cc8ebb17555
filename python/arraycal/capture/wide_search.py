# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding one sequence in a stretch of samples, at any delay and at any frequency offset."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from arraycal.core import thresholds

_LAG = 3
_PADDING = 16


class Arrival(NamedTuple):
    position: float
    cycles: float
    """The frequency offset, in cycles a sample."""


def find_sequence(x: np.ndarray, sequence: np.ndarray) -> Arrival | None:
    """By a matched filter, which needs an offset of under a turn, and else at any offset.

    An offset turns x[n + lag] conj(x[n]) by a constant, so one correlation tries all offsets.
    That needs a signal no more than some 5 dB below the noise in each sample.
    """
    if len(x) < len(sequence):
        return None
    x = np.where(abs(x) < thresholds.LARGEST_SAMPLE, x, 0)
    x = x - x.mean()
    limited = x / (abs(x) + np.float32(1e-30))  # so that a loud neighbour cannot drown it
    return _arrival_at(_best_match(limited, sequence), x, sequence) or _arrival_at(
        _best_match(_lagged(limited), _lagged(sequence)), x, sequence
    )


def _best_match(x: np.ndarray, pattern: np.ndarray) -> int:
    size = fft.next_fast_len(len(x))
    correlation = fft.ifft(fft.fft(x, size) * fft.fft(pattern.astype(x.dtype), size).conj())
    return int(abs(correlation[: len(x) - len(pattern) + 1]).argmax())


def _arrival_at(position: int, x: np.ndarray, sequence: np.ndarray) -> Arrival | None:
    # With the sequence divided out, what is left is a tone at the offset.
    tone = x[position : position + len(sequence)] * sequence.conj()
    size = _PADDING * len(sequence)
    power = abs(fft.fft(tone, size)).astype(float) ** 2
    top = int(power.argmax())
    if not power[top] > thresholds.WIDE_SEARCH_SNR * (abs(tone).astype(float) ** 2).sum():
        return None
    before = power[top - 1]
    at = power[top]
    after = power[(top + 1) % size]
    place = top + (after - before) / (2 * (2 * at - before - after))
    return Arrival(position, (place / size + 0.5) % 1 - 0.5)


def _lagged(x: np.ndarray) -> np.ndarray:
    return x[_LAG:] * x[:-_LAG].conj()
