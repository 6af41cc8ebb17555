# SPDX-License-Identifier: GPL-3.0-or-later
"""The mean and the scatter of successive values, with a limited memory."""

import numpy as np
from scipy import special

from arraycal.core import thresholds
from arraycal.core.gains import CHI2_95

MEMORY = 100


class Running:
    """For each element of an array.

    Attributes:
        count: how many values have gone in, up to `memory`.
    """

    def __init__(self, shape: tuple[int, ...], memory: int = MEMORY) -> None:
        self._memory = memory
        self.count, self.mean, self._square = np.zeros((3, *shape))

    def add(self, values: np.ndarray, where: np.ndarray) -> None:
        self.count = np.minimum(self.count + where, self._memory)
        share = where / np.maximum(self.count, 1)
        change = np.where(where, values - self.mean, 0)
        self.mean = self.mean + share * change
        self._square = (1 - share) * (self._square + share * change**2)

    def forget(self, where: np.ndarray) -> None:
        self.count = np.where(where, 0, self.count)

    @property
    def dof(self) -> np.ndarray:
        return np.maximum(self.count - 1, 0)

    @property
    def variance(self) -> np.ndarray:
        """Of one value; 0 until there are two."""
        return self._square * self.count / np.maximum(self.dof, 1)


def exceeds(ratio: np.ndarray | float, dof: np.ndarray | float) -> np.ndarray:
    """Whether a variance estimated from `dof` values is significantly above what was expected."""
    dof = np.maximum(dof, 1e-3)
    return special.chdtrc(dof, ratio * dof) < thresholds.LEARNING_FALSE_ALARM


def falls_short(ratio: np.ndarray | float, dof: np.ndarray | float) -> np.ndarray:
    """The same for below."""
    return (special.chdtr(np.maximum(dof, 1), ratio * dof) < thresholds.LEARNING_FALSE_ALARM) & (
        np.asarray(dof) >= 1
    )


def student_widening(dof: np.ndarray | float) -> np.ndarray:
    """On a variance that was estimated from `dof` real values, so that 95% regions cover 95%."""
    dof = np.maximum(dof, 1)
    return dof * np.expm1(CHI2_95 / dof) / CHI2_95
