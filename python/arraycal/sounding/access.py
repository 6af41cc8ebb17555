# SPDX-License-Identifier: GPL-3.0-or-later
"""Who sends in which slot, and to whom."""

from collections.abc import Iterable
from dataclasses import dataclass

from arraycal.core import graph
from arraycal.core.wiring import Wiring


@dataclass(frozen=True)
class Transmission:
    """Antenna `tx` sends one sequence in `slot`, and `receivers` measure it."""

    slot: int
    tx: int
    receivers: tuple[int, ...]


def assign_slots(wiring: Wiring, access: str) -> list[Transmission]:
    """Transmissions that cover both directions of every link, in which no sender hears another.

    The colourings are greedy in breadth-first order, which is optimal on trees.
    """
    peers: list[list[int]] = [[] for _ in range(wiring.antennas)]
    for rx, tx in wiring.directed.tolist():
        peers[tx].append(rx)
    order = graph.breadth_first(wiring.antennas, wiring.ends, wiring.reference)[0].tolist()
    if access == "switched":
        transmissions = _one_link_at_a_time(order, peers)
    else:
        slots = {"sequential": _one_by_one, "parallel": _unheard_by_one, "coded": _not_neighbours}
        slot = slots[access](order, peers)
        transmissions = [Transmission(slot[tx], tx, tuple(peers[tx])) for tx in order]
    return sorted(transmissions, key=lambda each: (each.slot, each.tx))


def _first_free(taken: Iterable[int]) -> int:
    """The lowest bit that none of the bit sets `taken` has."""
    union = 0
    for bits in taken:
        union |= bits
    return (~union & (union + 1)).bit_length() - 1


def _one_by_one(order: list[int], peers: list[list[int]]) -> list[int]:
    return list(range(len(order)))


def _not_neighbours(order: list[int], peers: list[list[int]]) -> list[int]:
    bit = [0] * len(order)
    for tx in order:
        bit[tx] = 1 << _first_free(bit[rx] for rx in peers[tx])
    return [bits.bit_length() - 1 for bits in bit]


def _unheard_by_one(order: list[int], peers: list[list[int]]) -> list[int]:
    """Each antenna is busy with one sender a slot, be it itself or a neighbour."""
    busy, slot = [0] * len(order), [0] * len(order)
    for tx in order:
        involved = [tx, *peers[tx]]
        slot[tx] = _first_free(busy[m] for m in involved)
        for m in involved:
            busy[m] |= 1 << slot[tx]
    return slot


def _one_link_at_a_time(order: list[int], peers: list[list[int]]) -> list[Transmission]:
    """The two directions of a link take adjacent slots, so switches move every other slot."""
    busy = [0] * len(order)
    done = set()
    transmissions = []
    for p in order:
        for q in (q for q in peers[p] if q not in done):
            turn = _first_free((busy[p], busy[q]))
            busy[p] |= 1 << turn
            busy[q] |= 1 << turn
            transmissions.append(Transmission(2 * turn, p, (q,)))
            if p != q:
                transmissions.append(Transmission(2 * turn + 1, q, (p,)))
        done.add(p)
    used = {slot: k for k, slot in enumerate(sorted({each.slot for each in transmissions}))}
    return [Transmission(used[each.slot], each.tx, each.receivers) for each in transmissions]
