# SPDX-License-Identifier: GPL-3.0-or-later
"""Arguments that several commands share, and the types of their values."""

import argparse
import importlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from arraycal.errors import ArraycalError
from arraycal.estimation.modes import MODES
from arraycal.files.recording import RAW_SUFFIXES, Recording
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
    modes = "; ".join(f"{name} {mode.summary}" for name, mode in MODES.items())
    add = parser.add_argument
    add("--mode", choices=MODES, default="relative", help=f"{modes} (default: relative)")


def add_output(parser: argparse.ArgumentParser, metavar: str, purpose: str, **more: Any) -> None:
    more.setdefault("type", Path)
    parser.add_argument("-o", "--output", metavar=metavar, help=purpose, **more)
    add_force(parser)


def add_force(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--force", action="store_true", help="let an output replace a file of another kind")


def add_recording(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("recordings of samples")
    add = group.add_argument
    add("--raw", choices=sorted(set(RAW_SUFFIXES.values())), help="raw samples of this format")
    add("--channels", type=count(2), help="interleaved in one raw file")
    return group


def rate_and_frequency(
    recording: Recording, rate: float | None, frequency_hz: float | None
) -> Iterator[float | None]:
    """Each as the recording has it, or else as the user states it. The two must not disagree."""
    for name, recorded, stated in (
        ("sample rate", recording.sample_rate, rate),
        ("frequency", next(iter(recording.frequencies_hz), None), frequency_hz),
    ):
        if recorded and stated and not math.isclose(recorded, stated, rel_tol=1e-5):
            raise ArraycalError(f"its {name} is {recorded:.10g}, and not {stated:.10g}")
        yield recorded or stated


def add_simulation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--snr-db", type=quantity("dB"), default=30.0, help="of one simulated sample (default: 30)")
    add("--seed", type=count(), default=0, help="of the simulation (default: 0)")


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
