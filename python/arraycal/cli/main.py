# SPDX-License-Identifier: GPL-3.0-or-later
"""The entry point."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence

from arraycal.cli import demo, doctor, export, grc, plan, report, run, solve, study, survey
from arraycal.cli.terminal import REFUSED, complain
from arraycal.errors import ArraycalError
from arraycal.version import __version__

_COMMANDS = (demo, solve, plan, study, survey, run, report, export, grc, doctor)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="arraycal",
        description="Calibrate an antenna array against itself.",
        epilog="Exit codes: 0 success; 1 refused; 2 wrong usage; 3 a fault or a wrong result.",
    )
    parser.add_argument("--version", action="version", version=f"gr-arraycal {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    options = parser.parse_args(arguments)
    logging.basicConfig(format="%(message)s")
    try:
        code = options.execute(options)
        sys.stdout.flush()
    except ArraycalError as error:
        complain(f"error: {error}")
    except MemoryError:
        complain("error: there is not enough memory for this")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    else:
        return code
    return REFUSED
