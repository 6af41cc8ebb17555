# SPDX-License-Identifier: GPL-3.0-or-later
"""Tables of antenna positions."""

from functools import partial
from pathlib import Path

import numpy as np

from arraycal.errors import ArraycalError
from arraycal.files.columns import Parsers, in_column_unit, refuse_rows
from arraycal.text import file_io, numbers
from arraycal.text.delimited import Table, table_text

_ROLES = {axis: f"{axis}([cm]?m)?" for axis in "xyz"} | {"antenna": "antenna", "ports": "ports"}


def read_positions(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Positions in metres, shape (M, 2) or (M, 3), and the ports if the table has them."""
    with file_io.about(path):
        expected = "`x,y`, and may add z, antenna and ports"
        table = Table(table_text(path), _ROLES, [{"x", "y"}], expected)
        axes = [axis for axis in "xyz" if axis in table.headings]
        power = {axis: numbers.unit_exponent(table.headings[axis][1:], "m") or 0 for axis in axes}
        parsers: Parsers = dict.fromkeys(table.headings, numbers.parse_whole)
        parsers |= {axis: partial(in_column_unit, "m", power[axis]) for axis in axes}
        cells, lines = table.columns(parsers, lambda share: None)
        for role, values in cells.items():
            refuse_rows(np.isnan(values), lines, f"column {role}: a number is missing")
        antenna = cells.get("antenna", np.arange(len(lines)))
        if sorted(antenna) != list(range(len(lines))):
            raise ArraycalError(
                f"the column antenna must count from 0 to {len(lines) - 1}, each once"
            )
    order = np.argsort(antenna)
    places = np.transpose([cells[axis][order] / 10 ** -power[axis] for axis in axes])
    return places, cells["ports"][order].astype(int) if "ports" in cells else None
