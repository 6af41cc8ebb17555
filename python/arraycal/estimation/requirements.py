# SPDX-License-Identifier: GPL-3.0-or-later
"""Whether a calibration can be had from a wiring at all, known before anything is measured."""

from typing import Any

import numpy as np

from arraycal.core import checks, graph
from arraycal.core.calibration import MODES
from arraycal.core.wiring import Wiring
from arraycal.errors import ArraycalError
from arraycal.estimation.chains import chain_ends


def checked_reference_gains(reference_gains: Any) -> np.ndarray | None:
    """(alpha, beta) of the reference, shape (2, 1) or (2, F)."""
    if reference_gains is None:
        return None
    gains = checks.array("reference_gains", reference_gains)
    if gains.ndim not in (1, 2) or len(gains) != 2:
        raise ArraycalError("reference_gains must be the pair (alpha, beta) of the reference")
    if not np.all((abs(gains) > 1e-30) & (abs(gains) < 1e30)):
        raise ArraycalError("reference_gains must be finite and not zero")
    return gains.reshape(2, -1)


def require_solvable(wiring: Wiring, mode: str, reference_known: bool) -> None:
    """Raises ArraycalError, naming the remedies, if no measurement could give this calibration."""
    if checks.one_of("mode", mode, MODES) == "relative":
        return
    if wiring.h is None or np.isnan(wiring.h).any():
        unknown = "any link" if wiring.h is None else _unknown_lines(wiring.ends, wiring.h)
        raise ArraycalError(
            f"full calibration needs the gain h of every line, and h is not given for {unknown}. "
            'State h, measure it once with `arraycal solve --lines-from`, or use mode "relative"'
        )
    M = wiring.antennas
    label = graph.components(2 * M, chain_ends(M, wiring.ends).reshape(-1, 2))
    if not reference_known and (label[:M] != label[wiring.reference])[wiring.in_array].any():
        raise ArraycalError(
            "full calibration is not determined on this wiring: it has no odd cycle, so antennas "
            "at odd and at even distance from the reference differ by the reference's unknown "
            "alpha * beta, and no residual would show it. Give reference_gains, add a loopback "
            "link [p, p], add a link that closes an odd cycle, or use a star whose hub is external"
        )


def _unknown_lines(ends: np.ndarray, h: np.ndarray) -> str:
    return checks.named("link", ends[np.isnan(h).reshape(len(h), -1).any(axis=1)].tolist())
