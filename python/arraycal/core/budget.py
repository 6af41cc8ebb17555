# SPDX-License-Identifier: GPL-3.0-or-later
"""The parts of an error bar, and what would shrink each.

A part is the variance of log-magnitude and of phase for each antenna, shape (2, M).
"""

from collections.abc import Mapping

import numpy as np

from arraycal.core.gains import DB_PER_NEPER

Parts = Mapping[str, np.ndarray]

NOISE, WANDER, BIAS, CROSSTALK = "noise", "wander", "bias", "crosstalk"
LINES, RIPPLE, FLOOR, AGE = "lines", "ripple", "floor", "age"
OWN_NOISE = "own_noise"

ADVICE = {
    NOISE: (
        "The largest part is noise: wait for more soundings, or raise the transmit gain or "
        "`sounding.length`."
    ),
    WANDER: (
        "The largest part is wander, from phase noise or a moving room: wait for more soundings, "
        "or share the LO."
    ),
    BIAS: (
        "The largest part is an error that repeats in every sounding, so waiting will not help: "
        "look for coupling under parallel access, compression, or links that are not reciprocal."
    ),
    CROSSTALK: (
        "The largest part is crosstalk within a board: link each antenna to another board, or "
        "isolate it better from its own transmitter."
    ),
    LINES: (
        "The largest part is the error of h, or links that disagree around loops: measure the "
        "lines, or add links."
    ),
    OWN_NOISE: (
        "The largest part is that two receivers cannot tell their gain from their own noise: use a "
        "stronger source, a tone, or a third receiver."
    ),
    RIPPLE: ("The largest part is ripple within a bin: use more bins, or less bandwidth."),
    FLOOR: (
        "The largest part is the floor for errors that no sounding shows: lower "
        "`tracking.floor_deg` and `floor_db` only if an independent check allows it."
    ),
    AGE: ("The largest part is drift until the next sounding: shorten `sounding.period`."),
}


def dominant(parts: Parts, valid: np.ndarray, tolerance: tuple[float, float] = (1.0, 5.0)) -> str:
    """The largest part of the bar that is widest against a `tolerance` in dB and degrees."""
    scale = np.array(
        [DB_PER_NEPER / max(tolerance[0], 1e-9), np.degrees(1) / max(tolerance[1], 1e-9)]
    )
    shares = np.nan_to_num(list(parts.values()), posinf=0) * valid * scale[:, None] ** 2
    shares = shares.reshape(len(parts), -1)
    return list(parts)[shares[:, shares.sum(axis=0).argmax()].argmax()]
