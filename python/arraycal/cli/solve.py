# SPDX-License-Identifier: GPL-3.0-or-later
"""Calibrate from a measurement table, a matrix file or a recording."""

import argparse
from pathlib import Path

from arraycal.calibrating.described import calibrate
from arraycal.cli import options, terminal
from arraycal.core.calibration import Calibration
from arraycal.core.measurement import Measurement
from arraycal.core.wiring import Wiring
from arraycal.description.array import ArrayDescription, load_array
from arraycal.errors import ArraycalError
from arraycal.estimation.lines import measure_lines
from arraycal.estimation.modes import mode_named
from arraycal.files.calibration_file import calibration_text, load_calibration
from arraycal.files.formats import read_input
from arraycal.files.reading import ReadOptions
from arraycal.files.recording import Recording
from arraycal.replay import replay
from arraycal.text import file_io, numbers


def add_arguments(parser: argparse.ArgumentParser) -> None:
    gain = options.parsed_by(numbers.parse_complex)
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="several only for a recording's channels",
    )
    add("-o", "--output", type=Path, metavar="OUT.json", help="save the calibration")
    add("--json", action="store_true", help="print the calibration file instead of a table")
    add("-a", "--array", metavar="ARRAY.yml", help="by default the wiring is the measured pairs")
    options.add_mode(parser)
    add("--reference", type=options.count(), help="the reference antenna")
    add(
        "--reference-gains",
        type=gain,
        nargs=2,
        metavar=("ALPHA", "BETA"),
        help="such as 1 0.8+0.1j",
    )
    add("--line-gain", type=gain, metavar="H", help="h of the lines that state none")
    add("--gain-spread-db", type=options.quantity("dB", 0), help="a prior on |alpha| and |beta|")
    add("--noise-var", type=options.quantity("", 0), help="the variance of y, if FILE has none")
    add("--raw", choices=("cf32", "ci16", "cu8"), help="FILEs are raw samples of this format")
    add("--lines-from", type=Path, metavar="FULL.json", help="measure h, given this calibration")
    add("--save-array", type=Path, metavar="OUT.yml", help="save the description, with any new h")


def execute(given: argparse.Namespace) -> int:
    if given.output:
        file_io.require_writable(given.output, [*given.files, Path(given.array or ".")])
    if given.save_array:
        file_io.require_writable(given.save_array, given.files)
    if given.lines_from and not given.save_array:
        raise ArraycalError("--lines-from needs --save-array, the file to store h in")
    array = load_array(given.array) if given.array else None
    content = read_input(given.files, ReadOptions(array.antennas if array else None, given.raw))
    if isinstance(content, Measurement):
        array, measurement, calibration = _solve_measurement(given, array, content)
    else:
        array, measurement, calibration = _solve_recording(given, array, content)

    if given.json:
        print(calibration_text(calibration), end="")
    else:
        terminal.print_calibration(calibration)
    if given.output and calibration.valid.any():
        calibration.save(given.output)
    elif given.output:
        terminal.complain(f"{given.output} was not written, as no antenna is calibrated.")
    if given.lines_from:
        wiring = measure_lines(array.wiring, measurement, load_calibration(given.lines_from))
        array = array.with_lines(wiring, measurement.freq_hz)
    if given.save_array:
        array.save(given.save_array)
    return terminal.FAULT if calibration.faults else terminal.SUCCESS


def _with_options(array: ArrayDescription, given: argparse.Namespace) -> ArrayDescription:
    changes = {
        "reference": given.reference,
        "reference_gains": given.reference_gains,
        "h": given.line_gain,
        "gain_spread_db": given.gain_spread_db,
    }
    changes = {key: value for key, value in changes.items() if value is not None}
    if given.reference not in (None, array.wiring.reference):
        # The cables stay where they are, and the old reference's gains say nothing of the new.
        changes = {"reference_gains": None} | changes
        if isinstance(array.to_data()["wiring"], str):
            changes["wiring"] = array.wiring.links
    return array.replace(**changes) if changes else array


def _solve_measurement(
    given: argparse.Namespace, array: ArrayDescription | None, measurement: Measurement
) -> tuple[ArrayDescription, Measurement, Calibration]:
    path = given.files[0]
    if given.noise_var is not None:
        measurement = Measurement(**vars(measurement) | {"noise_var": given.noise_var})
    with file_io.about(path):
        if array is None:
            pairs = measurement.pairs()
            if not mode_named(given.mode).uses_h and not given.lines_from:  # no use for loopbacks
                pairs = pairs[pairs[:, 0] != pairs[:, 1]]
            array = load_array(Wiring(measurement.antennas, pairs))
        array = _with_options(array, given)
        return array, measurement, calibrate(array, measurement, given.mode)


def _solve_recording(
    given: argparse.Namespace, array: ArrayDescription | None, opened: Recording
) -> tuple[ArrayDescription, Measurement, Calibration]:
    path = given.files[0]
    if array is None and isinstance(opened.array, dict):
        with file_io.about(f"{path}, the array description inside"):
            array = ArrayDescription(opened.array, path.parent)
    if array is None:
        raise ArraycalError(
            f"{path}: samples need the array description that they were sounded with: give "
            "--array. Tables and matrices are solved one file at a time"
        )
    if given.reference not in (None, array.wiring.reference):
        raise ArraycalError("a recording keeps its reference, which decided the order of its slots")
    array = _with_options(array, given)
    with file_io.about(path), terminal.progress_bar("Replaying") as progress:
        result = replay(opened, array, given.mode, progress)
    terminal.complain(
        f"{terminal.tally(result.measured, result.dropped)} Status: {result.status.state}."
    )
    return array, result.measurement, result.calibration
