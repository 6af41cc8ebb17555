# SPDX-License-Identifier: GPL-3.0-or-later
"""Tables of text, as programs write them and as spreadsheets save them."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from arraycal.errors import ArraycalError
from arraycal.text import file_io, numbers

_EMPTY = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_HEADER_WITHIN = 50
_T = TypeVar("_T")


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, str]
    """By the role of their column."""
    decimal_comma: bool = False

    def is_empty(self, role: str) -> bool:
        return self.cells.get(role, "").lower() in _EMPTY

    def get(self, role: str, parse: Callable[[str], _T]) -> _T:
        try:
            text = self.cells[role]
            return parse(numbers.from_decimal_comma(text) if self.decimal_comma else text)
        except ArraycalError as error:
            raise ArraycalError(f"line {self.line}: column {role}: {error}") from None


class Table:
    """Finds the header under any title, and the delimiter from the header.

    Args:
        roles: for each role, a pattern of its column's name, in lower-case letters and digits.
        required: the roles that make a line the header.
        expected: the header to suggest when there is none.

    Attributes:
        headings: the plain name of each role's column.
        unknown: the headings that have no role.
    """

    def __init__(
        self, path: Path, roles: Mapping[str, str], required: set[str], expected: str
    ) -> None:
        self._lines = file_io.read_text(path).split("\n")
        for line, delimiter, cells in self._possible_headers():
            self.line, self._delimiter = line, delimiter
            names = [
                re.sub("[^a-z0-9]", "", c.lower().replace("\N{DEGREE SIGN}", "deg")) for c in cells
            ]
            found = [next((r for r in roles if re.fullmatch(roles[r], name)), "") for name in names]
            if required <= set(found):
                break
        else:
            raise ArraycalError(f"no header was found: the table must start with {expected}")
        for role in roles:
            if found.count(role) > 1:
                raise ArraycalError(f"line {self.line}: two columns hold {role}")
        self._width = len(cells)
        self._columns = {role: k for k, role in enumerate(found) if role}
        self.headings = {role: names[k] for role, k in self._columns.items()}
        self.unknown = [
            c.strip() for c, role in zip(cells, found, strict=True) if c.strip() and not role
        ]

    def __iter__(self) -> Iterator[Row]:
        """1,250 alone is ambiguous, but 0,5 anywhere in the table settles it."""
        cells = (cell for _, row in self._rows() for cell in row.values() if "," in cell)
        decimal_comma = any(map(numbers.shows_decimal_comma, cells))
        return (Row(line, row, decimal_comma) for line, row in self._rows())

    def _rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        body = self._lines[self.line :]
        if self._delimiter == " ":
            body = [" ".join(line.split()) for line in body]
        reader = csv.reader(
            io.StringIO("\n".join(body)), delimiter=self._delimiter, skipinitialspace=True
        )
        try:
            for raw in reader:
                line, cells = self.line + reader.line_num, [cell.strip() for cell in raw]
                if any(cells) and not cells[0].startswith("#"):
                    self._check(line, cells)
                    cells += [""] * self._width
                    yield line, {role: cells[k] for role, k in self._columns.items()}
        except csv.Error as error:
            raise ArraycalError(f"line {self.line + reader.line_num}: {error}") from None

    def _check(self, line: int, cells: list[str]) -> None:
        if any(cells[self._width :]) or len(cells) <= max(self._columns.values()):
            too_many = self._delimiter == "," and len(cells) > self._width
            raise ArraycalError(
                f"line {line}: {len(cells)} values under {self._width} headings"
                + ": with decimal commas, separate columns by semicolons" * too_many
            )
        if any("\n" in cell and self._delimiter in cell for cell in cells):
            raise ArraycalError(f"line {line}: a quotation mark before this is not closed")

    def _possible_headers(self) -> Iterator[tuple[int, str, list[str]]]:
        for number, line in enumerate(self._lines[:_HEADER_WITHIN], 1):
            line = line.lstrip("# ")[:10_000]
            for delimiter in ",;\t|":
                yield (
                    number,
                    delimiter,
                    next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []),
                )
            # Words with spaces between may just be a title, unless a row of as many follows.
            following = next(
                (text for text in self._lines[number : number + 9] if text.strip()), ""
            )
            if len(following.split()) == len(line.split()):
                yield number, " ", line.split()


def write_table(
    path: file_io.PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    """CSV, atomically. Text that a spreadsheet would run as a formula is marked as text."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow(
            f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell
            for cell in row
        )
    file_io.write_text(path, text.getvalue())
