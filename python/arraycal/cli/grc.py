# SPDX-License-Identifier: GPL-3.0-or-later
"""Open GNU Radio Companion with these blocks, however they were installed."""

import argparse
import os
import shutil
import sys
from pathlib import Path

import yaml

from arraycal.cli import options, terminal
from arraycal.description.array import load_array
from arraycal.errors import ArraycalError
from arraycal.text import file_io
from arraycal.text.file_io import EXAMPLE_PREFIX, example_path, shipped_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "flowgraphs", nargs="*", metavar="FILE.grc", help="example:NAME opens a copy made here"
    )
    parser.add_argument(
        "-a", "--array", metavar="FILE", help="a description of your own, for that copy to use"
    )
    parser.add_argument(
        "--virtual", action="store_true", help="with --array: on the virtual USRP, not your radios"
    )


def execute(given: argparse.Namespace) -> int:
    options.needing_gnuradio("gnuradio.grc")
    companion = shutil.which("gnuradio-companion")
    if companion is None:
        raise ArraycalError("gnuradio-companion is not on PATH")
    is_example = [name.startswith(EXAMPLE_PREFIX) for name in given.flowgraphs]
    if given.array and not any(is_example):
        raise ArraycalError("--array goes with an example, such as example:tdd_beam")
    files = [
        local_copy(name, given.array, given.virtual) if is_ours else name
        for name, is_ours in zip(given.flowgraphs, is_example, strict=True)
    ]
    # GRC runs flowgraphs with its own interpreter, so it is started with this one.
    for name, folder in (
        ("GRC_BLOCKS_PATH", shipped_folder("grc")),
        ("PYTHONPATH", Path(__file__).resolve().parents[2]),
    ):
        os.environ[name] = os.pathsep.join(filter(None, [str(folder), os.environ.get(name)]))
    os.execv(sys.executable, [sys.executable, companion, *files])


def local_copy(name: str, array_path: str | None, virtual: bool) -> str:
    """GRC writes beside a flowgraph. A copy that is already here is the user's, and is kept."""
    source = example_path(name, ".grc")
    copy, text = source.name, source.read_text()
    if array_path:
        copy = f"{source.stem}_{Path(array_path).stem}{'_virtual' * virtual}.grc"
        with file_io.about(name):
            text = _for_array(text, array_path, virtual)
    if Path(copy).exists():
        terminal.say(f"Opening {copy}, which was already here.")
    else:
        file_io.write_text(copy, text)
        terminal.say(f"Copied the example to {copy}.")
    return copy


def _for_array(text: str, array_path: str, virtual: bool) -> str:
    flowgraph = yaml.safe_load(text)
    parameters = {block["name"]: block["parameters"] for block in flowgraph["blocks"]}
    if "array_file" not in parameters:
        raise ArraycalError("it has no array description to replace")
    drawn_for = load_array(parameters["array_file"]["value"].strip("'")).antennas
    if (antennas := load_array(array_path).antennas) != drawn_for:
        raise ArraycalError(
            f"it is drawn for {drawn_for} antennas, and {array_path} has {antennas}"
        )
    parameters["array_file"]["value"] = repr(os.path.abspath(array_path))
    for each in parameters.values():
        if "virtual" in each:
            each["virtual"] = str(virtual)
    return yaml.safe_dump(flowgraph, sort_keys=False)
