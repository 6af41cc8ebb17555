# SPDX-License-Identifier: GPL-3.0-or-later
"""The colours of links and antennas, shared by the monitor and the report."""

from collections.abc import Iterable

import numpy as np

from arraycal.core import catalogue

PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")
COLOURS = {"good": "#009e73", "weak": "#e69f00", "unused": "#d55e00", "unknown": "#999999"}
"""People with the common kinds of colour blindness can tell these apart."""
LEGEND = {"good": "good", "weak": "under 20 dB SNR", "unused": "faulty or not used"}
_WEAK_SNR_DB = 20.0
_LINK_FAULTS = (catalogue.BROKEN_LINK.name, catalogue.NONRECIPROCAL_LINK.name)


def link_health(
    ends: np.ndarray,
    used: np.ndarray,
    snr_db: np.ndarray | None,
    findings: Iterable[tuple[str, Iterable[int]]],
) -> np.ndarray:
    """A key of COLOURS for each link. `findings` are pairs of a kind and antennas."""
    faulty = ~used & (ends[:, 0] != ends[:, 1])  # A healthy loopback is often not used.
    for kind, antennas in findings:
        if kind in _LINK_FAULTS:
            faulty |= np.isin(ends, list(antennas)).all(axis=1)
    weak = False if snr_db is None else snr_db < _WEAK_SNR_DB
    return np.where(faulty, "unused", np.where(weak, "weak", "good"))
