# SPDX-License-Identifier: GPL-3.0-or-later
"""Chains that differ in delay by more than the sounding's bins can follow."""

import numpy as np

from arraycal.core import catalogue, response, thresholds
from arraycal.core.findings import found
from arraycal.core.measurement import Measurement
from arraycal.description.array import ArrayDescription
from arraycal.estimation.solution import Solution

_SAME_DELAY = 0.15
"""Turns from one bin to the next by which two estimates of a delay may differ."""


def judge_skew(array: ArrayDescription, measurement: Measurement, solution: Solution) -> Solution:
    """With a finding added, and without the antennas whose coefficients would be wrong."""
    if measurement.delay_s is None or measurement.noise_var is None or not solution.valid.any():
        return solution
    if measurement.y.ndim == 1:
        return _with_one_bin(array, measurement, solution)
    if solution.freq_hz is not None and len(solution.freq_hz) > 1:
        return _with_bins(array, measurement, solution)
    return solution


def _with_one_bin(
    array: ArrayDescription, measurement: Measurement, solution: Solution
) -> Solution:
    """One coefficient is right only at the centre frequency, and skew adds up along a path."""
    assert measurement.delay_s is not None and measurement.noise_var is not None
    if np.ptp(measurement.delay_s) == 0:
        return solution
    sounding = array.sounding
    delay = measurement.delay_s * sounding.sample_rate
    # In samples, var(delay) = 6 / (SNR (2 pi bandwidth)^2).
    inverse_snr = measurement.noise_var / (abs(measurement.y) ** 2 + 1e-100)
    delay_var = 6 * inverse_snr / (2 * np.pi * sounding.bandwidth) ** 2
    solved = solution.shares_of(measurement, delay, delay_var, thresholds.CLEAR_DELAY_SNR_DB)

    skew = np.zeros(len(solution.valid))
    to_edge_deg = 360 * sounding.bandwidth / 2
    least_deg = max(array.tracking.tolerance_deg, thresholds.LEAST_SKEW_DEG)
    for samples, variance in solved.values():
        sure = abs(samples[:, 0]) - thresholds.SKEW_SIGMAS * np.sqrt(variance[:, 0])
        is_notable = solution.valid & (sure * to_edge_deg > least_deg)
        skew = np.maximum(skew, abs(samples[:, 0]) * is_notable)
    if not skew.any():
        return solution
    size = {"samples": skew.max(), "degrees": skew.max() * to_edge_deg}
    return solution.noting(found(catalogue.SKEW, np.flatnonzero(skew), **size))


def _with_bins(array: ArrayDescription, measurement: Measurement, solution: Solution) -> Solution:
    """A delay that aliases leaves each bin right, and all frequencies between them wrong."""
    freq_hz, delay_s = measurement.freq_hz, measurement.delay_s
    assert freq_hz is not None and delay_s is not None and solution.freq_hz is not None
    spacing_hz = np.median(np.diff(np.sort(freq_hz)))
    line_delay_s = np.zeros(1)
    if solution.mode.uses_h and array.has_line_responses:
        # From h at two frequencies that are too close together to alias
        step_hz = spacing_hz / 16
        h = np.asarray(array.wiring_at(np.median(freq_hz) + np.array([0, step_hz])).h)
        line_delay_s = -np.angle(h[:, 1] / h[:, 0]) / (2 * np.pi * step_hz)

    worst = np.zeros(len(solution.valid))
    for name, (own_s, _) in solution.shares_of(measurement, delay_s, of_lines=line_delay_s).items():
        turns = own_s[:, 0] * spacing_hz
        # Between echoes the two directions may choose differently, but then the bins disagree.
        apart = turns - response.delay_s(solution.gains[name], solution.freq_hz) * spacing_hz
        worst = np.maximum(worst, abs(turns) * (abs(apart - np.rint(apart)) < _SAME_DELAY))
    aliased = solution.valid & (worst > thresholds.MOST_TURN_PER_BIN)
    if not aliased.any():
        return solution

    most, bins = worst[aliased].max(), len(freq_hz)
    samples = most * array.sounding.sample_rate / spacing_hz
    needed = int(1.2 * bins * most / thresholds.MOST_TURN_PER_BIN)
    size = {"samples": samples, "bins": bins, "needed": needed}
    finding = found(catalogue.TOO_FEW_BINS, np.flatnonzero(aliased), **size)
    return solution.only(solution.valid & ~aliased).noting(finding)
