# SPDX-License-Identifier: GPL-3.0-or-later
"""Measurement tables."""

import re
from pathlib import Path

import numpy as np

from arraycal.core.measurement import Measurement
from arraycal.errors import ArraycalError
from arraycal.files.reading import DEFAULTS, ReadOptions
from arraycal.support import checks, limits
from arraycal.text import file_io, numbers
from arraycal.text.delimited import Row, Table

_ROLES = {
    "rx": "rx|receiver",
    "tx": "tx|transmitter",
    "re": "re|real",
    "im": "im|imag|imaginary",
    "y": "y|value|complex",
    "db": "(mag|magnitude|gain|level|amplitude)?db",
    "deg": "(phase|angle)?deg(rees)?",
    "noise_var": "noisevar(iance)?",
    "freq_hz": "f(req(uency)?)?([kmg]?hz)?",
}
_VALUE_FORMS = ({"re", "im"}, {"db", "deg"}, {"y"})


def read_table(path: Path, options: ReadOptions = DEFAULTS) -> Measurement:
    """The table at `path`. Without a description, the array ends at the highest number in it."""
    antennas = options.antennas
    with file_io.about(path):
        table = Table(
            path, _ROLES, {"rx", "tx"}, "`rx,tx,re,im`, and may add noise_var and freq_hz"
        )
        form = _value_form(table)
        power = numbers.unit_exponent(
            re.sub("^f(req(uency)?)?", "", table.headings.get("freq_hz", "")), "Hz"
        )

        def index(text: str) -> int:
            number = checks.whole("an antenna", numbers.parse_whole(text), 0, limits.ANTENNAS)
            if antennas is not None and number > antennas:
                raise ArraycalError(f"antennas are 0 to {antennas - 1}, not {number}")
            return number

        def frequency(text: str) -> float:
            hertz = numbers.parse_real(text, "Hz", power or 0)
            if power is None and text[-1].isdigit() and 0 < abs(hertz) < 1e5:
                raise ArraycalError(f"{text} needs a unit: name the column freq_hz or freq_mhz")
            return hertz

        values: dict[tuple[int, int, float], tuple[complex, float, int]] = {}
        for row in table:
            freq_hz = row.get("freq_hz", frequency) if "freq_hz" in table.headings else 0.0
            key = (row.get("rx", index), row.get("tx", index), freq_hz)
            if key in values:
                raise ArraycalError(
                    f"line {row.line}: y[{key[0]},{key[1]}] was already given on line "
                    f"{values[key][2]}. A table holds one sounding"
                )
            noise_var = np.nan if row.is_empty("noise_var") else row.get("noise_var", _variance)
            values[key] = (_value(row, form), noise_var, row.line)
        return _measurement(values, "freq_hz" in table.headings, antennas)


def _value_form(table: Table) -> set[str]:
    # Other columns are the user's notes, but one that was meant for us must not be passed over.
    for heading in table.unknown:
        if re.search("nois|freq|var", heading.lower()):
            raise ArraycalError(
                f"line {table.line}: unknown column {heading!r}: name it noise_var or freq_hz"
            )
    for form in _VALUE_FORMS:
        if form <= set(table.headings):
            return form
    raise ArraycalError(
        f"line {table.line}: the value needs the columns re and im, or db and deg, or y. "
        f"There are {checks.listed([*table.headings, *table.unknown])}"
    )


def _value(row: Row, form: set[str]) -> complex:
    if all(row.is_empty(role) for role in form):
        return complex(np.nan)
    if "y" in form:
        return row.get("y", numbers.parse_complex)
    if "re" in form:
        return complex(row.get("re", numbers.parse_real), row.get("im", numbers.parse_real))
    degrees = row.get("deg", lambda text: numbers.parse_real(text, "deg"))
    return row.get("db", lambda text: numbers.from_polar(numbers.parse_real(text, "dB"), degrees))


def _variance(text: str) -> float:
    return checks.real("it", numbers.parse_real(text), 0)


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
        pairs[:, 0],
        pairs[:, 1],
        spread(y),
        None if np.isnan(noise_var).all() else spread(noise_var),
        freq_hz if has_frequencies else None,
    )
