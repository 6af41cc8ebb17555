# SPDX-License-Identifier: GPL-3.0-or-later
"""What one look at a common source shows."""

from dataclasses import dataclass, field

import numpy as np

from arraycal.core.findings import Finding


@dataclass(frozen=True, eq=False)
class Look:
    """y[p] = beta[p] times a factor that all M receivers share. Their errors are independent.

    Attributes:
        y: shape (M, F); NaN where there is no value.
        noise_var: of y, or None if it cannot be told.
        parts: of the error budget beyond that: variances of log-magnitude and phase, (2, M).
        muted: findings whose antennas cannot be calibrated.
        notes: the other findings.
        delay: in samples, with its variance, shape (2, M); or None. y is without it.
    """

    y: np.ndarray
    noise_var: np.ndarray | None = None
    parts: dict[str, np.ndarray] = field(default_factory=dict)
    muted: tuple[Finding, ...] = ()
    notes: tuple[Finding, ...] = ()
    delay: np.ndarray | None = None

    @classmethod
    def failed(cls, receivers: int, bins: int, *findings: Finding) -> "Look":
        return cls(np.full((receivers, bins), np.nan, complex), muted=findings)
