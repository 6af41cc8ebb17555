# SPDX-License-Identifier: GPL-3.0-or-later
"""Gains as functions of frequency: their delay, and their values between the measured bins."""

import numpy as np
from scipy import fft

from arraycal.core.gains import Gains, complex_log
from arraycal.errors import ArraycalError
from arraycal.support.threads import one_blas_thread


@one_blas_thread()
def delay_s(gains: Gains, freq_hz: np.ndarray) -> np.ndarray:
    """The tau, shape (M,), for which value ~ exp(-2j pi f tau).

    It is unambiguous up to half the inverse of the bin spacing.
    """
    variance = gains.var[1]
    # The offset keeps one very good bin from outvoting the ripple in the others.
    weight = np.where(np.isnan(variance), 1.0, 1 / (variance + 1e-2) + 1e-9)
    phasors = weight * gains.value / abs(gains.value)

    offset = freq_hz - freq_hz.min()
    step = max(np.median(np.diff(np.sort(offset))), offset.max() / (16 * len(offset)))
    place = np.rint(offset / step).astype(int)
    grid = np.zeros((len(phasors), fft.next_fast_len(4 * (place.max() + 1))), np.complex64)
    grid[:, place] = phasors
    tau = fft.fftfreq(grid.shape[1], step)[abs(fft.ifft(grid)).argmax(axis=1)]

    omega = 2 * np.pi * (freq_hz - (weight @ freq_hz / weight.sum(axis=1))[:, None])
    level = phasors * np.exp(1j * omega * tau[:, None])
    phase = np.angle(level * level.sum(axis=1, keepdims=True).conj())
    return tau - (weight * omega * phase).sum(axis=1) / (weight * omega**2).sum(axis=1)


def delay_response(tau_s: np.ndarray, offset_hz: np.ndarray) -> np.ndarray:
    """exp(-2j pi f tau), shape (M, F)."""
    return np.exp(-2j * np.pi * np.outer(tau_s, offset_hz))


def fitted_delay(gains: Gains, freq_hz: np.ndarray) -> np.ndarray:
    """The response of each antenna's delay alone, shape (M, F): 1 at the lowest frequency."""
    return delay_response(delay_s(gains, freq_hz), freq_hz - freq_hz.min())


def band_hz(freq_hz: np.ndarray) -> tuple[float, float]:
    """The measured band, which reaches half a bin beyond the outermost frequencies."""
    known = np.sort(freq_hz)
    return 1.5 * known[0] - known[1] / 2, 1.5 * known[-1] - known[-2] / 2


@one_blas_thread()
def fir_filters(
    response: np.ndarray, cycles: np.ndarray, taps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Filters, shape (M, taps), with `response` at `cycles` per sample and taps // 2 of delay.

    Also the relative rms error of each, shape (M,).
    """
    shapes = np.exp(-2j * np.pi * np.outer(cycles, np.arange(taps) - taps // 2))
    # The ridge keeps the gain bounded outside the band, where nothing was measured.
    normal = shapes.conj().T @ shapes + 1e-5 * len(cycles) * np.eye(taps)
    filters = np.linalg.solve(normal, shapes.conj().T @ response.T).T
    miss, size = np.linalg.norm([filters @ shapes.T - response, response], axis=2)
    return filters, miss / (size + 1e-100)


def interpolate(gains: Gains, freq_hz: np.ndarray | None, wanted_hz: np.ndarray) -> Gains:
    """Gains at `wanted_hz`: cubic between bins with the delay taken out, and held at the edges."""
    if freq_hz is None or len(freq_hz) == 1:
        return gains.at_bins(np.zeros(len(wanted_hz), int))
    from scipy.interpolate import CubicSpline

    order = np.argsort(freq_hz)
    known = freq_hz[order]
    low, high = band_hz(freq_hz)
    outside = wanted_hz[~((wanted_hz >= low - 1e-3) & (wanted_hz <= high + 1e-3))]
    if len(outside):
        raise ArraycalError(
            f"{outside[0]:.10g} Hz is outside the measured band, {low:.10g} to {high:.10g} Hz"
        )
    tau = delay_s(gains, freq_hz)
    flat = complex_log(gains.value[:, order] / delay_response(tau, known - low))
    curve = CubicSpline(known - low, flat.real + 1j * np.unwrap(flat.imag), axis=1)
    value = np.exp(curve(wanted_hz - low)) * delay_response(tau, wanted_hz - low)
    nearest = order[np.searchsorted((known[1:] + known[:-1]) / 2, wanted_hz)]
    return Gains(value, gains.at_bins(nearest).budget)


def with_gaps(gains: Gains, known: np.ndarray, bins: int, freq_hz: np.ndarray | None) -> Gains:
    """`gains` at the bins `known`, laid out on all. The others are interpolated, without a bar."""
    value = np.ones((len(gains.value), bins), complex)
    if freq_hz is not None:
        inside = freq_hz.clip(freq_hz[known].min(), freq_hz[known].max())
        value = interpolate(gains, freq_hz[known], inside).value
        if len(known) > 1:
            value *= delay_response(delay_s(gains, freq_hz[known]), freq_hz - inside)
    value[:, known] = gains.value
    is_known = np.isin(np.arange(bins), known)
    laid_out = gains.at_bins((np.cumsum(is_known) - 1).clip(0))
    return Gains(value, laid_out.budget.where(is_known))


def with_own_gaps_filled(gains: Gains, freq_hz: np.ndarray | None) -> Gains:
    """Interpolates each antenna at the bins where it alone has no error bar."""
    is_gap = np.isinf(gains.var[1])
    antennas = np.flatnonzero(is_gap.any(axis=1) & ~is_gap.all(axis=1))
    if len(antennas) == 0:
        return gains
    value = gains.value.copy()
    for m in antennas.tolist():
        own = Gains.of(value[[m]], gains.var[:, [m]])
        known = np.flatnonzero(~is_gap[m])
        value[m] = with_gaps(own.at_bins(known), known, is_gap.shape[1], freq_hz).value[0]
    return Gains(value, gains.budget)
