# SPDX-License-Identifier: GPL-3.0-or-later
"""What one look at a common source shows."""

from dataclasses import dataclass, field, replace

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

    def among(self, receivers: np.ndarray, count: int) -> "Look":
        """As the look of `count` receivers, of which these are its own. The others hear nothing."""

        def placed(values: np.ndarray, axis: int, other: float) -> np.ndarray:
            whole = np.full_like(values.take([0] * count, axis), other)
            whole.swapaxes(0, axis)[receivers] = values.swapaxes(0, axis)
            return whole

        return replace(
            self,
            y=placed(self.y, 0, 0),
            noise_var=None if self.noise_var is None else placed(self.noise_var, 0, 1),
            parts={name: placed(part, 1, 0) for name, part in self.parts.items()},
            delay=None if self.delay is None else placed(self.delay, 1, 0),
        )
