# SPDX-License-Identifier: GPL-3.0-or-later
"""The planning problem and its objective.

With unit gains, the Fisher matrix of (alpha, beta) splits into the wiring's Laplacian, for their
ratio, and its signless Laplacian, for their product, each without the reference's row and column.
The trace of the CRLB is the sum of the traces of the two inverses.
"""

from dataclasses import dataclass

import numpy as np

from arraycal.core import graph
from arraycal.core.wiring import Wiring
from arraycal.sounding.access import assign_slots


@dataclass(frozen=True, eq=False)
class Problem:
    """What a wiring may be, and what it costs.

    Attributes:
        weight: |h|^2 of the line that could join each pair, at most 1, shape (M, M).
        ports: the most lines at each antenna, shape (M,).
        signs: of the matrices in the objective: -1 for the Laplacian, +1 for the signless one.
        max_slots: the most that a sounding with `access` may take; None if `ports` ensures it.
    """

    lines: int
    weight: np.ndarray
    ports: np.ndarray
    signs: tuple[int, ...]
    access: str
    max_slots: int | None

    @property
    def antennas(self) -> int:
        return len(self.ports)

    def fits_in_time(self, joined: np.ndarray, reference: int) -> bool:
        if self.max_slots is None:
            return True
        wiring = Wiring(self.antennas, ends_of(joined), reference)
        return assign_slots(wiring, self.access)[-1].slot < self.max_slots

    def inverses(self, joined: np.ndarray, reference: int) -> np.ndarray:
        """For adjacency matrices (..., M, M): shape (signs, ..., M, M), zero at the reference."""
        lines = joined * self.weight
        degree = lines.sum(axis=-1)[..., None] * np.eye(self.antennas)
        fisher = np.stack([degree + sign * lines for sign in self.signs])
        fisher[..., reference, :] = fisher[..., :, reference] = 0
        fisher[..., reference, reference] = 1
        inverse = np.linalg.inv(fisher)
        inverse[..., reference, reference] = 0
        return inverse

    def cost(self, joined: np.ndarray, reference: int) -> np.ndarray:
        return np.einsum("s...mm->...", self.inverses(joined, reference))


def ends_of(joined: np.ndarray) -> np.ndarray:
    return np.argwhere(np.triu(joined))


def is_connected(joined: np.ndarray) -> bool:
    return not graph.components(len(joined), ends_of(joined)).any()
