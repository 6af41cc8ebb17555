# SPDX-License-Identifier: GPL-3.0-or-later
"""Cancelling a splitter's own imbalance, from two captures with its cables exchanged."""

from collections.abc import Sequence

import numpy as np

from arraycal.core import graph
from arraycal.core.budget import NOISE, ErrorBudget
from arraycal.core.calibration import Calibration, main_gains, main_quantity, with_gains
from arraycal.core.gains import Gains, complex_log
from arraycal.errors import ArraycalError
from arraycal.estimation.modes import ONE_WAY

_MOST_IMBALANCE = 1.0
"""Radians between two outputs. Near a quarter turn, the imbalance could be its opposite."""


def cancel_splitter(
    first: Calibration, second: Calibration, order: Sequence[int] | None = None
) -> Calibration:
    """The chains' own gains, without the splitter and its cables.

    The radios must not be restarted or retuned between the two captures.

    Args:
        first: a one-way calibration, with antenna m on the splitter's output m.
        second: the same with antenna m on output `order[m]`.
        order: by default each has moved to the next, and the last to the first. It must take
            every output to every antenna if it is repeated: exchanging pairs is not enough.

    Raises:
        ArraycalError: if the two do not belong together, or an antenna is not valid in both.
    """
    _require_a_pair(first, second)
    M, name = first.antennas, main_quantity(first)
    one, other = main_gains(first), main_gains(second)

    # With s the splitter's log gains: log second - log first = s[order] - s + a constant.
    # So s = to_splitter @ change, and the chains' own are log first - s.
    change = _change(one.value, other.value)
    to_splitter = np.linalg.pinv(np.eye(M)[_ring(order, M)] - np.eye(M))
    to_splitter = to_splitter - to_splitter[first.reference]
    value = one.value * np.exp(-to_splitter @ change)

    # That is a sum over both captures' antennas, whose errors are independent.
    from_first = np.eye(M) - np.eye(M)[first.reference] + to_splitter

    def combined(variance: np.ndarray, other_variance: np.ndarray) -> np.ndarray:
        """Antennas are along the last axis but one."""
        own = from_first**2 @ _own_share(variance, first.reference)
        return own + to_splitter**2 @ _own_share(other_variance, second.reference)

    has_bar = ~np.isinf(one.var + other.var).any(axis=(0, 1))
    with np.errstate(invalid="ignore"):  # a bin without a bar stays without one
        errors = ErrorBudget({NOISE: combined(one.var, other.var)}).where(has_bar)
    delays = {}
    if name in first.delays and name in second.delays:
        (before, before_std), (after, after_std) = first.delays[name], second.delays[name]
        variance = combined(before_std[:, None] ** 2, after_std[:, None] ** 2)[:, 0]
        delays[name] = np.stack([before - to_splitter @ (after - before), np.sqrt(variance)])
    findings = tuple(dict.fromkeys(first.findings + second.findings))
    return with_gains(first, {name: Gains(value, errors)}, delays=delays, findings=findings)


def _require_a_pair(first: Calibration, second: Calibration) -> None:
    if first.mode not in ONE_WAY or first.mode != second.mode:
        raise ArraycalError(
            "a splitter is cancelled from two calibrations of mode rx, or of mode tx"
        )
    has_same_shape = main_gains(first).value.shape == main_gains(second).value.shape
    if not (has_same_shape and np.array_equal(np.array(first.freq_hz), np.array(second.freq_hz))):
        raise ArraycalError("the two calibrations differ in their antennas or frequencies")
    if not (first.valid & second.valid).all():
        raise ArraycalError("to cancel a splitter, every antenna must be valid in both captures")


def _ring(order: Sequence[int] | None, antennas: int) -> np.ndarray:
    """Only if the moves join all outputs in one ring do they determine all their differences."""
    own = np.arange(antennas)
    moved = np.roll(own, -1) if order is None else np.asarray(order)
    is_permutation = moved.dtype.kind in "iu" and sorted(moved.tolist()) == own.tolist()
    if not is_permutation or graph.components(antennas, np.column_stack([own, moved])).any():
        raise ArraycalError(
            f"the order must move the {antennas} cables round one ring, such as each to the next "
            "antenna"
        )
    return moved


def _change(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """log(second / first), without the phase that all antennas share, shape (M, F)."""
    ratio = second / first
    shared = (ratio / abs(ratio)).sum(axis=0)
    change = complex_log(ratio * shared.conj())
    if np.median(abs(change.imag), axis=1).max() > _MOST_IMBALANCE:
        raise ArraycalError(
            "the two captures differ by more than a splitter would make them: were the radios "
            "restarted or retuned between them? State a hybrid's nominal phases in h"
        )
    return change


def _own_share(variance: np.ndarray, reference: int) -> np.ndarray:
    """Each antenna's part of variances against the reference, which has half of the smallest."""
    of_reference = np.delete(variance, reference, axis=-2).min(axis=-2, keepdims=True) / 2
    return abs(variance - of_reference)
