# SPDX-License-Identifier: GPL-3.0-or-later
"""The kinds of calibration. Each says what it finds in the chain graph, and under what constraint.

To add one, write a class like these and give it a row in `MODES`.
"""

from typing import Protocol

import numpy as np

from arraycal.core import graph
from arraycal.core.wiring import Wiring
from arraycal.errors import ArraycalError
from arraycal.estimation.chain_graph import ChainGraph
from arraycal.estimation.gauge import chain_ends
from arraycal.estimation.models import KnownLinesModel, Model, ReciprocalModel
from arraycal.support import checks


class Mode(Protocol):
    name: str
    summary: str
    """For the command's help."""
    quantities: tuple[str, ...]
    """Which of c, alpha and beta it finds. The first is the one shown and sent by default."""
    uses_h: bool
    """Whether it needs the lines' gains, or only that they are the same both ways."""
    side: str | None
    """If only one side of the array is measured, against external antennas: "rx" or "tx"."""

    def require_solvable(self, wiring: Wiring, reference_known: bool) -> None:
        """Raises ArraycalError, naming the remedies, if no measurement could give this result."""

    def model(self, links: ChainGraph, reference: int, reference_known: bool) -> Model:
        """The likelihood. If `reference_known`, h holds the reference's alpha * beta."""


class Relative:
    name, summary, uses_h = "relative", "finds c = beta/alpha", False
    quantities: tuple[str, ...] = ("c",)
    side: str | None = None

    def require_solvable(self, wiring: Wiring, reference_known: bool) -> None:
        """Any connected wiring will do."""

    def model(self, links: ChainGraph, reference: int, reference_known: bool) -> Model:
        return ReciprocalModel(links, reference)


class Full:
    name, summary, uses_h = "full", "finds alpha and beta", True
    quantities: tuple[str, ...] = ("c", "alpha", "beta")
    side: str | None = None

    def require_solvable(self, wiring: Wiring, reference_known: bool) -> None:
        _require_h(wiring, self.name)
        M = wiring.antennas
        label = graph.components(2 * M, chain_ends(M, wiring.ends).reshape(-1, 2))
        has_own_scale = label[:M] != label[wiring.reference]
        if not reference_known and has_own_scale[wiring.in_array].any():
            raise ArraycalError(
                "full calibration is not determined on this wiring: it has no odd cycle, so "
                "antennas at odd and at even distance from the reference differ by the reference's "
                "unknown alpha * beta, and no residual would show it. Give reference_gains, add a "
                "loopback link [p, p], add a link that closes an odd cycle, or use a star whose "
                "hub is external"
            )

    def model(self, links: ChainGraph, reference: int, reference_known: bool) -> Model:
        return KnownLinesModel(links, reference, reference_known, self.quantities)


class OneWay:
    """A star whose hub is a common source or a probe. Without h, the lines count as equal."""

    uses_h = True

    def __init__(self, side: str, quantity: str, summary: str) -> None:
        self.name, self.summary = side, summary
        self.side: str | None = side
        self.quantities: tuple[str, ...] = (quantity,)

    def require_solvable(self, wiring: Wiring, reference_known: bool) -> None:
        if not (wiring.in_array[wiring.ends].sum(axis=1) == 1).all():
            hub = "source" if self.side == "rx" else "probe"
            raise ArraycalError(
                f"mode {self.name} needs every link to join an antenna of the array to a {hub} "
                f"outside it: write `wiring: star`, and the {hub}'s number in `external`"
            )
        if wiring.h is not None:
            _require_h(wiring, self.name)

    def model(self, links: ChainGraph, reference: int, reference_known: bool) -> Model:
        return KnownLinesModel(links, reference, False, self.quantities, self.side)


RELATIVE, FULL = Relative(), Full()
ONE_WAY = {
    "rx": OneWay("rx", "beta", "finds beta from a common source"),
    "tx": OneWay("tx", "alpha", "finds alpha at a common probe"),
}
MODES: dict[str, Mode] = {"relative": RELATIVE, "full": FULL, **ONE_WAY}


def two_way_mode_named(name: str) -> Mode:
    return MODES[checks.one_of("mode", name, two_way_names())]


def two_way_names() -> list[str]:
    return [name for name, mode in MODES.items() if mode.side is None]


def measured_directions(wiring: Wiring, side: str) -> np.ndarray:
    """Of each link, the direction that passes through that side of the array, shape (L, 2)."""
    return wiring.in_array[wiring.ends if side == "rx" else wiring.ends[:, ::-1]]


def mode_named(name: str) -> Mode:
    return MODES[checks.one_of("mode", name, list(MODES))]


def _require_h(wiring: Wiring, mode: str) -> None:
    if wiring.h is None:
        unknown = "any link"
    elif np.isnan(wiring.h).any():
        lacking = np.isnan(wiring.h).reshape(len(wiring.h), -1).any(axis=1)
        unknown = checks.named("link", wiring.ends[lacking].tolist())
    else:
        return
    raise ArraycalError(
        f"{mode} calibration needs the gain h of every line, and h is not given for {unknown}. "
        'State h, measure it once with `arraycal solve --lines-from`, or use mode "relative"'
    )
