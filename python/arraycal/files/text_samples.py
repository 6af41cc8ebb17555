# SPDX-License-Identifier: GPL-3.0-or-later
"""Samples that were saved as text. They are converted once, and then read like any others."""

import contextlib
import logging
import math
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from arraycal.errors import ArraycalError
from arraycal.files import columns
from arraycal.files.columns import refuse_rows
from arraycal.files.reading import ReadOptions
from arraycal.files.recording import Recording
from arraycal.files.samples import SampleFile
from arraycal.support import checks, limits
from arraycal.text import file_io, numbers
from arraycal.text.grid import Grid, find_grid
from arraycal.text.sheets import table_text

_FEWEST_SAMPLES = 64
_FEWEST_LONE_ROWS = 512
"""Of complex numbers in a file on its own. With fewer, it is a matrix with a row an antenna."""
_LEAST_ELONGATION = 4
"""Samples for each column of them. A matrix of links is square."""
_PARTS = {"i|re|real|inphase": 0, "q|im|imag|imaginary|quadrature": 1}
_OF_MEASUREMENTS = (
    r"[rt]x|receiver|transmitter|antenna|channel|element|(freq|subcarrier).*|f\W.*hz.?"
)
_POLAR = r"mag|abs|\bphase|angle|deg|rad\b|db"
_TIME = r"(?:time|t|x-axis)[\W_]*(?:([mun\N{MICRO SIGN}])?s(?:ec(?:onds?)?)?)?\W*"
_COUNTER = rf"{_TIME}|index|idx|n|sample"

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class _Converted(SampleFile):
    """`path` is the text. The samples are in a temporary file, which lasts as long as this."""

    binary: Any = None

    def open(self) -> contextlib.AbstractContextManager[IO[bytes]]:
        return Path(self.binary.name).open("rb")


def open_text(paths: Sequence[Path], options: ReadOptions) -> Recording:
    """The channels of all the files, in the order given."""
    parts = []
    for path in paths:
        with file_io.about(path):
            text = table_text(path, options.variable)
            part = samples_in(text, path, replace(options, progress=lambda share: None), False)
        if part is None:
            raise ArraycalError(
                f"{path} is a table, and not {_FEWEST_SAMPLES} samples or more in columns I and Q: "
                "tables and matrices are solved one file at a time"
            )
        parts.append(part)
        options.progress(len(parts) / len(paths))
    rates = [part.sample_rate for part in parts if part.sample_rate]
    if rates and not math.isclose(min(rates), max(rates), rel_tol=1e-3):
        raise ArraycalError(
            f"by their times, the files have from {min(rates):g} to {max(rates):g} S/s, so their "
            "samples are not simultaneous"
        )
    return Recording(tuple(part.files[0] for part in parts), next(iter(rates), None))


def samples_in(text: str, path: Path, options: ReadOptions, is_alone: bool) -> Recording | None:
    """None if the text is something else, such as a matrix."""
    grid = find_grid(text)
    if grid is None or any(re.fullmatch(_OF_MEASUREMENTS, each) for each in grid.titles.values()):
        return None
    if grid.is_complex and is_alone and not _is_tall(text, grid, options):
        return None
    parse = numbers.parse_complex if grid.is_complex else numbers.parse_real
    cells, lines = grid.columns(dict.fromkeys(grid.titles, parse), options.progress)
    short, long = sorted((len(cells), len(lines)))
    if long < max(_FEWEST_SAMPLES, _LEAST_ELONGATION * short):
        return None
    table = np.array(list(cells.values()))
    refuse_rows(~(abs(table) < 1e30).all(axis=0), lines, "a sample is missing, or far too large")

    titles = grid.titles
    if len(cells) > len(lines):  # the samples run along the rows
        cells = {str(k): row for k, row in enumerate(table.T)}
        titles = dict.fromkeys(cells, "")
        lines = np.full(long, lines[0])
    rate = None
    for role in _counters(cells, titles):
        rate = _rate(cells.pop(role).real, titles[role], lines) or rate
    channels = list(cells.values()) if grid.is_complex else _paired(cells, titles, path)
    if is_alone and len(channels) == 1 and len(cells) > 2:
        return None  # more likely a table of measurements, whose other columns have unknown names
    return Recording((_converted(path, channels),), rate)


