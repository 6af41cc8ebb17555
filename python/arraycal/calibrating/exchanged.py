# SPDX-License-Identifier: GPL-3.0-or-later
"""Cancelling a splitter's own imbalance, from two captures with its cables exchanged."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from arraycal.core import graph
from arraycal.core.calibration import Calibration, main_gains, main_quantity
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
    name = main_quantity(first)
    one = main_gains(first)
    other = main_gains(second)
    M, same_axis = first.antennas, np.array_equal(first.freq_hz, second.freq_hz)  # type: ignore[arg-type]
    if first.mode not in ONE_WAY or first.mode != second.mode:
        raise ArraycalError(
            "a splitter is cancelled from two calibrations of mode rx, or of mode tx"
        )
    if one.value.shape != other.value.shape or not same_axis:
        raise ArraycalError("the two calibrations differ in their antennas or frequencies")
    if not (first.valid & second.valid).all():
        raise ArraycalError("to cancel a splitter, every antenna must be valid in both captures")
    moved = np.roll(np.arange(M), -1) if order is None else np.asarray(order)
    if (
        sorted(moved.tolist()) != list(range(M))
        or moved.dtype.kind not in "iu"
        or (graph.components(M, np.column_stack([np.arange(M), moved])).any())
    ):
        raise ArraycalError(
            f"the order must move the {M} cables round one ring, such as each to the next antenna"
        )

    # log second - log first = s[order] - s + a constant, where s is the splitter's log gain.
    change = other.value / one.value
    change = complex_log(change * (change / abs(change)).sum(axis=0).conj())
    if np.median(abs(change.imag), axis=1).max() > _MOST_IMBALANCE:
        raise ArraycalError(
            "the two captures differ by more than a splitter would make them: were the radios "
            "restarted or retuned between them? State a hybrid's nominal phases in h"
        )
    to_splitter = np.linalg.pinv(np.eye(M)[moved] - np.eye(M))
    to_splitter -= to_splitter[first.reference].copy()
    from_first = np.eye(M) - np.eye(M)[first.reference] + to_splitter

    def combined(variance: np.ndarray, other_variance: np.ndarray) -> np.ndarray:
        """Antennas are along the last axis but one."""
        own = from_first**2 @ _own_share(variance, first.reference)
        return own + to_splitter**2 @ _own_share(other_variance, second.reference)

    with np.errstate(invalid="ignore"):  # a bin without a bar stays without one
        var, floor = (combined(getattr(one, a), getattr(other, a)) for a in ("var", "floor"))
    is_gap = np.isinf(one.var + other.var).any(axis=1, keepdims=True)
    value = one.value * np.exp(-to_splitter @ change)
    gains = Gains(value, np.where(is_gap, np.inf, var), np.where(is_gap, np.inf, floor))
    delays = {}
    if name in first.delays and name in second.delays:
        (early, early_std), (late, late_std) = first.delays[name], second.delays[name]
        spread = combined(early_std[:, None] ** 2, late_std[:, None] ** 2)[:, 0]
        delays[name] = np.stack([early - to_splitter @ (late - early), np.sqrt(spread)])
    findings = tuple(dict.fromkeys(first.findings + second.findings))
    return replace(first, gains={name: gains}, delays=delays, budget={}, findings=findings)


def _own_share(variance: np.ndarray, reference: int) -> np.ndarray:
    """Each antenna's part of variances against the reference, which has half of the smallest."""
    of_reference = np.delete(variance, reference, axis=-2).min(axis=-2, keepdims=True) / 2
    return abs(variance - of_reference)
