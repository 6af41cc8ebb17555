# SPDX-License-Identifier: GPL-3.0-or-later
"""Redraw the paper's results, as figures and CSV."""

import argparse
from dataclasses import astuple, fields
from pathlib import Path

from arraycal.cli import options, terminal
from arraycal.description.array import files_of, load_array
from arraycal.files import outputs
from arraycal.study import experiments
from arraycal.text import file_io
from arraycal.text.delimited import write_table

_TRIALS_TIMES_LINKS = 260_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("study"), help="a folder (default: study)")
    options.add_force(parser)
    add(
        "-a", "--array", metavar="ARRAY.yml", help="add this wiring, and take its size for the rest"
    )
    add("--trials", type=options.count(1), help="for each point (default: 2000; fewer with loops)")
    add("--seed", type=options.count(), default=0, help="(default: 0)")


def execute(given: argparse.Namespace) -> int:
    from arraycal.figures import drawing, study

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
    table, paper, equal_time = (
        given.output / name for name in ("results.csv", "paper.png", "equal-time.png")
    )
    figures = [(path, outputs.STUDY_FIGURE) for path in (paper, equal_time)]
    outputs.require_safe([(table, outputs.STUDY_TABLE), *figures], files_of(array))

    with terminal.progress_bar("Simulating") as progress:
        points = experiments.run_study(wirings, trials, given.seed, progress)
    write_table(table, [field.name for field in fields(experiments.Point)], map(astuple, points))
    drawing.save_figure(study.paper_figure(points), paper)
    drawing.save_figure(study.equal_time_figure(points), equal_time)

    ratio = {(p.panel, p.wiring, p.snr_db): p.value / p.bound for p in points if p.bound}
    shown = [(mode, snr_db) for mode in ("full", "relative") for snr_db in (10, 20, 30)]
    terminal.say(f"MSE / CRLB with exact lines, over {trials} trials:")
    terminal.print_table(
        [
            ["wiring", *(f"{mode}, {snr_db} dB" for mode, snr_db in shown)],
            *([name, *(f"{ratio[f'{m}_0', name, s]:.2f}" for m, s in shown)] for name in wirings),
        ]
    )
    terminal.say(f"Wrote paper.png, equal-time.png and results.csv in {given.output}.")
    return terminal.SUCCESS
