# SPDX-License-Identifier: GPL-3.0-or-later
"""All that lies between the transmit ports and the receive ports of a simulated array."""

from dataclasses import dataclass

import numpy as np

from arraycal.core.gains import DB_PER_NEPER
from arraycal.description.array import ArrayDescription
from arraycal.description.devices import boards_of
from arraycal.description.radio import traits_of
from arraycal.simulation.flaws import amplitude_below
from arraycal.support import checks

HALF_INTERPOLATOR = 24
_MOST_COUPLED = 1024
_CABLE_M_PER_S, _CABLE_DB_PER_M, _SHORTEST_CABLE_M = 2e8, 0.4, 0.3
_ECHOES, _LATEST_ECHO_S = 3, 1e-7


@dataclass(frozen=True, eq=False)
class Lines:
    """What the L links have beyond a flat h. Both directions share all of it.

    Attributes:
        filters: shape (L, T), with gain 1 at the centre frequency: a cable's delay and any echoes.
        latency: the whole samples of delay that these have in common.
        scatter: a moving scatterer's path, against h, shape (L,).
        doppler: at which that path turns, in radians a second, shape (L,).
    """

    filters: np.ndarray
    latency: int
    scatter: np.ndarray
    doppler: np.ndarray


def random_gains(rng: np.random.Generator, shape: tuple[int, ...], spread_db: float) -> np.ndarray:
    magnitude = rng.standard_normal(shape) * spread_db / DB_PER_NEPER
    return np.exp(magnitude + 2j * np.pi * rng.random(shape))


def interpolator(lag: np.ndarray) -> np.ndarray:
    """A sinc under a Kaiser window: flat within 0.001 dB over 87.5% of the band."""
    inside = np.maximum(1 - (lag / HALF_INTERPOLATOR) ** 2, 0)
    return np.sinc(lag) * np.i0(8.5 * np.sqrt(inside)) / np.i0(8.5) * (inside > 0)


def draw_lines(
    array: ArrayDescription, rng: np.random.Generator
) -> tuple[np.ndarray, Lines | None]:
    """The true h of each link at the centre frequency, and the rest if lines are not flat."""
    wiring = array.wiring
    given = array.simulation
    count = len(array.wiring.links)
    h = random_gains(rng, (count,), given.line_spread_db) * 10 ** (-given.line_loss_db / 20)
    error = np.sqrt(wiring.line_variance / 2) * (rng.standard_normal((count, 2)) @ [1, 1j])
    length_m = rng.uniform(min(_SHORTEST_CABLE_M, given.cable_m), given.cable_m, count)
    h *= 10 ** (-length_m * _CABLE_DB_PER_M / 20)
    if wiring.h is not None:
        h = np.where(np.isnan(wiring.h), h, wiring.h * (1 + error))
    if not given.cable_m and given.multipath_db is None and given.scatterer_db is None:
        return h, None

    # The direct wave; one that is reflected at both ends of the cable; and those of the room.
    direct_s = length_m[:, None] / _CABLE_M_PER_S
    room_s = direct_s + rng.uniform(0, _LATEST_ECHO_S, (count, _ECHOES))
    delay = np.hstack([direct_s, 3 * direct_s, room_s]) * array.sounding.sample_rate
    room = [amplitude_below(given.multipath_db) / np.sqrt(_ECHOES)] * _ECHOES
    size = random_gains(rng, delay.shape, 0) * [
        1,
        amplitude_below(given.return_loss_db) ** 2,
        *room,
    ]
    taps = (
        checks.whole("the longest echo, in samples,", int(delay.max()), 0, 4096)
        + 2 * HALF_INTERPOLATOR
        + 1
    )
    lag = np.arange(taps) - (HALF_INTERPOLATOR + delay)[..., None]
    filters = (size[..., None] * interpolator(lag)).sum(axis=1)
    scatter = random_gains(rng, (count,), 0) * amplitude_below(given.scatterer_db)
    doppler = 2 * np.pi * given.doppler * np.cos(2 * np.pi * rng.random(count))
    return h, Lines(
        filters / filters.sum(axis=1, keepdims=True), HALF_INTERPOLATOR, scatter, doppler
    )


def draw_coupling(
    array: ArrayDescription, rng: np.random.Generator, typical: float
) -> np.ndarray | None:
    """H[rx, tx] that no switch cuts: over the air, through splitters, and own leakage."""
    given, M = array.simulation, array.antennas
    if given.coupling_db is None and given.isolation_db is None and given.leakage_db is None:
        return None
    checks.whole("the number of coupled antennas", M, 2, _MOST_COUPLED)
    upper = np.triu(random_gains(rng, (M, M), 3.0), 1) * amplitude_below(given.coupling_db)
    if array.sounding.access != "switched":
        joined = np.zeros((M, M))
        joined[tuple(array.wiring.directed.T)] = 1
        np.fill_diagonal(joined, 0)
        share_a_splitter = (joined @ joined > 0) & (joined == 0)
        through = np.triu(random_gains(rng, (M, M), 2.0) * share_a_splitter, 1)
        upper += through * amplitude_below(given.isolation_db)
    is_cut_off = traits_of(array.radio).is_half_duplex  # from its antenna, while it sends
    leakage = 0 if given.leakage_db is None or is_cut_off else 10 ** (given.leakage_db / 20)
    return typical * (upper + upper.T + np.diag(leakage * random_gains(rng, (M,), 1.0)))


def draw_crosstalk(array: ArrayDescription, rng: np.random.Generator) -> np.ndarray | None:
    """How each port's signal reaches its board's ports, shape (M, M), with a diagonal of 1."""
    if array.simulation.crosstalk_db is None:
        return None
    M = checks.whole("the number of coupled antennas", array.antennas, 2, _MOST_COUPLED)
    board = boards_of(array)
    mates = (board[:, None] == board) & ~np.eye(M, dtype=bool)
    return np.eye(M) + mates * random_gains(rng, (M, M), 0) * amplitude_below(
        array.simulation.crosstalk_db
    )


def draw_inside(array: ArrayDescription, rng: np.random.Generator) -> np.ndarray | None:
    """What receivers on TX/RX hear of the transmitters of their own board, shape (M, M)."""
    given, M = array.simulation, array.antennas
    if array.radio is None or M > _MOST_COUPLED:
        return None
    board = boards_of(array)
    level = (board[:, None] == board) * amplitude_below(given.mate_leakage_db)
    np.fill_diagonal(level, amplitude_below(given.switch_isolation_db))
    return level * random_gains(rng, (M, M), 1.0)
