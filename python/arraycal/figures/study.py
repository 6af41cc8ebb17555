# SPDX-License-Identifier: GPL-3.0-or-later
"""The study's panels."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from arraycal.figures.drawing import PALETTE, new_figure
from arraycal.study.experiments import PERFECT, USERS, Point

_PAPER_PANELS = {
    "full_0": "Full calibration, exact lines",
    "relative_0": "Relative calibration, exact lines",
    "mf": f"Downlink to {USERS} users, matched filter",
    "full_0.001": "Full calibration, line variance 0.001",
    "relative_0.001": "Relative calibration, line variance 0.001",
    "zf": f"Downlink to {USERS} users, zero forcing",
}


def paper_figure(points: Sequence[Point]) -> Figure:
    figure = new_figure(13, 8)
    for axes, (panel, title) in zip(figure.subplots(2, 3).flat, _PAPER_PANELS.items(), strict=True):
        _draw(axes, points, panel, title)
    return figure


def equal_time_figure(points: Sequence[Point]) -> Figure:
    figure = new_figure(6.5, 4.6)
    axes = figure.subplots()
    _draw(axes, points, "equal_time", "Full calibration in equal time, with switched access")
    axes.set_xlabel("SNR of y on the star, dB")
    return figure


def _draw(axes: Any, points: Sequence[Point], panel: str, title: str) -> None:
    own = [point for point in points if point.panel == panel]
    names = list(dict.fromkeys(point.wiring for point in own if point.wiring != PERFECT))
    for name, colour in [*zip(names, PALETTE, strict=False), (PERFECT, "black")]:
        curve = [point for point in own if point.wiring == name]
        snr_db, values = [point.snr_db for point in curve], [point.value for point in curve]
        if curve and curve[0].bound is not None:
            axes.semilogy(snr_db, values, "o", color=colour, label=f"{name}: MSE")
            axes.semilogy(
                snr_db, [point.bound for point in curve], color=colour, label=f"{name}: CRLB"
            )
            axes.set_ylabel("mean squared error")
        elif curve:
            axes.plot(snr_db, values, "--" if name == PERFECT else "o-", color=colour, label=name)
            axes.set_ylabel("sum spectral efficiency, bit/s/Hz")
    axes.set(title=title, xlabel="SNR of y, dB")
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
