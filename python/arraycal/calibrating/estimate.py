# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibration from one measurement."""

from typing import Any

from arraycal.calibrating.pipeline import solve_sounding
from arraycal.core.calibration import Calibration, with_parts
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.errors import ArraycalError


def estimate(
    wiring: Wiring,
    measurement: Measurement,
    mode: str = "relative",
    reference_gains: Any = None,
    gain_spread_db: float | None = None,
    *,
    smoothing: bool = True,
) -> Calibration:
    """The maximum-likelihood calibration, with error bars and findings.

    Args:
        wiring: the links between M antennas. Measured pairs that it lacks are not used.
        measurement: y at one frequency, or at F.
        mode: "relative" finds c = beta / alpha. "full" finds alpha and beta too, and needs h.
        reference_gains: (alpha, beta) of the reference, shape (2,) or (2, F). Without them its
            values are 1.
        gain_spread_db: a prior: the standard deviation of |alpha| and of |beta| among antennas.
        smoothing: whether to share information across `measurement.freq_hz`.

    Returns:
        Coefficients of shape (M,), or (M, F) if y has a frequency axis.

    Raises:
        ArraycalError: if the wiring cannot give this calibration, or no link carries a signal.

    >>> nan = float("nan")
    >>> Y = [[nan, 1], [2j, nan]]
    >>> estimate(Wiring.star(2), Measurement.from_matrix(Y, 1e-4)).c.round(6).tolist()
    [(1+0j), 2j]
    """
    if not isinstance(wiring, Wiring) or not isinstance(measurement, Measurement):
        raise ArraycalError(
            "estimate takes a Wiring and a Measurement (see Measurement.from_matrix), not "
            f"{type(wiring).__name__} and {type(measurement).__name__}"
        )
    result = solve_sounding(
        wiring, measurement, mode, reference_gains, gain_spread_db, smoothing=smoothing
    )
    return with_parts(result.calibration, result.parts) if result.parts else result.calibration
