# SPDX-License-Identifier: GPL-3.0-or-later
"""Columns of numbers under any preamble, as instruments and numerical programs save them."""

import csv
import itertools
import re
from collections import Counter

from arraycal.errors import ArraycalError
from arraycal.text import numbers
from arraycal.text.delimited import Table

_LINES_LOOKED_AT = 400
_UNIT = r"[mun]?[vs]|volts?|seconds?|sequence|counts?|[(\[].*[)\]]|-?"

Shape = tuple[bool, ...]
"""Which cells of a row hold numbers."""


class Grid(Table):
    """A table that is found by its numbers, and needs no header. A column's role is its number.

    Args:
        lines: the first of `text`.
        first: the index among them of the first row.

    Attributes:
        titles: of each role, in lower case and with any unit; empty if it has none.
        is_complex: whether the first rows have cells such as 1+2j.
    """

    def __init__(
        self, text: str, lines: list[str], first: int, delimiter: str, shape: Shape
    ) -> None:
        self._lines = lines
        roles = [str(k) if is_number else "" for k, is_number in enumerate(shape)]
        if _cells(lines[first], delimiter) == roles and "." in "".join(lines[first : first + 9]):
            first += 1  # pandas has numbered the columns
        self._lay_out(text, first, delimiter, roles)
        above = [_cells(line.lstrip("#% ").lower(), delimiter) for line in lines[:first]]
        titles = _titles(list(filter(any, above)), max(self._columns.values()) + 1)
        self.titles = {role: titles[k] for role, k in self._columns.items()}
        self.is_complex = _has_complex("\n".join(lines[first:]))


def find_grid(text: str) -> Grid | None:
    """None unless the text has rows of several numbers, or of complex ones."""
    lines = text.split("\n", _LINES_LOOKED_AT)[:_LINES_LOOKED_AT]
    for delimiter in ";\t, ":
        shapes = [_shape(line, delimiter) for line in lines]
        if commonest := Counter(filter(None, shapes)).most_common(1):
            shape = commonest[0][0]
            first = shapes.index(shape)
            while first and _is_damaged_row(_cells(lines[first - 1], delimiter), shape):
                first -= 1  # to be refused, and not passed over as a title
            return Grid(text.rstrip(), lines, first, delimiter, shape)
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]
    except csv.Error:
        return []


def _shape(line: str, delimiter: str) -> Shape:
    """Empty if it is not a row of numbers."""
    if line.startswith(("#", "%")):
        return ()
    shape = tuple(map(_is_number, _cells(line, delimiter)))
    return shape if sum(shape) >= (1 if _has_complex(line) else 2) else ()


def _is_damaged_row(cells: list[str], shape: Shape) -> bool:
    """Unlike a setting, which starts with its name, or a time that has no samples yet."""
    if len(cells) != len(shape) or re.match("[#%] ", cells[0]):
        return False
    values = list(itertools.compress(cells, shape))
    is_setting = values[0][:1].isalpha() and not re.search(r"\d|^(inf|n/?a)$", values[0], re.I)
    is_bare_time = len(values) > 2 and not any(values[1:])
    has_value = any("." in value and _is_number(value) for value in values)
    return has_value and not (is_setting or is_bare_time)


def _is_number(cell: str) -> bool:
    try:
        numbers.parse_complex(cell)
    except ArraycalError:
        return "nan" in cell.lower() and numbers.is_missing(cell)
    return not cell[0].isalpha()  # I and I0 are titles


def _has_complex(text: str) -> bool:
    return bool(re.search(r"[\d.][ij]\b", text))


def _titles(above: list[list[str]], width: int) -> list[str]:
    """From the line above the rows, or from the two above if the lower one has only units."""
    titles = [""] * width
    # Numbers that are longer than a column's are settings, or times without samples.
    wordy = [
        cells
        for cells in above
        if not any(_is_number(cell) and len(cell) > 3 for cell in cells[:width])
    ]
    for cells in reversed(wordy[-2:]):
        if len(cells) < width:
            break
        titles = [f"{cell} {unit}".strip() for cell, unit in zip(cells, titles, strict=False)]
        if not all(re.fullmatch(_UNIT, title) for title in titles):
            break
    return titles
