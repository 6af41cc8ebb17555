# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's problem, with the limits of a real rack."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from arraycal.core.wiring import Wiring, board_labels
from arraycal.errors import ArraycalError
from arraycal.estimation.modes import mode_named
from arraycal.planning.local_search import search_locally
from arraycal.planning.problem import Problem, ends_of, is_connected
from arraycal.sounding.settings import ACCESS_KINDS
from arraycal.support import checks, limits
from arraycal.support.threads import one_blas_thread

MOST_SEARCHED_WHOLLY = 7
_WIRINGS_AT_ONCE = 20_000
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
    search = _search_all if M <= MOST_SEARCHED_WHOLLY else search_locally
    joined, reference = search(problem, references, progress)
    progress(1.0)
    for p, q in ends_of(are_mates & joined):  # Such a line stays only if the array needs it.
        joined[p, q] = joined[q, p] = False
        joined[p, q] = joined[q, p] = not is_connected(joined)
    ends = ends_of(joined)
    return Wiring(M, ends, int(reference), h[tuple(ends.T)])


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
    """The most lines at each antenna that ports and time allow, and any slot limit that remains."""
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
    needs = {"sequential": antennas, "parallel": chain + 1, "switched": 2 * chain, "coded": 2}
    fewest = needs[access]
    most = {"parallel": max_slots - 1, "switched": max_slots // 2}.get(access, antennas)
    ports = np.minimum(ports, most)
    if checks.whole("max_slots", max_slots) < fewest or ports.sum() < 2 * (antennas - 1):
        raise ArraycalError(
            f"the time allows {max_slots} slots, too few for {access} access to {antennas} "
            f"antennas with these ports: it needs at least {max(fewest, max_slots + 1)}"
        )
    return ports, None if access == "sequential" else max_slots


def _search_all(
    problem: Problem, references: Sequence[int], progress: Callable[[float], None]
) -> tuple[np.ndarray, int]:
    """The best adjacency matrix and reference. A wiring is a bit set over the antennas' pairs."""
    pairs = np.array(list(itertools.combinations(range(problem.antennas), 2)))
    wirings = _candidates(problem, pairs)
    costs = []
    for first in range(0, len(wirings), _WIRINGS_AT_ONCE):
        joined = _adjacency(wirings[first : first + _WIRINGS_AT_ONCE], pairs)
        costs.append(np.stack([problem.cost(joined, f) for f in references], axis=1))
        progress(first / len(wirings))
    for best in np.argsort(np.concatenate(costs).ravel(), kind="stable"):
        wiring, k = divmod(best, len(references))
        joined = _adjacency(wirings[wiring : wiring + 1], pairs)[0]
        if problem.fits_in_time(joined, references[k]):
            return joined, references[k]
    raise AssertionError("a tree within the port limits always fits")


def _candidates(problem: Problem, pairs: np.ndarray) -> np.ndarray:
    """The connected wirings within the budget and the ports, less some that cannot be best."""
    M = problem.antennas
    bit = 1 << np.arange(len(pairs), dtype=np.int32)
    ones = np.zeros(1, np.uint8)  # ones[n] will be the number of bits that are set in n.
    for _ in pairs:
        ones = np.concatenate([ones, ones + 1])
    wirings = np.flatnonzero((ones >= M - 1) & (ones <= problem.lines)).astype(np.int32)
    touching = [bit[(pairs == m).any(axis=1)].sum() for m in range(M)]
    spare = [problem.ports[m] - ones[wirings & touching[m]].astype("i1") for m in range(M)]
    keep = np.min(spare, axis=0) >= 0
    if problem.max_slots is None:  # A wiring with room for another line cannot be the best.
        for (p, q), own in zip(pairs, bit, strict=True):
            could_add = (wirings & own == 0) & (spare[p] > 0) & (spare[q] > 0)
            keep &= ~could_add | (ones[wirings] == problem.lines)
    wirings = wirings[keep]

    def crossing(colours: int) -> set[int]:
        """For each way to colour the antennas, the pairs of unlike colour."""
        ways = np.array(list(itertools.product(range(colours), repeat=M)))
        return set(((ways[:, pairs[:, 0]] != ways[:, pairs[:, 1]]) @ bit).tolist())

    for cut in crossing(2) - {0}:
        wirings = wirings[wirings & cut != 0]
    if problem.access == "coded" and problem.max_slots in (2, 3):
        colourable = np.zeros(len(wirings), bool)
        for allowed in crossing(problem.max_slots):
            colourable |= wirings & ~allowed == 0
        wirings = wirings[colourable]
    return wirings


def _adjacency(wirings: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    joined = np.zeros((len(wirings), *[pairs.max() + 1] * 2), bool)
    joined[:, pairs[:, 0], pairs[:, 1]] = wirings[:, None] >> np.arange(len(pairs)) & 1
    return joined | joined.transpose(0, 2, 1)
