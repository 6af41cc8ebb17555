# SPDX-License-Identifier: GPL-3.0-or-later
"""A matrix as text with no names for its columns, as writematrix, savetxt and pandas write one."""

import csv
import re

import numpy as np

from arraycal.errors import ArraycalError
from arraycal.text import file_io, numbers

_IMAGINARY = re.compile(r"(?<=[\d.n])[ij]\)?$", re.I)


def read_bare_matrix(text: str) -> np.ndarray | None:
    """None unless the text holds complex numbers. Labels above and beside them are passed over."""
    lines = [
        (k, line)
        for k, line in enumerate(text.split("\n"), 1)
        if line.strip() and line.lstrip()[0] not in "#%"
    ]
    delimiter = next((each for each in "\t;," if lines and each in lines[-1][1]), None)
    try:
        rows = {k: _cells(line, delimiter) for k, line in lines}
    except csv.Error as error:
        raise ArraycalError(str(error)) from None
    is_complex = [
        any(_IMAGINARY.search(cell) and cell[0] in "(+-.0123456789nN" for cell in row)
        for row in rows.values()
    ]
    if not any(is_complex):
        return None
    first = next(iter(rows))
    width = len(list(rows.values())[-1])
    has_header = not is_complex[0] and _are_labels(rows[first][not rows[first][0] :])
    has_index = _are_labels([row[0] for k, row in rows.items() if k != first or not has_header])
    # A first row of 0, 1 may be values. It is, if only then the matrix is square.
    if has_header and not has_index and len(rows) == width and _is_number(rows[first][0]):
        has_header = False
    if has_header:
        del rows[first]
    matrix = []
    for k, row in rows.items():
        with file_io.about(f"line {k}"):
            if len(row) != width:
                raise ArraycalError(f"{len(row)} values, where the last row has {width}")
            matrix.append(
                [
                    np.nan if numbers.is_missing(cell) else numbers.parse_complex(cell)
                    for cell in row[has_index:]
                ]
            )
    return np.array(matrix, complex)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:  # MATLAB's display puts spaces round the sign before an imaginary part
        return re.sub(r" ([-+]) ", r"\1", line).split()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


def _are_labels(cells: list[str]) -> bool:
    counted = ([str(k + first) for k in range(len(cells))] for first in (0, 1))
    is_named = not any(_is_number(cell) or numbers.is_missing(cell) for cell in cells)
    return len(cells) > 1 and (cells in counted or is_named)


def _is_number(cell: str) -> bool:
    try:
        return numbers.parse_complex(cell) is not None
    except ArraycalError:
        return False
