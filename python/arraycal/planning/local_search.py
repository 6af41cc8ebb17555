# SPDX-License-Identifier: GPL-3.0-or-later
"""A good wiring for a large array: a shortest-path tree, the best further lines, then exchanges."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from arraycal.core import graph
from arraycal.planning.draft import Draft
from arraycal.planning.problem import Problem, ends_of

_MOST_VISITS = 4000
"""Lines whose exchanges are priced, in all. A count, not a time, so that plans repeat exactly."""
_MOST_PARTNERS = 256
_NEW_LINES_TRIED = 32
_TRIES_IN_TIME = 12
_REFERENCES_TRIED = 6
_ADD = np.array([1])
_MOVE = np.array([1, -1])
_CROSS = np.array([1, 1, -1, -1])


def search_locally(
    problem: Problem, references: Sequence[int], progress: Callable[[float], None]
) -> tuple[np.ndarray, int]:
    """An adjacency matrix and a reference."""
    remoteness = (1 / problem.weight).sum(axis=1) / np.minimum(problem.ports, problem.lines) ** 0.5
    likely = sorted(references, key=lambda f: remoteness[f])[:_REFERENCES_TRIED]
    trees = (Draft(problem, _tree(problem, f, problem.ports), f) for f in likely)
    drafts = [min(trees, key=lambda draft: draft.cost)]
    if problem.max_slots is not None:  # a line added to a star may always cost a slot too many
        f = drafts[0].reference
        few_ports = np.minimum(problem.ports, 4)
        if few_ports.sum() >= 2 * (problem.antennas - 1):
            drafts.append(Draft(problem, _tree(problem, f, few_ports), f))
    for done, draft in enumerate(drafts):
        _fill(draft, lambda share, done=done: progress(0.2 * (done + share) / len(drafts)))  # type: ignore[misc]
    draft = min(drafts, key=lambda draft: draft.cost)

    rng = np.random.default_rng(0)
    visits = 0
    improved = True
    while improved and visits < _MOST_VISITS:
        improved = False
        draft.refresh()
        gain = draft.gains_of_adding()
        best = np.argsort(-gain, axis=None, kind="stable")[:_NEW_LINES_TRIED]
        promising = np.column_stack(np.unravel_index(best, gain.shape))
        for line in rng.permutation(ends_of(draft.joined))[: _MOST_VISITS - visits]:
            if draft.joined[tuple(line)]:
                improved |= any(
                    _make_best(draft, *move) for move in _exchanges(draft, line, promising, rng)
                )
            visits += 1
            progress(0.2 + 0.8 * visits / _MOST_VISITS)
        _fill(draft, lambda share: None)
    return draft.joined, draft.reference


def _tree(problem: Problem, reference: int, ports: np.ndarray) -> np.ndarray:
    """Dijkstra's tree, but an antenna whose ports are taken can be a parent no more."""
    M = problem.antennas
    joined = np.zeros((M, M), bool)
    spare = ports.copy()
    distance = np.full(M, np.inf)
    distance[reference] = 0
    # Of equally near antennas, the one with more ports goes first.
    resistance = 1 / problem.weight - 1e-9 * ports / M
    for left in range(M - 1, 0, -1):
        parents = np.flatnonzero(np.isfinite(distance) & (spare > 0))
        waiting = np.isinf(distance)
        children = np.flatnonzero(
            waiting & ((spare > 1) | (left == 1) | (spare[parents].sum() > 1))
        )
        through = distance[parents, None] + resistance[np.ix_(parents, children)]
        i, k = np.unravel_index(through.argmin(), through.shape)
        parent, child = parents[i], children[k]
        joined[parent, child] = joined[child, parent] = True
        spare[[parent, child]] -= 1
        distance[child] = through[i, k]
    return joined


def _fill(draft: Draft, progress: Callable[[float], None]) -> None:
    """Adds the most useful line until the budget, the ports or the time are spent."""
    problem = draft.problem
    too_slow = np.zeros(draft.joined.shape, bool)
    count = draft.joined.sum() // 2
    failures = 0
    while count < problem.lines and failures < _MOST_VISITS:
        gain = draft.gains_of_adding() * ~too_slow
        if not gain.any():
            return
        for _ in range(_TRIES_IN_TIME):
            pair = np.array([np.unravel_index(gain.argmax(), gain.shape)])
            if gain.any() and _fits(draft, pair, _ADD):
                draft.make(pair, _ADD)
                count += 1
                break
            failures += 1
            too_slow[tuple(pair[0])], gain[tuple(pair[0])] = True, 0
        progress(count / problem.lines)


def _exchanges(
    draft: Draft, line: np.ndarray, promising: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Moves that put `line` elsewhere, and then moves that cross it with another."""
    spare = draft.spare_ports
    spare[line] += 1
    free = rng.permutation(np.flatnonzero(spare > 0))[:_MOST_PARTNERS]
    new = np.concatenate([promising, *(np.column_stack([free, free * 0 + m]) for m in line)])
    new = new[(spare[new] > 0).all(axis=1) & _is_open(draft, new)]
    yield np.stack([new, np.broadcast_to(line, new.shape)], axis=1), _MOVE

    others = rng.permutation(ends_of(draft.joined))[:_MOST_PARTNERS]
    others = np.concatenate([others, others[:, ::-1]])
    own = np.broadcast_to(line, others.shape)
    first, second = (np.column_stack([own[:, k], others[:, k]]) for k in range(2))
    usable = _is_open(draft, first) & _is_open(draft, second)
    yield np.stack([first, second, own, others], axis=1)[usable], _CROSS


def _is_open(draft: Draft, pairs: np.ndarray) -> np.ndarray:
    return (pairs[:, 0] != pairs[:, 1]) & ~draft.joined[pairs[:, 0], pairs[:, 1]]


def _make_best(draft: Draft, moves: np.ndarray, change: np.ndarray) -> bool:
    if len(moves) == 0:
        return False
    effect = draft.changes_in_cost(moves, change)
    for k in np.argsort(effect, kind="stable")[:3]:
        if effect[k] < -1e-7 * draft.cost and _fits(draft, moves[k], change):
            draft.make(moves[k], change)
            return True
    return False


def _fits(draft: Draft, pairs: np.ndarray, change: np.ndarray) -> bool:
    if change.min() > 0 and draft.problem.max_slots is None:
        return True
    ends = ends_of(draft.after(pairs, change))
    connected = not graph.components(draft.problem.antennas, ends).any()
    return connected and draft.problem.fits_in_time(ends, draft.reference)
