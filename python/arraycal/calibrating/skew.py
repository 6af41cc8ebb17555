# SPDX-License-Identifier: GPL-3.0-or-later
"""Chains that differ in delay by more than the sounding's bins can follow."""

from dataclasses import replace

import numpy as np

from arraycal.core import catalogue, thresholds
from arraycal.core.calibration import Calibration
from arraycal.core.findings import found
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.description.array import ArrayDescription
from arraycal.estimation.chain_graph import ChainGraph
from arraycal.estimation.modes import MODES
from arraycal.estimation.spanning_tree import tree_estimates
from arraycal.support.memo import remembered


def judge_skew(
    array: ArrayDescription, measurement: Measurement, calibration: Calibration
) -> Calibration:
    """With a finding added, and without the antennas whose coefficients would be wrong."""
    if measurement.delay_s is None or measurement.noise_var is None or not calibration.valid.any():
        return calibration
    if measurement.y.ndim == 1:
        return _with_one_bin(array, measurement, calibration)
    if measurement.freq_hz is not None and len(measurement.freq_hz) > 1:
        return _with_bins(array, measurement, calibration)
    return calibration


def with_stream_delays(
    array: ArrayDescription, measurement: Measurement, calibration: Calibration
) -> Calibration:
    """With the whole samples by which the demultiplexer had to shift its windows."""
    if measurement.late_s is None or not measurement.late_s.any() or not calibration.valid.any():
        return calibration
    rate, cycles = array.sounding.sample_rate, 1e-9  # so low that no delay wraps
    turned = np.exp(-2j * np.pi * cycles * np.rint(measurement.late_s * rate))
    links = ChainGraph.of(
        _with_unit_lines(array.wiring), measurement.refilled(turned, np.ones(len(turned)))
    )
    logs = tree_estimates(
        links.without(~calibration.link_used), calibration.reference, MODES[calibration.mode]
    )
    late = {
        name: np.rint(-log[:, 0].imag / (2 * np.pi * cycles)) * calibration.valid
        for name, (log, _) in logs.items()
    }
    if not (most := abs(np.array(list(late.values()))).max(axis=0)).any():
        return calibration
    finding = found(catalogue.STREAM_OFFSETS, np.flatnonzero(most), samples=int(most.max()))
    delays = {name: np.stack([samples / rate, 0 * samples]) for name, samples in late.items()}
    return replace(calibration, delays=delays, findings=(*calibration.findings, finding))


@remembered
def _with_unit_lines(wiring: Wiring) -> Wiring:
    return wiring.replace(h=1)


def _with_one_bin(
    array: ArrayDescription, measurement: Measurement, calibration: Calibration
) -> Calibration:
    """One coefficient is right only at the centre frequency, and skew adds up along a path."""
    assert measurement.delay_s is not None and measurement.noise_var is not None
    if np.ptp(measurement.delay_s) == 0:
        return calibration
    sounding = array.sounding
    mode = MODES[calibration.mode]
    clear = calibration.link_used & (calibration.link_snr_db > thresholds.CLEAR_DELAY_SNR_DB)
    # y a little above the centre, where no delay has wrapped. A delay's variance in samples^2 is
    # 6 / (SNR (2 pi bandwidth)^2).
    cycles = 1e-4
    delay = measurement.delay_s * sounding.sample_rate
    inverse_snr = measurement.noise_var / (abs(measurement.y) ** 2 + 1e-100)
    delay_var = 6 * inverse_snr / (2 * np.pi * sounding.bandwidth) ** 2
    nearby = measurement.refilled(np.exp(-2j * np.pi * cycles * delay), delay_var)
    links = ChainGraph.of(_with_unit_lines(array.wiring), nearby, least_variance=0).without(~clear)
    skew = np.zeros(calibration.antennas)
    to_edge_deg = 360 * sounding.bandwidth / 2
    for log, variance in tree_estimates(links, calibration.reference, mode).values():
        samples = abs(log[:, 0].imag) / (2 * np.pi * cycles)
        sure = samples - thresholds.SKEW_SIGMAS * np.sqrt(variance[:, 0])
        is_notable = sure * to_edge_deg > max(
            array.tracking.tolerance_deg, thresholds.LEAST_SKEW_DEG
        )
        skew = np.maximum(skew, samples * is_notable * calibration.valid)
    if not skew.any():
        return calibration
    finding = found(
        catalogue.SKEW, np.flatnonzero(skew), samples=skew.max(), degrees=skew.max() * to_edge_deg
    )
    return replace(calibration, findings=(*calibration.findings, finding))


def _with_bins(
    array: ArrayDescription, measurement: Measurement, calibration: Calibration
) -> Calibration:
    """A delay that aliases leaves each bin right, and all frequencies between them wrong."""
    assert measurement.freq_hz is not None and measurement.delay_s is not None
    spacing_hz = np.median(np.diff(np.sort(measurement.freq_hz)))
    mode = MODES[calibration.mode]
    # The rows' own delays give y at two frequencies too close together to alias.
    step_hz = np.array([0, spacing_hz / 16])
    wiring = (
        array.wiring_at(np.median(measurement.freq_hz) + step_hz) if mode.uses_h else array.wiring
    )
    y = np.exp(-2j * np.pi * np.outer(measurement.delay_s, step_hz))
    links = ChainGraph.of(wiring, measurement.refilled(y, np.ones(y.shape)))
    if links.h is not None and mode.uses_h:
        links = replace(links, h=links.h / links.h[:, :1])
    logs = tree_estimates(links.without(~calibration.link_used), calibration.reference, mode)

    worst = np.zeros(calibration.antennas)
    for name, (log, _) in logs.items():
        turns = -log[:, 1].imag / (2 * np.pi) * spacing_hz / step_hz[1]
        # Between echoes the two directions may choose differently, but then the bins disagree.
        apart = turns - calibration.delay_s(name) * spacing_hz
        worst = np.maximum(worst, abs(turns) * (abs(apart - np.rint(apart)) < 0.15))
    aliased = calibration.valid & (worst > thresholds.MOST_TURN_PER_BIN)
    if not aliased.any():
        return calibration

    antennas = np.flatnonzero(aliased)
    most = worst[aliased].max()
    bins = len(measurement.freq_hz)
    samples = most * array.sounding.sample_rate / spacing_hz
    needed = int(1.2 * bins * most / thresholds.MOST_TURN_PER_BIN)
    finding = found(catalogue.TOO_FEW_BINS, antennas, samples=samples, bins=bins, needed=needed)
    valid = calibration.valid & ~aliased
    valid &= valid.sum() > 1
    return replace(
        calibration,
        gains={name: gains.only(valid) for name, gains in calibration.gains.items()},
        valid=valid,
        findings=(*calibration.findings, finding),
    )
