# SPDX-License-Identifier: GPL-3.0-or-later
"""Gains as functions of frequency: their delay, and their values between the measured bins."""

import numpy as np

from arraycal.core import between, budget
from arraycal.core.delays import fit_delays
from arraycal.core.gains import Gains, complex_log
from arraycal.errors import ArraycalError
from arraycal.support.threads import one_blas_thread

_SAME_FREQUENCY = 1e-3
"""Of the narrowest interval."""


def delay_s(gains: Gains, freq_hz: np.ndarray) -> np.ndarray:
    """The delay that fits best, shape (M,), whether or not it explains the phases."""
    return fit_delays(gains, freq_hz).best_s


def delay_response(tau_s: np.ndarray, offset_hz: np.ndarray) -> np.ndarray:
    """exp(-2j pi f tau), shape (M, F)."""
    return np.exp(-2j * np.pi * np.outer(tau_s, offset_hz))


def fitted_delay(gains: Gains, freq_hz: np.ndarray) -> np.ndarray:
    """The response of each antenna's delay alone, shape (M, F): 1 at the lowest frequency."""
    return delay_response(fit_delays(gains, freq_hz).slope_s, freq_hz - freq_hz.min())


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


def interpolate(
    gains: Gains, freq_hz: np.ndarray | None, wanted_hz: np.ndarray, widen: bool = False
) -> Gains:
    """Gains at `wanted_hz`: cubic between bins with the delay taken out.

    They have the bars of the nearest bin, and with `widen`, the error of interpolating too.
    """
    if freq_hz is None or len(freq_hz) == 1:
        return gains.at_bins(np.zeros(len(wanted_hz), int))
    order = np.argsort(freq_hz)
    known = freq_hz[order]
    low, high = band_hz(freq_hz)
    outside = wanted_hz[~((wanted_hz >= low - 1e-3) & (wanted_hz <= high + 1e-3))]
    if len(outside):
        raise ArraycalError(
            f"{outside[0]:.10g} Hz is outside the measured band, {low:.10g} to {high:.10g} Hz"
        )
    fit = fit_delays(gains, freq_hz)
    flat = complex_log(gains.value[:, order] / delay_response(fit.slope_s, known - low))
    curves = flat.real + 1j * np.unwrap(flat.imag)
    value = np.exp(between.values_between(curves, known - low, wanted_hz - low))
    value *= delay_response(fit.slope_s, wanted_hz - low)
    nearest = order[np.searchsorted((known[1:] + known[:-1]) / 2, wanted_hz)]
    found = Gains(value, gains.at_bins(nearest).budget)
    is_between = abs(wanted_hz - freq_hz[nearest]) > _SAME_FREQUENCY * np.diff(known).min()
    if not (widen and is_between.any()):
        return found

    intervals, place = np.unique(between.interval_of(known, wanted_hz), return_inverse=True)
    variance = gains.at_bins(order).var
    error = between.error_between(curves, variance, fit.has_slope, known - low, intervals)
    error = error[..., place] * (is_between & np.isfinite(found.var))
    return found.adding({budget.INTERPOLATION: error}) if error.any() else found


def with_gaps(gains: Gains, known: np.ndarray, bins: int, freq_hz: np.ndarray | None) -> Gains:
    """`gains` at the bins `known`, laid out on all. The others are interpolated, without a bar."""
    value = np.ones((len(gains.value), bins), complex)
    if freq_hz is not None:
        inside = freq_hz.clip(freq_hz[known].min(), freq_hz[known].max())
        value = interpolate(gains, freq_hz[known], inside).value
        if len(known) > 1:
            value *= delay_response(fit_delays(gains, freq_hz[known]).slope_s, freq_hz - inside)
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
