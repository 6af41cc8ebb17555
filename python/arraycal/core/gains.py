# SPDX-License-Identifier: GPL-3.0-or-later
"""Complex gains with their uncertainty."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from arraycal.errors import ArraycalError
from arraycal.support import checks

DB_PER_NEPER = 20 / np.log(10)
CHI2_95 = -2 * np.log(0.05)
"""The 95% point of chi-square with two degrees of freedom."""


def complex_log(value: np.ndarray) -> np.ndarray:
    """NumPy's own takes five times as long near the unit circle, for digits that are not needed."""
    return np.log(abs(value)) + 1j * np.arctan2(value.imag, value.real)


def wrap(log_ratio: np.ndarray) -> np.ndarray:
    """A complex logarithm with its phase brought into [-pi, pi]."""
    return log_ratio - 2j * np.pi * np.rint(log_ratio.imag / (2 * np.pi))


def parts(log_gain: np.ndarray) -> np.ndarray:
    """Log-magnitude and phase, stacked on a new first axis."""
    return np.stack([log_gain.real, log_gain.imag])


@dataclass(frozen=True, eq=False)
class Gains:
    """One of c, alpha and beta, for M antennas at F frequencies.

    Attributes:
        value: shape (M, F).
        var: variances of the log-magnitude and of the phase, shape (2, M, F). NaN where no
            noise figure can be had; infinite for an antenna that could not be calibrated.
        floor: the part of `var` that averaging over time or frequency does not reduce.
    """

    value: np.ndarray
    var: np.ndarray
    floor: np.ndarray

    @property
    def std(self) -> np.ndarray:
        """The rms complex error, for an error that is Gaussian in log-magnitude and phase."""
        gain, phase = np.minimum(self.var, 20.0)
        rms = abs(self.value) * np.sqrt(np.expm1(2 * gain) - 2 * np.expm1((gain - phase) / 2))
        return np.where(np.isinf(self.var[0]), np.inf, rms)

    def distance(self, truth: np.ndarray) -> np.ndarray:
        """The squared error in units of the error bars: chi-square with 2 degrees of freedom."""
        return (parts(np.log(self.value / truth)) ** 2 / (self.var + 1e-20)).sum(axis=0)

    def at_bins(self, bins: np.ndarray) -> "Gains":
        return Gains(self.value[:, bins], self.var[..., bins], self.floor[..., bins])

    def only(self, valid: np.ndarray) -> "Gains":
        """With a value of 1 and an infinite variance where `valid`, shape (M,), is false."""
        if valid.all():
            return self
        keep = valid[:, None]
        return Gains(
            np.where(keep, self.value, 1),
            np.where(keep, self.var, np.inf),
            np.where(keep, self.floor, np.inf),
        )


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


def band_log_variance(y: np.ndarray, noise_var: np.ndarray) -> np.ndarray:
    """Of a change of log y that all bins share: 1 / sum(SNR), along the last axis."""
    snr = abs(y) ** 2 / (noise_var + 1e-200)
    return 1 / (snr.sum(axis=-1) + 1e-100)
