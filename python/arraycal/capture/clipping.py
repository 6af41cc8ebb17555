# SPDX-License-Identifier: GPL-3.0-or-later
"""Clipping, where full scale is not known."""

import numpy as np

from arraycal.core import thresholds

_FEW_LEVELS = 16
"""A coarse quantiser, or a clean tone of a short period, has no more."""


def is_flat_topped(parts: np.ndarray) -> bool:
    """Whether real and imaginary `parts` pile up at their extremes, as no signal makes them."""
    low = parts.min()
    high = parts.max()
    ties = np.count_nonzero(parts == low) + np.count_nonzero(parts == high)
    if ties < thresholds.FLAT_TOP_TIES:
        return False
    size = abs(parts) / (max(high, -low) or 1)
    levels = np.unique(size[:8192].round(4))
    return bool(3 * ties > np.count_nonzero(size > 0.9) and len(levels) > _FEW_LEVELS)
