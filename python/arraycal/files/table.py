# SPDX-License-Identifier: GPL-3.0-or-later
"""Measurement tables, as programs write them and as spreadsheets save them."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from arraycal.core import checks, limits
from arraycal.core.measurement import Measurement
from arraycal.errors import ArraycalError
from arraycal.files import access, numbers

_NAMES = {
    "rx": ("rx", "receiver"),
    "tx": ("tx", "transmitter"),
    "re": ("re", "real"),
    "im": ("im", "imag", "imaginary"),
    "y": ("y", "value", "complex"),
    "db": ("db", "mag_db", "magnitude_db", "gain_db", "level_db", "amplitude_db"),
    "deg": ("deg", "degrees", "phase_deg", "phase_degrees", "angle_deg"),
    "noise_var": ("noise_var", "noise_variance"),
}
_ROLES = {name.replace("_", ""): role for role, names in _NAMES.items() for name in names}
_VALUE_COLUMNS = ({"re", "im"}, {"db", "deg"}, {"y"})
_EMPTY = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_HEADER_WITHIN = 50
_T = TypeVar("_T")


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    width: int
    columns: dict[str, int]
    freq_exponent: int | None
    """The power of ten of the frequency column's unit, if its name has one."""


def read_table(path: Path, antennas: int | None = None) -> Measurement:
    """The table at `path`. Without `antennas`, the array ends at the highest number in it."""
    with access.about(path):
        lines = access.read_text(path).split("\n")
        header = _find_header(lines)
        values: dict[tuple[int, int, float], tuple[complex, float, int]] = {}
        for line, cells in _rows(lines, header):
            with access.about(f"line {line}"):
                key, y, noise_var = _parse_row(cells, header)
                if key in values:
                    raise ArraycalError(
                        f"y[{key[0]},{key[1]}] was already given on line {values[key][2]}. "
                        "A table holds one sounding"
                    )
                if antennas is not None and max(key[:2]) > antennas:
                    raise ArraycalError(f"antennas are 0 to {antennas - 1}, not {max(key[:2])}")
            values[key] = (y, noise_var, line)
        return _measurement(values, "freq" in header.columns, antennas)


def _role(cell: str) -> tuple[str | None, int | None]:
    name = re.sub(r"[^a-z0-9]", "", cell.lower().replace("\N{DEGREE SIGN}", "deg"))
    if match := re.fullmatch(r"f(?:req(?:uency)?)?([kmg]?hz)?", name):
        return "freq", numbers.unit_exponent(match[1], "Hz") if match[1] else None
    return _ROLES.get(name), None


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise ArraycalError(f"this is not a table: {error}") from None


def _find_header(lines: list[str]) -> _Header:
    for number, line in enumerate(lines[:_HEADER_WITHIN], 1):
        for delimiter in ",;\t| ":
            cells = _split(line.lstrip("# "), delimiter)
            roles = [_role(cell) for cell in cells]
            names = [role for role, _ in roles if role]
            following = next((text for text in lines[number : number + 9] if text.strip()), "")
            is_title = delimiter == " " and len(following.split()) != len(cells)
            if {"rx", "tx"} <= set(names) and len(names) > 2 - (delimiter != " ") and not is_title:
                with access.about(f"line {number}"):
                    _check_columns(
                        names, [c for c, r in zip(cells, roles, strict=True) if not r[0]]
                    )
                columns = {role: k for k, (role, _) in enumerate(roles) if role}
                exponent = roles[columns["freq"]][1] if "freq" in columns else None
                return _Header(number, delimiter, len(cells), columns, exponent)
    raise ArraycalError(
        "no header was found. A measurement table starts with `rx,tx,re,im`, "
        "and may add noise_var and freq_hz"
    )


def _check_columns(names: list[str], unknown: list[str]) -> None:
    if len(set(names)) < len(names):
        raise ArraycalError(f"two columns hold {max(names, key=names.count)}")
    if not any(columns <= set(names) for columns in _VALUE_COLUMNS):
        raise ArraycalError(
            "the value needs the columns re and im, or db and deg, or y; "
            f"found {', '.join(names)}"
            + (f" and, unknown, {checks.listed(unknown)}" * bool(unknown))
        )
    # Other columns are the user's notes, but one that was meant for us must not be passed over.
    for cell in unknown:
        if re.search("nois|freq|var", cell.lower()):
            raise ArraycalError(f"unknown column {cell.strip()!r}: name it noise_var or freq_hz")


