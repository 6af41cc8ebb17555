# SPDX-License-Identifier: GPL-3.0-or-later
"""Arguments that several commands share, and the types of their values."""

import argparse
import importlib
import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

from arraycal.errors import ArraycalError
from arraycal.estimation.modes import MODES
from arraycal.files.recording import RAW_SUFFIXES
from arraycal.support import checks
from arraycal.text import numbers

_T = TypeVar("_T")


def parsed_by(parse: Callable[[str], _T]) -> Callable[[str], _T]:
    def convert(text: str) -> _T:
        try:
            return parse(text)
        except ArraycalError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def quantity(unit: str = "", low: float = -1e30) -> Callable[[str], float]:
    return parsed_by(lambda text: checks.real("it", numbers.parse_real(text, unit), low))


def count(low: int = 0) -> Callable[[str], int]:
    return parsed_by(lambda text: checks.whole("it", numbers.parse_whole(text), low))


def listed(parse: Callable[[str], _T]) -> Callable[[str], list[_T]]:
    return parsed_by(lambda text: [parse(item) for item in text.split(",")])


def add_mode(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--mode",
        choices=MODES,
        default="relative",
        help="; ".join(f"{name} {mode.summary}" for name, mode in MODES.items())
        + " (default: relative)",
    )


def add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--force", action="store_true", help="let an output replace a file of another kind"
    )


def add_sample_formats(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("what the files hold")
    add = group.add_argument
    add("--raw", choices=sorted(set(RAW_SUFFIXES.values())), help="raw samples of this format")
    add("--channels", type=count(2), help="interleaved in one raw file")
    return group


def agreed(name: str, recorded: float | None, stated: float | None) -> float | None:
    if recorded and stated and not math.isclose(recorded, stated, rel_tol=1e-5):
        raise ArraycalError(f"its {name} is {recorded:.10g}, and not {stated:.10g}")
    return recorded or stated


def add_simulation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--snr-db", type=quantity("dB"), default=30.0, help="of one simulated sample (default: 30)"
    )
    parser.add_argument("--seed", type=count(), default=0, help="of the simulation (default: 0)")


def needing_gnuradio(module: str) -> ModuleType:
    """Imports a module that needs the blocks, or says what is missing."""
    try:
        importlib.import_module("gnuradio.gr")
        importlib.import_module("gnuradio.arraycal._native")
        return importlib.import_module(module)
    except ImportError as error:
        raise ArraycalError(
            f"this command needs GNU Radio 3.10 and the blocks ({error}): see `arraycal doctor`"
        ) from None
