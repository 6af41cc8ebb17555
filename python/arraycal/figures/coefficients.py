# SPDX-License-Identifier: GPL-3.0-or-later
"""Figures of a calibration's coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from arraycal.core.calibration import Calibration, main_gains, main_quantity
from arraycal.core.gains import DB_PER_NEPER, Gains
from arraycal.core.response import delay_response
from arraycal.figures import health
from arraycal.figures.drawing import PALETTE, draw_wiring, new_figure
from arraycal.figures.layout import radial_layout

_MOST_DRAWN_LINKS = 5000


def change_figure(change: Gains, valid: np.ndarray, name: str) -> Any:
    figure = new_figure(10, 4)
    _bars(figure.subplots(2, sharex=True), change, valid, f"change of {name}")
    return figure


def overview_figure(calibration: Calibration) -> Any:
    figure = new_figure(10, 4.4)
    name = main_quantity(calibration)
    axes = figure.subplot_mosaic([["wiring", "gain"], ["wiring", "phase"]], width_ratios=[2, 3])
    _bars([axes["gain"], axes["phase"]], calibration.at(None, name), calibration.valid, name)
    ends = calibration.links
    findings = [(finding.kind, finding.antennas) for finding in calibration.findings]
    states = health.link_health(ends, calibration.link_used, calibration.link_snr_db, findings)
    drawn = np.argsort(states != "good", kind="stable")[-_MOST_DRAWN_LINKS:]
    draw_wiring(
        axes["wiring"],
        radial_layout(calibration.antennas, ends, calibration.reference),
        ends[drawn],
        calibration.reference,
        [health.COLOURS[state] for state in states[drawn]],
        [PALETTE[0] if valid else health.COLOURS["unused"] for valid in calibration.valid],
    )
    for state, label in health.LEGEND.items():
        axes["wiring"].plot([], [], color=health.COLOURS[state], label=label)
    axes["wiring"].legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, fontsize=7, frameon=False
    )
    return figure


def _bars(axes: Sequence[Any], gains: Gains, valid: np.ndarray, name: str) -> None:
    log = np.log(gains.value[valid, 0])
    spread = np.nan_to_num(1.96 * np.sqrt(gains.var[:, valid, 0]), posinf=0)
    scales = ((log.real, DB_PER_NEPER, "gain, dB"), (log.imag, np.degrees(1), "phase, degrees"))
    for own, error, (values, scale, label) in zip(axes, spread, scales, strict=True):
        own.errorbar(
            np.flatnonzero(valid), values * scale, error * scale, fmt="o", ms=3, color=PALETTE[0]
        )
        own.set(ylabel=label, xlim=(-0.5, len(valid) - 0.5))
        own.xaxis.get_major_locator().set_params(integer=True)
        own.grid(alpha=0.3)
    axes[0].set_title(f"{name}, with 95% intervals" if spread.any() else name, fontsize=10)
    axes[1].set_xlabel("antenna")


def response_figure(calibration: Calibration) -> Any:
    assert calibration.freq_hz is not None
    figure = new_figure(10, 4)
    order = np.argsort(calibration.freq_hz)
    gain, phase = figure.subplots(2, sharex=True)
    name = main_quantity(calibration)
    shown = np.flatnonzero(calibration.valid)[:64]
    c = main_gains(calibration).value[shown][:, order]
    mhz = calibration.freq_hz[order] / 1e6
    c = c / delay_response(calibration.delay_s(name)[shown], mhz * 1e6 - calibration.centre_hz)
    gain.plot(mhz, 20 * np.log10(abs(c)).T, lw=0.9)
    phase.plot(mhz, np.degrees(np.unwrap(np.angle(c))).T, lw=0.9)
    gain.set(ylabel="gain, dB", title=f"{name} of {len(shown)} antennas, without their delay")
    phase.set(ylabel="phase, degrees", xlabel="frequency, MHz")
    if len(shown) <= 10:
        figure.legend([f"antenna {m}" for m in shown], loc="center right", fontsize=8)
        figure.get_layout_engine().set(rect=(0, 0, 0.88, 1))
    return figure