def _rows(lines: list[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    body = lines[header.line :]
    reader = csv.reader(
        io.StringIO("\n".join(" ".join(t.split()) if header.delimiter == " " else t for t in body)),
        delimiter=header.delimiter,
        skipinitialspace=True,
        strict=False,
    )
    try:
        for raw in reader:
            line, cells = header.line + reader.line_num, [cell.strip() for cell in raw]
            if not any(cells) or cells[0].startswith("#"):
                continue
            if any(cells[header.width :]) or len(cells) <= max(header.columns.values()):
                hint = ": with decimal commas, separate columns by semicolons"
                raise ArraycalError(
                    f"line {line}: {len(cells)} values under {header.width} headings"
                    + hint * (header.delimiter == "," and len(cells) > header.width)
                )
            if any("\n" in cell and header.delimiter in cell for cell in cells):
                raise ArraycalError(f"line {line}: a quotation mark before this is not closed")
            yield line, cells
    except csv.Error as error:
        raise ArraycalError(f"line {header.line + reader.line_num}: {error}") from None


def _parse_row(cells: list[str], header: _Header) -> tuple[tuple[int, int, float], complex, float]:
    def cell(role: str, parse: Callable[[str], _T]) -> _T:
        try:
            return parse(cells[header.columns[role]])
        except ArraycalError as error:
            raise ArraycalError(f"column {role}: {error}") from None

    def index(text: str) -> int:
        return checks.whole("an antenna", numbers.parse_whole(text), 0, limits.ANTENNAS)

    def empty(role: str) -> bool:
        return role not in header.columns or cells[header.columns[role]].lower() in _EMPTY

    form = next(columns for columns in _VALUE_COLUMNS if columns <= set(header.columns))
    if all(empty(role) for role in form):
        y = complex(np.nan)
    elif "y" in form:
        y = cell("y", numbers.parse_complex)
    elif "re" in form:
        y = complex(cell("re", numbers.parse_real), cell("im", numbers.parse_real))
    else:
        level = cell("db", lambda text: numbers.parse_real(text, "dB"))
        y = numbers.from_polar(level, cell("deg", lambda text: numbers.parse_real(text, "deg")))
    noise_var = np.nan
    if not empty("noise_var"):
        noise_var = cell("noise_var", lambda text: checks.real("it", numbers.parse_real(text), 0))
    freq_hz = 0.0
    if "freq" in header.columns:
        freq_hz = cell(
            "freq", lambda text: numbers.parse_real(text, "Hz", header.freq_exponent or 0)
        )
    return (cell("rx", index), cell("tx", index), freq_hz), y, noise_var


def _measurement(
    values: dict[tuple[int, int, float], tuple[complex, float, int]],
    has_frequencies: bool,
    antennas: int | None,
) -> Measurement:
    if not values:
        raise ArraycalError("the table has a header but no rows")
    keys = np.array(list(values))
    y, noise_var, line = (np.array(column) for column in zip(*values.values(), strict=True))
    pairs, row = np.unique(keys[:, :2].astype(int), axis=0, return_inverse=True)
    if pairs.min() == 1 and antennas in (None, pairs.max()):
        raise ArraycalError(
            "the table has no antenna 0: its antennas seem to be numbered from 1, and must "
            "count from 0, as ports do. Subtract 1 from the columns rx and tx"
        )
    lacking = np.isnan(noise_var) & ~np.isnan(y)
    if lacking.any() and not np.isnan(noise_var).all():
        raise ArraycalError(f"line {line[lacking][0]}: noise_var is empty here but not elsewhere")
    freq_hz, column = np.unique(keys[:, 2], return_inverse=True)
    checks.whole("rows times frequencies", len(pairs) * len(freq_hz), 1, limits.MEASURED_VALUES)

    def spread(flat: np.ndarray) -> np.ndarray:
        grid = np.full((len(pairs), len(freq_hz)), np.nan, flat.dtype)
        grid[row.ravel(), column] = flat
        return grid if len(freq_hz) > 1 else grid[:, 0]

    return Measurement(
        antennas or max(int(pairs.max()) + 1, 2),
        *pairs.T,
        spread(y),
        None if np.isnan(noise_var).all() else spread(noise_var),
        freq_hz if has_frequencies else None,
    )
