# SPDX-License-Identifier: GPL-3.0-or-later
"""Clipping, where full scale is not known."""

import numpy as np

from arraycal.core import thresholds

_FEW_LEVELS = 16
"""A coarse quantiser, or a clean tone of a short period, has no more."""
_TOP_SHARE, _TOP_STEPS = 0.1, 12
"""The top of the range is a tenth of it, but no fewer steps of the converter than these. Of a
tone's samples in 12 steps, 1 / sqrt(12) lie in the highest, which is under the third that counts
as a pile."""


def is_flat_topped(parts: np.ndarray) -> bool:
    """Whether real and imaginary `parts` pile up at their extremes, as no signal makes them.

    A weak signal spans few steps of the converter, and so has many equal peaks without clipping.
    The lines of an array are that weak if its receivers are set for a much stronger own leakage.
    """
    low = parts.min()
    high = parts.max()
    ties = np.count_nonzero(parts == low) + np.count_nonzero(parts == high)
    if ties < thresholds.FLAT_TOP_TIES:
        return False
    size = abs(parts) / (max(high, -low) or 1)
    levels = np.unique(size[:8192].round(4))
    if len(levels) <= _FEW_LEVELS:
        return False
    top = max(_TOP_SHARE, _TOP_STEPS * np.median(np.diff(levels)))
    return bool(3 * ties > np.count_nonzero(size > 1 - top))
