# SPDX-License-Identifier: GPL-3.0-or-later
"""Tables of antenna positions."""

from pathlib import Path

import numpy as np

from arraycal.errors import ArraycalError
from arraycal.text import file_io, numbers
from arraycal.text.delimited import Table
from arraycal.text.sheets import table_text

_ROLES = {axis: f"{axis}([cm]?m)?" for axis in "xyz"} | {"antenna": "antenna", "ports": "ports"}


def read_positions(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Positions in metres, shape (M, 2) or (M, 3), and the ports if the table has them."""
    with file_io.about(path):
        table = Table(
            table_text(path), _ROLES, [{"x", "y"}], "`x,y`, and may add z, antenna and ports"
        )
        rows = list(table)
        if not rows:
            raise ArraycalError("the table has a header but no rows")
        if "antenna" in table.headings:
            rows.sort(key=lambda row: row.get("antenna", numbers.parse_whole))
            if [row.get("antenna", numbers.parse_whole) for row in rows] != list(range(len(rows))):
                raise ArraycalError(
                    f"the column antenna must count from 0 to {len(rows) - 1}, each once"
                )

        def column(axis: str) -> list[float]:
            power = numbers.unit_exponent(table.headings[axis][1:], "m") or 0
            return [
                row.get(axis, lambda text: numbers.parse_real(text, "m", power)) for row in rows
            ]

        places = np.transpose([column(axis) for axis in "xyz" if axis in table.headings])
        if "ports" not in table.headings:
            return places, None
        return places, np.array([row.get("ports", numbers.parse_whole) for row in rows])
