# SPDX-License-Identifier: GPL-3.0-or-later
"""Redraw the paper's results, as figures and CSV."""

import argparse
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from arraycal.cli import options, terminal
from arraycal.description.array import files_of, load_array
from arraycal.figures.layout import PALETTE
from arraycal.files import outputs
from arraycal.study import experiments
from arraycal.study.experiments import PERFECT, USERS, Point
from arraycal.text import file_io
from arraycal.text.delimited import write_table

_TRIALS_TIMES_LINKS = 260_000
_PAPER_PANELS = {
    "full_0": "Full calibration, exact lines",
    "relative_0": "Relative calibration, exact lines",
    "mf": f"Downlink to {USERS} users, matched filter",
    "full_0.001": "Full calibration, line variance 0.001",
    "relative_0.001": "Relative calibration, line variance 0.001",
    "zf": f"Downlink to {USERS} users, zero forcing",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_output(parser, "DIR", "a folder (default: study)", default=Path("study"))
    add("-a", "--array", metavar="ARRAY.yml", help="add this wiring, and give the rest its size")
    add("--trials", type=options.count(1), help="for each point (default: 2000; fewer with loops)")
    add("--seed", type=options.count(), default=0, help="(default: 0)")


def execute(given: argparse.Namespace) -> int:
    from arraycal.figures import drawing  # This loads matplotlib, which takes a while.

    wirings = experiments.standard_wirings()
    work = 0
    array = load_array(given.array) if given.array else None
    if array is not None:
        own = experiments.with_typical_line_at_one(array.wiring)
        wirings = experiments.standard_wirings(own.antennas, own.reference) | {"your array": own}
        work = len(own.links) * (1 if len(own.links) < own.antennas else 20)
    trials = given.trials or min(max(_TRIALS_TIMES_LINKS // max(work, 1), 10), 2000)
    with file_io.about(given.output):
        given.output.mkdir(parents=True, exist_ok=True)
    table = given.output / "results.csv"
    paper, equal_time = given.output / "paper.png", given.output / "equal-time.png"
    figures = [(path, outputs.STUDY_FIGURE) for path in (paper, equal_time)]
    outputs.require_safe([(table, outputs.STUDY_TABLE), *figures], files_of(array))

    with terminal.progress_bar("Simulating") as progress:
        points = experiments.run_study(wirings, trials, given.seed, progress)
    write_table(table, [field.name for field in fields(Point)], map(astuple, points))
    figure = drawing.new_figure(13, 8)
    for axes, (panel, title) in zip(figure.subplots(2, 3).flat, _PAPER_PANELS.items(), strict=True):
        _draw_panel(axes, points, panel, title)
    drawing.save_figure(figure, paper)
    figure = drawing.new_figure(6.5, 4.6)
    title = "Full calibration in equal time, with switched access"
    _draw_panel(figure.subplots(), points, "equal_time", title, "SNR of y on the star, dB")
    drawing.save_figure(figure, equal_time)

    ratio = {(p.panel, p.wiring, p.snr_db): p.value / p.bound for p in points if p.bound}
    shown = [(mode, snr_db) for mode in ("full", "relative") for snr_db in (10, 20, 30)]
    terminal.say(f"MSE / CRLB with exact lines, over {trials} trials:")
    rows = [[name, *(f"{ratio[f'{m}_0', name, s]:.2f}" for m, s in shown)] for name in wirings]
    terminal.print_table([["wiring", *(f"{mode}, {snr_db} dB" for mode, snr_db in shown)], *rows])
    terminal.say(f"Wrote paper.png, equal-time.png and results.csv in {given.output}.")
    return terminal.SUCCESS


def _draw_panel(
    axes: Any, points: list[Point], panel: str, title: str, xlabel: str = "SNR of y, dB"
) -> None:
    own = [point for point in points if point.panel == panel]
    names = list(dict.fromkeys(point.wiring for point in own if point.wiring != PERFECT))
    for name, colour in [*zip(names, PALETTE, strict=False), (PERFECT, "black")]:
        curve = [point for point in own if point.wiring == name]
        snr_db, values = [point.snr_db for point in curve], [point.value for point in curve]
        if curve and curve[0].bound is not None:
            axes.semilogy(snr_db, values, "o", color=colour, label=f"{name}: MSE")
            axes.semilogy(snr_db, [p.bound for p in curve], color=colour, label=f"{name}: CRLB")
            axes.set_ylabel("mean squared error")
        elif curve:
            axes.plot(snr_db, values, "--" if name == PERFECT else "o-", color=colour, label=name)
            axes.set_ylabel("sum spectral efficiency, bit/s/Hz")
    axes.set(title=title, xlabel=xlabel)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
