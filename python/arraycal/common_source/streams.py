# SPDX-License-Identifier: GPL-3.0-or-later
"""The receivers' samples, which may fill most of the memory and so are never copied whole."""

from dataclasses import dataclass, replace

import numpy as np

from arraycal.common_source.lags import aligned


@dataclass(frozen=True, eq=False)
class Streams:
    """The `samples` of each of M receivers, to be divided by its `scale` as they are read."""

    samples: list[np.ndarray]
    scale: np.ndarray

    @property
    def length(self) -> int:
        return len(self.samples[0])

    def start(self, receiver: int, count: int) -> np.ndarray:
        """Its first samples."""
        x, scale = self.samples[receiver][:count], self.scale[receiver]
        return x if scale == 1 else x / scale

    def aligned(self, lags: np.ndarray) -> "Streams":
        return replace(self, samples=aligned(self.samples, lags))
