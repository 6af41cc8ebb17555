# SPDX-License-Identifier: GPL-3.0-or-later
"""The findings about chains and links, in words."""

from collections.abc import Iterable

import numpy as np

from arraycal.core import checks
from arraycal.core.findings import Finding
from arraycal.core.gains import DB_PER_NEPER


def weak_chain(
    antenna: int, receives: bool, deficit_db: float, silent: bool, links: np.ndarray
) -> Finding:
    """`links`, shape (n, 2), are those on which the chain was seen."""
    part, other = ("receiver", "transmitter") if receives else ("transmitter", "receiver")
    state = "is dead: it shows no signal" if silent else f"is {deficit_db:.0f} dB weak"
    message = (
        f"The {part} of antenna {antenna} {state}. Check its gain setting, its port, "
        "and the cable from that port."
    )
    if len(links) == 1:
        message += (
            f" With only link {links[0].tolist()}, this wiring cannot tell that from a fault in "
            f"one direction of the link, or in the {other} at its far end if that has no other."
        )
    return Finding.of("weak_rx" if receives else "weak_tx", [antenna], message)


def low_link(ends: np.ndarray, deficit_db: np.ndarray, one_way: bool, is_only: bool) -> Finding:
    """`deficit_db` is for y[p, q] and y[q, p], and infinite where there is no signal."""
    p, q = ends.tolist()
    worst = deficit_db.max()
    state = "carries no signal" if np.isinf(worst) else f"is {worst:.0f} dB below the other links"
    if one_way:
        rx, tx = (p, q) if deficit_db.argmax() == 0 else (q, p)
        message = (
            f"Link [{p}, {q}] is not reciprocal: from antenna {tx} to antenna {rx} it {state}. "
            "Check it for an isolator, an amplifier or a faulty switch."
        )
        return Finding.of("nonreciprocal_link", (p, q), message)
    message = (
        f"Link [{p}, {q}] {state}. Check its cable, connectors and switches, and that the "
        "description has it right, with its h if it is meant to be lossy."
    )
    if is_only:
        message += " As an antenna's only link, it cannot be told from both its chains failing."
    return Finding.of("broken_link", (p, q), message)


def open_loop(links: np.ndarray, log_error: complex) -> Finding:
    """`links`, shape (n, 2), are in series on the loops that do not close."""
    size = (
        f"{abs(np.degrees(log_error.imag)):.0f} degrees and "
        f"{abs(log_error.real) * DB_PER_NEPER:.1f} dB"
    )
    if len(links) == 1:
        message = f"Link {links[0].tolist()} is not reciprocal, by {size}, and was left out."
    else:
        message = (
            f"One of the links {checks.listed(links.tolist())} is not reciprocal, by {size}. "
            "They lie on the same loops, so this wiring cannot tell which; all were left out."
        )
    message += " Check for an isolator, an amplifier, a faulty switch or interference."
    return Finding.of("nonreciprocal_link", np.unique(links), message)


def not_measured(directions: np.ndarray) -> Finding:
    names = checks.listed(f"y[{p},{q}]" for p, q in directions.tolist())
    message = f"The wiring has links that were not measured: {names} missing or NaN."
    return Finding.of("missing_link", np.unique(directions), message)


def clipping(receivers: Iterable[int]) -> Finding:
    receivers = list(receivers)
    message = (
        f"The samples of {checks.named('antenna', receivers)} show clipping. Lower the receive "
        "gain, the transmit gain or `sounding.amplitude`, or attenuate the lines."
    )
    return Finding.of("clipping", receivers, message)
