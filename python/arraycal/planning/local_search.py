# SPDX-License-Identifier: GPL-3.0-or-later
"""A good wiring for a large array: a shortest-path tree, the best further lines, then exchanges."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from arraycal.planning.problem import Problem, ends_of, is_connected

_MOST_VISITS = 4000
"""The search ends after trying to move so many lines. A time limit would not repeat exactly."""
_MOST_PARTNERS = 256
_NEW_LINES_TRIED = 32
_TRIES_IN_TIME = 12
_REFERENCES_TRIED = 6
_ADD = np.array([1])
_MOVE = np.array([1, -1])
_CROSS = np.array([1, 1, -1, -1])


class Draft:
    """A wiring under construction, which can price many moves at once.

    A move is K pairs of antennas, each with a change: +1 adds its line and -1 removes it. By
    Woodbury's identity its effect needs only a few entries of the inverse and of its square.
    """

    def __init__(self, problem: Problem, joined: np.ndarray, reference: int) -> None:
        self.problem = problem
        self.joined = joined.copy()
        self.reference = reference
        self.refresh()

    def refresh(self) -> None:
        """Clears the rounding errors that moves have left."""
        self._inverse = self.problem.inverses(self.joined, self.reference)
        self._square = self._inverse @ self._inverse

    @property
    def cost(self) -> float:
        return float(np.einsum("smm->", self._inverse))

    @property
    def spare_ports(self) -> np.ndarray:
        return self.problem.ports - self.joined.sum(axis=1)

    def _terms(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        return zip(self.problem.signs, self._inverse, self._square, strict=True)

    def savings_of_adding(self) -> np.ndarray:
        """How much each new line would lower the cost, shape (M, M); 0 where none can go."""
        saving = np.zeros(self.joined.shape)
        for sign, *matrices in self._terms():
            once, twice = (a.diagonal()[:, None] + a.diagonal() + 2 * sign * a for a in matrices)
            saving += twice / (1 / self.problem.weight + once)
        free = self.spare_ports > 0
        return np.triu(saving * (free[:, None] & free & ~self.joined), 1)

    def changes_in_cost(self, pairs: np.ndarray, change: np.ndarray) -> np.ndarray:
        """For N moves, `pairs` (N, K, 2) and `change` (K,). Infinite for one that disconnects."""
        p, q = pairs[..., 0], pairs[..., 1]
        weight = (change * self.problem.weight[p, q])[..., None]
        total = np.zeros(len(pairs))
        for sign, *matrices in self._terms():
            once, twice = (_between(a, p, q, sign) for a in matrices)
            core = np.eye(len(change)) + weight * once
            if sign < 0:
                # This is the ratio of the weighted counts of spanning trees, after and before.
                apart = np.linalg.det(core) < 1e-7
                total[apart] = np.inf
            core[np.isinf(total)] = np.eye(len(change))
            total -= np.einsum("nkk->n", np.linalg.solve(core, weight * twice))
        return total

    def after(self, pairs: np.ndarray, change: np.ndarray) -> np.ndarray:
        joined = self.joined.copy()
        joined[pairs[:, 0], pairs[:, 1]] = joined[pairs[:, 1], pairs[:, 0]] = change > 0
        return joined

    def make(self, pairs: np.ndarray, change: np.ndarray) -> None:
        p, q = pairs.T
        self.joined = self.after(pairs, change)
        for sign, inverse, square in self._terms():
            u, v = inverse[:, p] + sign * inverse[:, q], square[:, p] + sign * square[:, q]
            core = np.diag(1 / (change * self.problem.weight[p, q])) + u[p] + sign * u[q]
            t = u @ np.linalg.inv(core)
            square += np.hstack([t @ (u.T @ u) - v, -t]) @ np.hstack([t, v]).T
            inverse -= t @ u.T


def _between(matrix: np.ndarray, p: np.ndarray, q: np.ndarray, sign: int) -> np.ndarray:
    """b_j' matrix b_k for the lines of each move, where b = e_p + sign * e_q. Shape (N, K, K)."""
    flat = matrix.ravel()
    size = len(matrix)

    def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return flat[rows[:, :, None] * size + columns[:, None]]

    mixed = entries(p, q)
    return entries(p, p) + entries(q, q) + sign * (mixed + mixed.transpose(0, 2, 1))


def search_locally(
    problem: Problem, references: Sequence[int], progress: Callable[[float], None]
) -> tuple[np.ndarray, int]:
    """An adjacency matrix and a reference."""
    remoteness = (1 / problem.weight).sum(axis=1) / np.minimum(problem.ports, problem.lines) ** 0.5
    likely = sorted(references, key=lambda f: remoteness[f])[:_REFERENCES_TRIED]
    trees = (Draft(problem, _tree(problem, f, problem.ports), f) for f in likely)
    drafts = [min(trees, key=lambda draft: draft.cost)]
    if problem.max_slots is not None:
        # A star may have no slot left for any further line, so a sparser tree is tried too.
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
        saving = draft.savings_of_adding()
        best = np.argsort(-saving, axis=None, kind="stable")[:_NEW_LINES_TRIED]
        promising = np.column_stack(np.unravel_index(best, saving.shape))
        for line in rng.permutation(ends_of(draft.joined))[: _MOST_VISITS - visits]:
            if draft.joined[tuple(line)]:
                moves = _exchanges(draft, line, promising, rng)
                improved |= any(_make_best(draft, *move) for move in moves)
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
        # A child must not take the tree's last free port while other antennas still wait.
        leaves_a_port = (spare > 1) | (left == 1) | (spare[parents].sum() > 1)
        children = np.flatnonzero(waiting & leaves_a_port)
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
        saving = draft.savings_of_adding() * ~too_slow
        if not saving.any():
            return
        for _ in range(_TRIES_IN_TIME):
            pair = np.array([np.unravel_index(saving.argmax(), saving.shape)])
            if saving.any() and _fits(draft, pair, _ADD):
                draft.make(pair, _ADD)
                count += 1
                break
            failures += 1
            too_slow[tuple(pair[0])], saving[tuple(pair[0])] = True, 0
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
    joined = draft.after(pairs, change)
    return is_connected(joined) and draft.problem.fits_in_time(joined, draft.reference)
