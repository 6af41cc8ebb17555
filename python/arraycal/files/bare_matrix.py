# SPDX-License-Identifier: GPL-3.0-or-later
"""A matrix as text with no names for its columns, as writematrix, savetxt and pandas write one."""

import csv
import re

import numpy as np

from arraycal.errors import ArraycalError
from arraycal.text import file_io, numbers

Rows = dict[int, list[str]]
"""The cells of each line, by its number."""

_COMPLEX = re.compile(r"[-+(.\dn].*(?<=[\d.n])[ij]\)?", re.I)


def read_bare_matrix(text: str) -> np.ndarray | None:
    """None unless the text holds complex numbers. Labels above and beside them are passed over."""
    rows = _rows(text)
    if not any(map(_has_complex, rows.values())):
        return None
    rows = _without_labels(_without_margins(_without_title(rows)))
    width = len(next(reversed(rows.values())))
    matrix = []
    for line, cells in rows.items():
        with file_io.about(f"line {line}"):
            if len(cells) != width:
                raise ArraycalError(f"{len(cells)} values, where the last row has {width}")
            matrix.append([_value(cell) for cell in cells])
    return np.array(matrix, complex)


def _rows(text: str) -> Rows:
    """Without comments."""
    lines = {k: line.strip(" ") for k, line in enumerate(text.split("\n"), 1)}
    lines = {k: line for k, line in lines.items() if line.strip() and line[0] not in "#%"}
    last = next(reversed(lines.values()), "")
    delimiter = next((each for each in "\t;," if each in last), None)
    try:
        return {k: _cells(line, delimiter) for k, line in lines.items()}
    except csv.Error as error:
        raise ArraycalError(str(error)) from None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:  # MATLAB's display puts spaces round the sign before an imaginary part
        return re.sub(r" ([-+]) ", r"\1", line).split()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


def _without_title(rows: Rows) -> Rows:
    """A title is one cell of words, above the first complex number."""
    first = next(line for line, cells in rows.items() if _has_complex(cells))

    def is_title(cells: list[str]) -> bool:
        filled = list(filter(None, cells))
        return len(filled) == 1 and not _is_value(filled[0])

    return {line: cells for line, cells in rows.items() if line >= first or not is_title(cells)}


def _without_margins(rows: Rows) -> Rows:
    """Without a spreadsheet's empty rows and last columns, if only that makes the matrix square.

    Otherwise they are antennas that were not measured.
    """
    filled = {line: cells for line, cells in rows.items() if any(cells)}
    width = max(k for cells in filled.values() for k, cell in enumerate(cells, 1) if cell)
    is_square = all(len(cells) == len(rows) for cells in rows.values())
    if is_square or len(filled) != width:
        return rows
    return {line: cells[:width] for line, cells in filled.items()}


def _without_labels(rows: Rows) -> Rows:
    (_, top), *below = rows.items()
    has_header = not _has_complex(top) and _are_labels(top if top[0] else top[1:])
    body = dict(below) if has_header else rows
    has_index = _are_labels([cells[0] for cells in body.values()])
    # A first row of 0, 1 may be values. It is, if only then the matrix is square.
    if has_header and not has_index and len(rows) == len(top) and _is_value(top[0]):
        body = rows
    return {line: cells[1:] if has_index else cells for line, cells in body.items()}


def _are_labels(cells: list[str]) -> bool:
    """Names, or a count from 0 or from 1."""
    counts = [[str(first + k) for k in range(len(cells))] for first in (0, 1)]
    return len(cells) > 1 and (cells in counts or not any(map(_is_value, cells)))


def _has_complex(cells: list[str]) -> bool:
    return any(map(_COMPLEX.fullmatch, cells))


def _value(cell: str) -> complex:
    return np.nan if numbers.is_missing(cell) else numbers.parse_complex(cell)


def _is_value(cell: str) -> bool:
    try:
        _value(cell)
    except ArraycalError:
        return False
    return True
