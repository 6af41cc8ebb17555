# SPDX-License-Identifier: GPL-3.0-or-later
"""The packets in which a chain's gain has stepped or flipped."""

from typing import NamedTuple

import numpy as np

from arraycal.core import thresholds
from arraycal.core.gains import parts

FEWEST_PACKETS = 5
_POLISHING_ROUNDS = 4
_FEW = 8
"""With so many packets their scatter is so uncertain that a step must be twice as large."""
_QUIET_SHARE, _QUIET_DEVIATE = 0.3, 0.385
"""So many of a normal variable's values are that near its mean. A median would need more clean."""
_CLEAN_SIGMAS, _CLIPPING_LOSS = 2.5, 1.05
"""A normal variable cut off that far out has a deviation smaller by that factor."""
_CLEAR_MAJORITY = 3.0
"""Standard deviations of a fair coin."""
_END_SHARE, _NEARLY_ALL = 0.1, 0.8
_MANY_STEPS = 0.25
"""A gain that is in another state this often may be mostly in that one in the next capture."""


class Steps(NamedTuple):
    """Which values to leave out, and what doubt remains.

    Attributes:
        is_stepped: shape (M, K).
        doubt: the variance of a log gain whose usual state is not clear, shape (2, M).
    """

    is_stepped: np.ndarray
    doubt: np.ndarray


def find_steps(ratio: np.ndarray, amplitude: np.ndarray) -> Steps:
    """`ratio` is each value over a rough fit, whose `amplitude` is 0 where there is no value."""
    has_value = (amplitude > 0) & (ratio != 0)
    size = abs(ratio) * amplitude
    ratio = _polished(np.where(has_value, ratio, np.nan))
    amplitude = size / abs(ratio)  # flips had cancelled a part of the rough fit's

    # Noise is additive, so a weak packet may be off by more.
    error = abs(parts(ratio - 1))
    sigmas = thresholds.PACKET_STEP_SIGMAS * (1 + _FEW / ratio.shape[1])
    limit = sigmas * _usual_scatter(ratio, amplitude)
    is_off = (error * amplitude > limit) & (error > thresholds.LEAST_PACKET_STEP)
    is_off &= limit.max(axis=0) < 2 * amplitude  # in more noise, not even a flip would show
    is_stepped = is_off.any(axis=0)
    is_turned = is_stepped & (is_off[1] | (ratio.real <= 0))
    return Steps(is_stepped, _doubt(ratio, has_value, is_stepped, is_turned))


def _polished(ratio: np.ndarray) -> np.ndarray:
    """Over its medians across packets and across chains, in turns, so that most values are 1."""
    for _ in range(_POLISHING_ROUNDS):
        for axis in (1, 0):
            ratio = ratio * (1 / _middle(abs(ratio), axis))
            ratio = ratio * np.exp(-1j * _middle(np.angle(ratio), axis))
            # Phases near half a turn have no median, but signs have.
            votes = np.nansum(np.sign(ratio.real), axis, keepdims=True)
            ratio = ratio * np.where(votes < 0, -1, 1)
    return ratio


def _doubt(
    ratio: np.ndarray, has_value: np.ndarray, is_stepped: np.ndarray, is_turned: np.ndarray
) -> np.ndarray:
    """Half a step, as a variance, for each chain whose usual gain or phase is not clear, (2, M)."""
    count, stepped, turned = (each.sum(axis=1) for each in (has_value, is_stepped, is_turned))
    lead = count - 2 * turned
    is_gain_unclear = stepped > _MANY_STEPS * count
    is_phase_unclear = lead < np.minimum(_CLEAR_MAJORITY * np.sqrt(count), count / 2)
    # Steps that fill the start or the end are one change, and either side of it may be wanted.
    end = max(int(_END_SHARE * is_stepped.shape[1]), _FEW)
    at_ends = np.mean([is_stepped[:, :end], is_stepped[:, -end:]], axis=2)
    has_changed = at_ends.max(axis=0) > _NEARLY_ALL
    step = parts(np.log(np.where(is_stepped, ratio, 1)))
    mean_square = (step**2).sum(axis=2) / np.maximum(stepped, 1)
    return mean_square / 4 * (np.stack([is_gain_unclear, is_phase_unclear]) | has_changed)


def _usual_scatter(ratio: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    """Of one chain against the next, in magnitude and phase, shape (2, M, 1)."""
    with np.errstate(invalid="ignore"):
        apart = ratio / np.roll(ratio, 1, axis=0)
    weaker = np.minimum(amplitude, np.roll(amplitude, 1, axis=0))
    error = abs(parts(apart - 1)) * weaker
    scatter = _quantile(error, _QUIET_SHARE, 2) / _QUIET_DEVIATE
    for _ in range(_POLISHING_ROUNDS):  # without the steps, which have raised that quantile
        is_clean = error < _CLEAN_SIGMAS * scatter
        square = np.where(is_clean, error**2, 0).sum(axis=2, keepdims=True)
        count = np.maximum(is_clean.sum(axis=2, keepdims=True), 1)
        scatter = _CLIPPING_LOSS * np.sqrt(square / count)
    return np.maximum(scatter, _middle(scatter, 1))


def _middle(values: np.ndarray, axis: int) -> np.ndarray:
    return _quantile(values, 0.5, axis)


def _quantile(values: np.ndarray, share: float, axis: int) -> np.ndarray:
    """One of the values that are not NaN, so that it lies in one of two states and not between."""
    rank = (share * (~np.isnan(values)).sum(axis, keepdims=True)).astype(int)
    return np.take_along_axis(np.sort(values, axis), rank.clip(max=values.shape[axis] - 1), axis)