def _is_tall(text: str, grid: Grid, options: ReadOptions) -> bool:
    """Too tall for Y[rx, tx]. For transmitters, its rows would be packets, and may be many."""
    has_room = 2 <= len(grid.titles) <= limits.RECEIVERS
    is_matrix = options.side == "tx" or options.axes is not None
    return has_room and not is_matrix and text.count("\n") >= _FEWEST_LONE_ROWS


def _counters(cells: Columns, titles: dict[str, str]) -> list[str]:
    """The columns of times or of sample numbers: by their title, or as they only ever rise."""

    def rises(values: np.ndarray) -> bool:
        return bool((np.diff(values.real) >= 0).all() and values[-1].real > values[0].real)

    return [role for role in cells if re.fullmatch(_COUNTER, titles[role]) or rises(cells[role])]


def _rate(times: np.ndarray, title: str, lines: np.ndarray) -> float | None:
    """In S/s, if these are times with a known unit. Raises ArraycalError at a gap."""
    steps = np.diff(times)
    step = (times[-1] - times[0]) / len(steps)
    # Times that were rounded when they were written take uneven steps, or none.
    longest = 1.75 * max(np.median(steps), step) if steps.min() > 0 else np.inf
    cause = "the time or the sample's number jumps here: give one unbroken capture"
    refuse_rows((steps < 0) | (steps > longest), lines[1:], cause)
    match = re.fullmatch(_TIME, title)
    # Without a unit, steps of 1 or more are not seconds.
    if match is None or steps.min() <= 0 or (step >= 1 and not match[1]):
        return None
    step_s = step * 10.0 ** (numbers.unit_exponent(f"{match[1] or ''}s", "s") or 0)
    return float(f"{1 / step_s:.5g}")


def _paired(cells: Columns, titles: dict[str, str], path: Path) -> list[np.ndarray]:
    """I + jQ of each channel, by the columns' titles or else by their order."""
    pairs: dict[tuple[str, ...], tuple[list[str], list[str]]] = {}
    unused = []
    for role in cells:
        words = re.findall(r"[a-z]+|\d+", re.sub(r"in\W?phase", "i", titles[role]))
        parts = {w: k for w in words for pattern, k in _PARTS.items() if re.fullmatch(pattern, w)}
        if len(parts) == 1:
            channel = tuple(word for word in words if word not in parts)
            pairs.setdefault(channel, ([], []))[max(parts.values())].append(role)
        else:
            unused.append(titles[role])
    if not pairs:
        return _paired_in_order(list(cells.values()), unused, path)
    if any(len(real) != len(imaginary) for real, imaginary in pairs.values()):
        raise ArraycalError(
            f"each column I needs its Q, and there are {checks.listed(map(titles.get, cells))}"
        )
    if unused:
        columns.warn_of_unused(path, unused)
    roles = sorted(
        (pair for both in pairs.values() for pair in zip(*both, strict=True)),
        key=lambda pair: int(pair[0]),
    )
    return [cells[real] + 1j * cells[imaginary] for real, imaginary in roles]


def _paired_in_order(parts: list[np.ndarray], titles: list[str], path: Path) -> list[np.ndarray]:
    if len(parts) % 2 or any(re.search(_POLAR, title) for title in titles):
        held = checks.listed(titles) if any(titles) else len(parts)
        raise ArraycalError(
            "samples need two columns for each receiver, I and Q, or one of complex numbers. "
            f"Beside any time, its columns are {held}"
        )
    if len({bool((part == np.rint(part)).all()) for part in parts if np.ptp(part)}) > 1:
        raise ArraycalError(
            "only some columns hold whole numbers, so they are not all samples. Give it a header, "
            "such as `rx,tx,re,im` or `I0,Q0,I1,Q1`"
        )
    if len(parts) > 2 or any(titles):
        logging.getLogger("arraycal").warning(
            "%s: its %d columns of samples are taken as I and Q in turn.", path, len(parts)
        )
    return [real + 1j * imaginary for real, imaginary in zip(parts[::2], parts[1::2], strict=True)]


def _converted(path: Path, channels: list[np.ndarray]) -> SampleFile:
    checks.whole("the number of columns of samples", len(channels), 1)
    interleaved = np.stack(channels, axis=1).astype("<c8")
    with file_io.about(f"its copy in {tempfile.gettempdir()}"):
        binary = tempfile.NamedTemporaryFile(prefix="arraycal-")  # noqa: SIM115
        binary.write(interleaved.tobytes())
        binary.flush()
    return _Converted(path, "cf32_le", len(channels), interleaved.nbytes, binary=binary)
