# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether the gains stayed as they were while the source was measured."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from arraycal.common_source.factor import against_the_others
from arraycal.common_source.source_fit import SourceFit, scatter_among_pieces
from arraycal.common_source.spectra import in_pieces
from arraycal.sounding.correlator import peak_delay

_PIECES = 16
_LEAST_TURN = np.radians(5)
"""In one look. A slower ramp counts as wander, and tracking finds it as drift."""
_STRAIGHT = 0.3
"""A ramp leaves this share of the phase's rms variation at most; a step leaves half."""


class Steadiness(NamedTuple):
    """How the gains moved within a look.

    Attributes:
        wander: the variance of the gains over time beyond noise, shape (2, m).
        turning: the cycles a sample by which each is off most others; 0 if it is not.
    """

    wander: np.ndarray
    turning: np.ndarray


def judge_steadiness(fit: SourceFit, anchor: int) -> Steadiness:
    by_segment = fit.spectra.over_time(fit.receivers, fit.turn * fit.bins[:, None])
    power, deviation = against_the_others(in_pieces(by_segment, _PIECES, complex), fit.factor)
    wander = scatter_among_pieces(power, deviation, fit.variance)
    if 12 * wander.sum(axis=0).max() < (_LEAST_TURN / 2) ** 2:  # that of a ramp is turn^2 / 12
        return Steadiness(wander, np.zeros(len(fit.receivers)))
    with_anchor = by_segment[:, :, fit.receivers.tolist().index(anchor)].T.astype(complex)
    turning = _steady_turning(with_anchor)
    most = np.sort(turning)[[(len(turning) - 1) // 2, len(turning) // 2]]
    turning -= most[abs(most).argmin()]
    is_apart = 2 * np.pi * abs(turning) * len(by_segment) > _LEAST_TURN
    return Steadiness(wander, turning * is_apart / len(fit.bins))


def _steady_turning(product: np.ndarray) -> np.ndarray:
    """Of each row, in cycles a segment, where one rate explains nearly all that its phase does."""
    count = product.shape[1]
    rate = peak_delay(abs(fft.fft(product, 16 * count))) / (8 * count)
    without = product * np.exp(-2j * np.pi * np.outer(rate, np.arange(count)))

    def variation(rows: np.ndarray) -> np.ndarray:
        """1 - |mean phasor|, which is half the phase's variance while that is small."""
        pieces = in_pieces(rows.T, _PIECES)
        return 1 - abs(pieces.sum(axis=0)) / abs(in_pieces(without.T, _PIECES)).sum(axis=0)

    return rate * (variation(without) < _STRAIGHT**2 * variation(product))
