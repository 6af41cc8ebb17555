# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's problem, with the limits of a real rack."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from arraycal.core import graph
from arraycal.core.wiring import Wiring, board_labels
from arraycal.errors import ArraycalError
from arraycal.estimation.modes import mode_named
from arraycal.planning import exhaustive
from arraycal.planning.local_search import search_locally
from arraycal.planning.problem import Problem, ends_of
from arraycal.sounding.settings import ACCESS_KINDS
from arraycal.support import checks, limits
from arraycal.support.threads import one_blas_thread

_MOST_LOSS_DB = 100.0
_WEIGHT_OF_MATES = 1e-4


@one_blas_thread()
def plan(
    antennas: int,
    lines: int,
    max_degree: Any = None,
    reference: int | None = 0,
    *,
    positions_m: Any = None,
    loss_db_per_m: float = 0.0,
    access: str = "sequential",
    max_slots: int | None = None,
    mode: str = "full",
    progress: Callable[[float], None] = lambda share: None,
    boards: Iterable[Iterable[int]] = (),
) -> Wiring:
    """The wiring of at most `lines` lines with the least trace of the CRLB, for equal gains.

    Up to seven antennas it is the best of all; beyond, the best that local search finds. Its h
    holds the cables' loss, and is 1 for a line without loss.

    Args:
        antennas: M.
        lines: the budget, at least M - 1.
        max_degree: the most lines at an antenna: one number, or one for each.
        reference: None to have it chosen.
        positions_m: of the antennas, shape (M,), (M, 2) or (M, 3). Cables run straight.
        loss_db_per_m: of the cable.
        access: a value of `sounding.access`.
        max_slots: the most slots that a sounding with this `access` may take.
        mode: "full" for the bound on alpha and beta, "relative" for that on c with unknown h.
        progress: called with the share of the work that is done.
        boards: the antennas of each radio board. Crosstalk spoils a line between two of one
            board, so there is such a line only where the array would fall apart without it.

    Raises:
        ArraycalError: if no connected wiring keeps to the limits.

    >>> plan(4, 3, reference=2).links
    ((0, 2), (1, 2), (2, 3))
    """
    M = checks.whole("the number of antennas", antennas, 2, limits.PLANNED_ANTENNAS)
    if checks.whole("lines", lines, 0, limits.LINKS) < M - 1:
        raise ArraycalError(
            f"{M} antennas need at least {M - 1} lines to be connected, not {lines}"
        )
    checks.one_of("access", access, ACCESS_KINDS)
    h = line_gains(M, positions_m, loss_db_per_m)
    ports, max_slots = _ports(M, max_degree, access, max_slots)
    signs = (-1, 1) if mode_named(mode).uses_h else (-1,)
    board = board_labels(boards, M)
    are_mates = (board[:, None] == board) & ~np.eye(M, dtype=bool)
    weight = h**2 * np.where(are_mates, _WEIGHT_OF_MATES, 1)
    problem = Problem(min(lines, M * (M - 1) // 2), weight, ports, signs, access, max_slots)

    if reference is not None:
        references = [checks.whole("the reference", reference, 0, M - 1)]
    else:
        references = [0] if np.ptp(weight) == np.ptp(ports) == 0 else list(range(M))
    search = exhaustive.search_all if M <= exhaustive.MOST_ANTENNAS else search_locally
    joined, reference = search(problem, references, progress)
    progress(1.0)
    ends = ends_of(_without_needless(are_mates, joined))
    return Wiring(M, ends, int(reference), h[tuple(ends.T)])


def _without_needless(unwanted: np.ndarray, joined: np.ndarray) -> np.ndarray:
    for p, q in ends_of(unwanted & joined):
        joined[p, q] = joined[q, p] = False
        if graph.components(len(joined), ends_of(joined)).any():
            joined[p, q] = joined[q, p] = True
    return joined


def distances_m(antennas: int, positions_m: Any) -> np.ndarray:
    """Between all pairs, shape (M, M); zeros without positions."""
    if positions_m is None:
        return np.zeros((antennas, antennas))
    places = checks.array("positions_m", positions_m, float)
    if places.shape[:1] != (antennas,) or places.ndim > 2 or not np.all(abs(places) < 1e9):
        raise ArraycalError(
            f"positions_m must hold a finite position for each of {antennas} antennas"
        )
    places = places.reshape(antennas, -1)
    return np.linalg.norm(places[:, None] - places, axis=2)


def line_gains(antennas: int, positions_m: Any, loss_db_per_m: float) -> np.ndarray:
    """|h| of the line that could join each pair, shape (M, M)."""
    if checks.real("loss_db_per_m", loss_db_per_m, 0) and positions_m is None:
        raise ArraycalError("a cable loss per metre needs the antennas' positions")
    loss_db = distances_m(antennas, positions_m) * loss_db_per_m
    return 10 ** (-np.minimum(loss_db, _MOST_LOSS_DB) / 20)


def _ports(
    antennas: int, max_degree: Any, access: str, max_slots: int | None
) -> tuple[np.ndarray, int | None]:
    """The port limits that the time implies too, and the slot limit if it still needs checking."""
    given = antennas if max_degree is None else max_degree
    ports = checks.each("max_degree", given, antennas, "antenna", float)
    if not np.all((ports >= 1) & (ports == np.floor(ports))):
        raise ArraycalError("max_degree must be a whole number, and at least 1")
    ports = np.minimum(ports, antennas - 1).astype(int)
    if ports.sum() < 2 * (antennas - 1):
        raise ArraycalError(
            f"the port limits (max_degree) allow {ports.sum() // 2} lines, and {antennas} antennas "
            f"need {antennas - 1} to be connected"
        )
    if max_slots is None:
        return ports, None
    chain = min(antennas - 1, 2)
    fewest = {"sequential": antennas, "parallel": chain + 1, "switched": 2 * chain, "coded": 2}[
        access
    ]
    most = {"parallel": max_slots - 1, "switched": max_slots // 2}.get(access, antennas)
    ports = np.minimum(ports, most)
    if checks.whole("max_slots", max_slots) < fewest or ports.sum() < 2 * (antennas - 1):
        raise ArraycalError(
            f"the time allows {max_slots} slots, too few for {access} access to {antennas} "
            f"antennas with these ports: it needs at least {max(fewest, max_slots + 1)}"
        )
    return ports, None if access == "sequential" else max_slots
