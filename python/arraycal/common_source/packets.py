# SPDX-License-Identifier: GPL-3.0-or-later
"""From many packets of a source, or a source at many bearings, to one look."""

import numpy as np

from arraycal.common_source import packet_steps
from arraycal.common_source.factor import unknown_noise_split
from arraycal.common_source.packet_fit import PacketFit
from arraycal.core import budget, catalogue
from arraycal.core.budget import ErrorBudget
from arraycal.core.findings import Finding, found
from arraycal.core.observation import Observation


def combine_packets(Y: np.ndarray, h: np.ndarray, noise_var: np.ndarray | None) -> Observation:
    """All three have the shape (M, K, F), or broadcast to it. Y is NaN where it has no value."""
    M, packets, bins = Y.shape
    if packets == 1:
        return _of_one_packet(Y, h, noise_var)

    has_value = ~np.isnan(Y) & (Y != 0).any(axis=2, keepdims=True)
    Z = np.where(has_value, Y, 0) / h
    scale = abs(Z).max() or 1.0
    Z = Z / scale
    weight = has_value * abs(h) ** 2
    is_stated = noise_var is not None
    if noise_var is not None:
        weight = weight / (np.nan_to_num(noise_var) / scale**2 + 1e-12)

    # Fit all, and then again without the values whose gain has stepped.
    fit = PacketFit(Z, weight, is_stated)
    errors, notes = {}, tuple[Finding, ...]()
    if packets >= packet_steps.FEWEST_PACKETS:
        steps = packet_steps.find_steps(*fit.packet_ratios())
        if steps.is_stepped.any():
            fit = PacketFit(Z, weight * ~steps.is_stepped[..., None], is_stated, fit.beta)
            errors[budget.BIAS] = steps.doubt
            notes = (_stepped_note(steps.is_stepped),)
    if not fit.has_source:
        return Observation.empty(M, bins, found(catalogue.NO_SOURCE))

    bearing = _bearing_numbers(h, packets)
    errors[budget.LINES if bearing.any() else budget.WANDER] = fit.shared_error(bearing)
    if M == 2 and not is_stated:
        errors[budget.OWN_NOISE] = unknown_noise_split(np.full(2, fit.source_snr.mean() / 2))
    is_measured = ~np.isnan(Y).all(axis=1) & has_value.any(axis=(0, 1))
    y = np.where(is_measured, fit.beta, np.nan)
    return Observation(
        y,
        fit.noise_var(),
        ErrorBudget.across_band(errors),
        findings=notes,
        residuals=fit.residuals(),
    )


def _of_one_packet(Y: np.ndarray, h: np.ndarray, noise_var: np.ndarray | None) -> Observation:
    y = (Y / h)[:, 0]
    if noise_var is None:
        return Observation(y)
    variance = np.broadcast_to(noise_var / abs(h) ** 2, Y.shape)
    return Observation(y, np.nan_to_num(variance[:, 0]))


def _bearing_numbers(h: np.ndarray, packets: int) -> np.ndarray:
    """Packets that came by the same paths get the same number, shape (K,)."""
    paths = np.broadcast_to(h[..., 0], (len(h), packets))
    return np.unique(paths.T, axis=0, return_inverse=True)[1].ravel()


def _stepped_note(is_stepped: np.ndarray) -> Finding:
    antennas = np.flatnonzero(is_stepped.any(axis=1))
    count = is_stepped.any(axis=0).sum()
    return found(catalogue.STEPPED_PACKETS, antennas, count=count, total=is_stepped.shape[1])
