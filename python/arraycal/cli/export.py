# SPDX-License-Identifier: GPL-3.0-or-later
"""Write a calibration as CSV, .npz, .mat, or gr-doa's antenna calibration file."""

import argparse
from pathlib import Path

from arraycal.cli import options, terminal
from arraycal.files.calibration_file import load_calibration
from arraycal.files.formats import export_calibration, export_choices


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("calibration", type=Path, metavar="CAL.json")
    parser.add_argument("output", type=Path, help=f"ending in {export_choices()}")
    options.add_force(parser)


def execute(given: argparse.Namespace) -> int:
    calibration = load_calibration(given.calibration)
    export_calibration(calibration, given.output, [given.calibration])
    terminal.print_findings(calibration.faults)
    terminal.say(f"Wrote {given.output}.")
    return terminal.SUCCESS
