# SPDX-License-Identifier: GPL-3.0-or-later
"""Open GNU Radio Companion with these blocks, however they were installed."""

import argparse
import os
import shutil
import sys
from pathlib import Path

from arraycal.cli import options, terminal
from arraycal.errors import ArraycalError
from arraycal.text import file_io
from arraycal.text.shipped import EXAMPLE_PREFIX, example_path, shipped_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "flowgraphs", nargs="*", metavar="FILE.grc", help="example:NAME opens a copy made here"
    )


def execute(given: argparse.Namespace) -> int:
    options.needing_gnuradio("gnuradio.grc")
    companion = shutil.which("gnuradio-companion")
    if companion is None:
        raise ArraycalError("gnuradio-companion is not on PATH")
    files = [
        _local_copy(name) if name.startswith(EXAMPLE_PREFIX) else name for name in given.flowgraphs
    ]
    # GRC runs flowgraphs with its own interpreter, so it is started with this one.
    for name, folder in (
        ("GRC_BLOCKS_PATH", shipped_folder("grc")),
        ("PYTHONPATH", Path(__file__).resolve().parents[2]),
    ):
        os.environ[name] = os.pathsep.join(filter(None, [str(folder), os.environ.get(name)]))
    os.execv(sys.executable, [sys.executable, companion, *files])


def _local_copy(name: str) -> str:
    """GRC writes beside a flowgraph. A copy that is already here is the user's, and is kept."""
    source = example_path(name, ".grc")
    if not Path(source.name).exists():
        file_io.write_text(source.name, source.read_text())
        terminal.say(f"Copied the example to {source.name}.")
    return source.name
