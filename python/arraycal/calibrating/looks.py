# SPDX-License-Identifier: GPL-3.0-or-later
"""The calibration that one look at a common source gives: a star, solved as any sounding is."""

import functools
from dataclasses import replace

import numpy as np
from scipy import special

from arraycal.calibrating.pipeline import solve_sounding
from arraycal.common_source.look import Look
from arraycal.core import catalogue, thresholds
from arraycal.core.calibration import Calibration, first_antennas, with_parts
from arraycal.core.findings import found
from arraycal.core.gains import Gains
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.diagnosis.screening import Background
from arraycal.estimation.modes import ONE_WAY


def solve_look(
    look: Look, side: str, reference: int, freq_hz: np.ndarray | None, has_frequency_axis: bool
) -> tuple[Calibration, dict[str, np.ndarray]]:
    """With noise alone in its bars, and the other parts of their budget."""
    M = len(look.y)
    (name,) = ONE_WAY[side].quantities
    if look.noise_var is not None and _is_noise(look.y, look.noise_var):
        # Without a source, no receiver can be blamed for not hearing it.
        causes = [each for each in look.muted if each.kind != catalogue.WEAK_RX.name]
        look = Look.failed(M, look.y.shape[1], *causes, found(catalogue.NO_SOURCE))
    if np.isnan(look.y).all():
        unknown = Gains(np.ones(look.y.shape, complex), *np.full((2, 2, *look.y.shape), np.inf))
        nothing = {name: unknown}, reference, np.zeros(M, bool), has_frequency_axis, freq_hz
        return Calibration(*nothing, findings=look.muted, mode=side), {}

    chains = np.arange(M)
    hub = np.full(M, M)
    rx, tx = (chains, hub) if side == "rx" else (hub, chains)
    bins = slice(None) if has_frequency_axis else 0
    measurement = Measurement(
        M + 1,
        rx,
        tx,
        look.y[:, bins],
        None if look.noise_var is None else look.noise_var[:, bins],
        freq_hz,
    )
    solved = solve_sounding(
        _star(M, reference),
        measurement,
        side,
        None,
        None,
        smoothing=True,
        background=Background(explained=look.muted),
    )
    result = first_antennas(solved.calibration, M)
    parts = {part: against(result.reference, own) for part, own in look.parts.items() if own.any()}
    return replace(result, findings=result.findings + look.notes), parts


def with_budget(calibration: Calibration, parts: dict[str, np.ndarray]) -> Calibration:
    return (
        with_parts(calibration, dict.fromkeys(calibration.gains, parts)) if parts else calibration
    )


def against(reference: int, variance: np.ndarray) -> np.ndarray:
    """Of each antenna against the reference, for independent errors along the last axis."""
    return (variance + variance[..., [reference]]) * (np.arange(variance.shape[-1]) != reference)


def _is_noise(y: np.ndarray, noise_var: np.ndarray) -> bool:
    snr = (abs(y) ** 2 / (noise_var + 1e-300))[~np.isnan(y)]
    return bool(special.gammaincc(len(snr), snr.sum()) > thresholds.NOISE_FALSE_ALARM)


@functools.lru_cache(8)
def _star(antennas: int, reference: int) -> Wiring:
    return Wiring.star(antennas + 1, reference, h=1, external=[antennas])
