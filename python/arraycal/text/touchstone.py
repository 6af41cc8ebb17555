# SPDX-License-Identifier: GPL-3.0-or-later
"""Touchstone files, versions 1 and 2.

scikit-rf's reader is not used: it misreads triangular two-ports and the Y-parameters of version 1,
and takes a file that was cut short. The tests compare this one with it on all else.
"""

import re
import warnings
from pathlib import Path

import numpy as np

from arraycal.errors import ArraycalError
from arraycal.support import checks, limits
from arraycal.text import file_io, numbers

SUFFIXES = r"[syzhg]\d{1,4}p|ts"
_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "h", "g"), ("ma", "ri", "db"))
"""The units, parameters and forms that the option line may name. The first is the default."""
_KEYWORD = re.compile(r"^[ \t]*(?:\[([^\]\n]{1,60})\]|(#))(.*)", re.M)
_NOISE_COLUMNS = 5


def read_touchstone(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, shape (F,), and S[to port, from port, frequency]."""
    with file_io.about(path):
        if not re.fullmatch(SUFFIXES, path.suffix[1:].lower()):
            raise ArraycalError("a Touchstone file's name ends in .s2p, .s3p and so on, or .ts")
        text = re.sub(r"!.*", "", file_io.read_text(path))
        sections = _sections(text)
        if "#" not in sections:
            raise ArraycalError("the option line, such as `# GHz S RI R 50`, is missing")
        if "mixed-mode order" in sections:
            raise ArraycalError(
                "it holds mixed-mode parameters, whose ports are not antennas: save it single-ended"
            )
        option_line, _, data = sections["#"].partition("\n")
        unit, parameter, form, stated_ohms = _options(option_line)
        is_first_version = "version" not in sections
        ports = numbers.parse_whole(sections.get("number of ports", path.suffix[2:-1] or "0"))
        checks.whole("the number of ports", ports, 1, int(limits.LINKS**0.5))
        data = sections.pop("network data", data)
        if ports == 2 and is_first_version:
            data = _without_noise_data(data)

        rows, columns = _layout(ports, sections)
        table = _table(_values(data, text), 1 + 2 * len(rows), sections)
        matrix = np.zeros((len(table), ports, ports), complex)
        matrix[:, columns, rows] = values = _complex(table[:, 1::2], table[:, 2::2], form)
        matrix[:, rows, columns] = values
        # Version 1 gives other parameters than S in units of the reference impedance.
        ohms = [1.0] if is_first_version else _values(sections.get("reference", ""), text).tolist()
        s = _scattering(matrix, parameter, ohms or stated_ohms or [50.0])
        return table[:, 0] * _UNITS[unit], s.transpose(1, 2, 0)


def _sections(text: str) -> dict[str, str]:
    """What follows each keyword, up to the next. Only the first option line counts."""
    sections: dict[str, str] = {}
    marks = list(_KEYWORD.finditer(text))
    name = ""
    is_information = False
    for mark, following in zip(marks, [*marks[1:], None], strict=False):
        key = " ".join((mark[1] or mark[2]).lower().split())
        end = following.start() if following else None
        is_information = key == "begin information" or (is_information and key != "end information")
        if key == "#" and key in sections and not is_information:
            sections[name] += text[mark.end() : end]
        elif not is_information:
            name = key
            sections[key] = text[mark.start(3) : end]
    return sections


def _options(line: str) -> tuple[str, str, str, list[float]]:
    """The unit, the parameter, the form and the ohms. They come in any order, or are left out."""
    words = line.lower().split()
    unit, parameter, form = (
        next((word for word in reversed(words) if word in choices), choices[0])
        for choices in _OPTIONS
    )
    rest = [word.removeprefix("r") for word in words if word not in sum(_OPTIONS, ("r",))]
    with file_io.about("the option line"):
        ohms = [checks.real("R", numbers.parse_real(word), 1e-9) for word in rest]
    return unit, parameter, form, ohms


def _layout(ports: int, sections: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each value of one frequency."""
    form = sections.get("matrix format", "full").strip().lower()
    if checks.one_of("[Matrix Format]", form, ("full", "lower", "upper")) != "full":
        return np.tril_indices(ports) if form == "lower" else np.triu_indices(ports)
    rows, columns = np.indices((ports, ports)).reshape(2, -1)
    order = sections.get("two-port data order", "21_12").strip()
    checks.one_of("[Two-Port Data Order]", order, ("12_21", "21_12"))
    return (columns, rows) if ports == 2 and order == "21_12" else (rows, columns)


def _without_noise_data(data: str) -> str:
    """Cuts off noise parameters, which in version 1 show only by a lower frequency."""
    lines = [line.split() for line in data.split("\n") if line.strip()]
    for k in range(1, len(lines)):
        if len(lines[k]) == _NOISE_COLUMNS < len(lines[k - 1]):
            frequency, before = (numbers.parse_real(lines[j][0]) for j in (k, k - 1))
            if frequency <= before and all(len(line) == _NOISE_COLUMNS for line in lines[k:]):
                return "\n".join(map(" ".join, lines[:k]))
    return data


def _values(data: str, whole: str) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            values = np.fromstring(data, sep=" ") if data and not data.isspace() else np.zeros(0)
            if np.isfinite(values).all():
                return values
        except (ValueError, DeprecationWarning):
            pass
    for word in re.finditer(r"\S+", data):
        if "," in word[0] or not numbers.can_parse(numbers.parse_real, word[0]):
            place = re.search(rf"(?<!\S){re.escape(word[0][:400])}", whole)
            line = whole.count("\n", 0, place.start() if place else 0) + 1
            raise ArraycalError(f"line {line}: {word[0][:40]!r} is not a number")
    raise ArraycalError("its numbers cannot be read")


def _table(values: np.ndarray, width: int, sections: dict[str, str]) -> np.ndarray:
    """A row for each frequency. Of one that is repeated, as between two sweeps, the first."""
    count = len(values) // width
    stated = sections.get("number of frequencies")
    if len(values) % width or not count or (stated and numbers.parse_whole(stated) > count):
        of = f" of {stated.strip()}" if stated else ""
        raise ArraycalError(
            f"the file is cut short, or has other ports than it says: its {len(values)} numbers "
            f"make {len(values) / width:.4g} frequencies{of}"
        )
    if stated and numbers.parse_whole(stated) < count:
        raise ArraycalError(f"it holds {count} frequencies, and says that it has {stated.strip()}")
    if "version" in sections and "end" not in sections:
        raise ArraycalError("the file is cut short: [End] is missing")
    table = values.reshape(count, width)
    step = np.diff(table[:, 0], prepend=-np.inf)
    if (step < 0).any():
        raise ArraycalError(
            f"its frequencies stop rising after {table[np.argmax(step < 0) - 1, 0]:.10g}"
        )
    return table if step.all() else table[step > 0]


def _complex(first: np.ndarray, second: np.ndarray, form: str) -> np.ndarray:
    if form == "ri":
        return first + 1j * second
    size = first if form == "ma" else 10 ** (first.clip(max=600) / 20)
    return size * np.exp(1j * np.radians(second))


def _scattering(matrix: np.ndarray, parameter: str, ohms: list[float]) -> np.ndarray:
    if parameter == "s":
        return matrix
    ports = matrix.shape[1]
    if len(ohms) not in (1, ports) or min(ohms) <= 0 or (parameter in "hg" and ports != 2):
        raise ArraycalError(
            f"its reference impedances or {parameter.upper()}-parameters do not suit {ports} ports"
        )
    # A port is 1 where the parameters give its voltage, and -1 where they give its current.
    # With N in units of the reference impedances, S = sign (N + 1)^-1 (N - 1).
    sign = np.resize({"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}[parameter], ports)
    scale = np.resize(ohms, ports) ** (-sign / 2)
    normalised = matrix * np.outer(scale, scale)
    one = np.eye(ports)
    try:
        return sign[:, None] * np.linalg.solve(normalised + one, normalised - one)
    except np.linalg.LinAlgError:
        raise ArraycalError(f"its {parameter.upper()}-parameters have no S-parameters") from None
