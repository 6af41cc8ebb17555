# SPDX-License-Identifier: GPL-3.0-or-later
"""What a solver leaves unexplained."""

from dataclasses import dataclass

import numpy as np

from arraycal.core.gains import parts

LINK, ANTENNA, TIME, FREQUENCY = "link", "antenna", "time", "frequency"


@dataclass(frozen=True, eq=False)
class Residuals:
    """In any shape S that suits the solver.

    Attributes:
        value: the log of each measured value over the fitted one, to first order.
        variance: of its real and its imaginary part, as the solver took them to be, (2, *S).
        redundancy: the share of that error which shows in the residual: 0 where nothing checks it.
        axes: what each axis of S counts, such as LINK or FREQUENCY; None for none of those.
    """

    value: np.ndarray
    variance: np.ndarray
    redundancy: np.ndarray
    axes: tuple[str | None, ...]

    @property
    def whitened(self) -> np.ndarray:
        """Shape (2, *S). If the model holds, the mean square of each is its redundancy."""
        return parts(self.value) / np.sqrt(self.variance)
