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
_MANY_STEPS = 0.25
"""A gain that is in another state this often may be mostly in that one in the next capture."""


class Steps(NamedTuple):
    """Attributes:
    is_stepped: shape (M, K).
    doubt: the variance of a log gain whose usual state is not clear, shape (2, M).
    """

    is_stepped: np.ndarray
    doubt: np.ndarray


def find_steps(ratio: np.ndarray, amplitude: np.ndarray) -> Steps:
    """`ratio` is each value over a rough fit, whose `amplitude` is 0 where there is no value."""
    has_value = (amplitude > 0) & (ratio != 0)
    ratio, size = np.where(has_value, ratio, np.nan), abs(ratio) * amplitude
    # Medians over packets and over chains, in turns. Phases have no median, but signs have.
    for _ in range(_POLISHING_ROUNDS):
        for axis in (1, 0):
            ratio = (
                ratio
                * (1 / _middle(abs(ratio), axis))
                * np.exp(-1j * _middle(np.angle(ratio), axis))
            )
            ratio = ratio * np.where(np.nansum(np.sign(ratio.real), axis, keepdims=True) < 0, -1, 1)

    amplitude = size / abs(ratio)  # flips had cancelled a part of the rough fit's

    # Noise is additive, so a weak packet may be off by more.
    error = parts(ratio - 1)
    packets = ratio.shape[1]
    limit = thresholds.PACKET_STEP_SIGMAS * (1 + _FEW / packets) * _usual_scatter(ratio, amplitude)
    is_off = (abs(error) * amplitude > limit) & (abs(error) > thresholds.LEAST_PACKET_STEP)
    is_off &= limit.max(axis=0) < 2 * amplitude  # in more noise, not even a flip would show
    is_stepped = is_off.any(axis=0)

    count, stepped = has_value.sum(axis=1), is_stepped.sum(axis=1)
    turned = (is_stepped & (is_off[1] | (ratio.real <= 0))).sum(axis=1)
    is_majority = count - 2 * turned >= np.minimum(_CLEAR_MAJORITY * np.sqrt(count), count / 2)
    is_unclear = np.stack([stepped > _MANY_STEPS * count, ~is_majority])
    log = np.log(np.where(is_stepped, ratio, 1))
    square = (parts(log) ** 2).sum(axis=2) / np.maximum(stepped, 1)
    return Steps(is_stepped, square * is_unclear / 4)


def _usual_scatter(ratio: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    """Of one chain against the next, in magnitude and phase, shape (2, M, 1)."""
    with np.errstate(invalid="ignore"):
        apart = ratio / np.roll(ratio, 1, axis=0)
    scaled = abs(parts(apart - 1)) * np.minimum(amplitude, np.roll(amplitude, 1, axis=0))
    scatter = _quantile(scaled, _QUIET_SHARE, 2) / _QUIET_DEVIATE
    for _ in range(_POLISHING_ROUNDS):  # without the steps, which have raised that quantile
        is_clean = scaled < _CLEAN_SIGMAS * scatter
        square = np.where(is_clean, scaled**2, 0).sum(axis=2, keepdims=True)
        scatter = _CLIPPING_LOSS * np.sqrt(
            square / np.maximum(is_clean.sum(axis=2, keepdims=True), 1)
        )
    return np.maximum(scatter, _middle(scatter, 1))


def _middle(values: np.ndarray, axis: int) -> np.ndarray:
    return _quantile(values, 0.5, axis)


def _quantile(values: np.ndarray, share: float, axis: int) -> np.ndarray:
    """One of the values that are not NaN, so that it lies in one of two states and not between."""
    rank = (share * (~np.isnan(values)).sum(axis, keepdims=True)).astype(int)
    return np.take_along_axis(np.sort(values, axis), rank.clip(max=values.shape[axis] - 1), axis)
