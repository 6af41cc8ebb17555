# SPDX-License-Identifier: GPL-3.0-or-later
"""Numbers as people write them: 1e6, 2.4 GHz, 0,5, 1+2i."""

import cmath
import math
import re
from collections.abc import Callable

from arraycal.errors import ArraycalError

_DIGITS = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_LONGEST = 400
"""This many characters are enough for any double that is written without an exponent."""
_NAN = re.compile(
    r"\(?[-+]?nan(\s*[-+]+\s*\w[\w.+-]*[ij]|[ij])?\)?|\(?[-+\d.e]+\s*[-+]+\s*nan[ij]\)?"
)
_EMPTY = ("", "na", "n/a", "#n/a", "<na>", "null", "none", "-")
_YES = ("yes", "y", "true", "t", "on", "ok", "valid", "ja", "wahr", "oui", "vrai", "verdadero")
_NO = ("no", "n", "false", "f", "off", "bad", "invalid", "nein", "falsch", "non", "faux", "falso")
_QUANTITY = re.compile(rf"([-+]?{_DIGITS})\s*(\D*)", re.ASCII)
_PREFIXES = {"": 0, "k": 3, "K": 3, "M": 6, "G": 9, "g": 9, "m": -3, "u": -6, "n": -9, "p": -12}
_PREFIXES |= {"\N{MICRO SIGN}": -6, "\N{GREEK SMALL LETTER MU}": -6, "c": -2}
_SPELLINGS = {
    "Hz": ("hz", "s/s", "sa/s", "sps"),
    "s": ("s",),
    "m": ("m",),
    "samples": ("samples", "sample"),
    "rad": ("rad",),
    "dB": ("db",),
    "deg": ("deg", "degree", "degrees", "\N{DEGREE SIGN}"),
}


def unit_exponent(suffix: str, unit: str) -> int | None:
    """The power of ten that a suffix such as GHz stands for, or None if it is not of `unit`."""
    for spelling in _SPELLINGS.get(unit, ()):
        prefix = suffix[: -len(spelling)]
        if suffix.lower().endswith(spelling) and prefix in _PREFIXES:
            if unit in ("dB", "deg", "rad", "samples"):
                return None if prefix else 0
            # Nobody means millihertz or megaseconds here.
            return {"Hz": 6, "s": -3, "m": -3}[unit] if prefix in ("m", "M") else _PREFIXES[prefix]
    return None


def parse_real(text: str, unit: str = "", exponent: int = 0) -> float:
    """A finite number in `unit`. One written without a unit is multiplied by 10 ** exponent."""
    match = _QUANTITY.fullmatch(_with_point(text.strip()))
    power = None if match is None else unit_exponent(match[2], unit) if match[2] else exponent
    if match is None or power is None:
        raise ArraycalError(f"{_shown(text)} is not a number" + (f" in {unit}" if unit else ""))
    mantissa, _, written = match[1].lower().partition("e")
    value = float(f"{mantissa}e{int(written[:9] or 0) + power}")
    if not math.isfinite(value):
        raise ArraycalError(f"{_shown(text)} is too large")
    return value


def is_missing(text: str) -> bool:
    """Empty, or NaN as numpy, MATLAB, pandas or a spreadsheet writes it."""
    text = text.strip().lower()
    return text in _EMPTY or (len(text) < _LONGEST and "nan" in text and bool(_NAN.fullmatch(text)))


def in_samples(text: object) -> float | None:
    """The number in a text such as "4096 samples"; None if that is not its unit."""
    is_counted = isinstance(text, str) and text.strip().lower().endswith(_SPELLINGS["samples"])
    return parse_real(str(text), "samples") if is_counted else None


def parse_whole(text: str) -> int:
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,16}|0[bB][01]{1,64}", text.strip()):
        return int(text, 0)
    if re.fullmatch(r"\d{1,3}\.\d{3}", text.strip()) and float(text) >= 1:
        raise ArraycalError(f"{_shown(text)} is ambiguous: write it without a separator")
    value = parse_real(text)
    if not value.is_integer() or abs(value) > 2**53:
        raise ArraycalError(f"{_shown(text)} is not a whole number")
    return int(value)


def parse_complex(text: str) -> complex:
    """Such as 0.5, 1+2j, 1 - 2i, (1+2j) or 1+j2."""
    compact = re.sub(r"\s*([-+*])\s*", r"\1", _with_point(text.strip().strip("()").strip()))
    compact = compact.lower().replace("i", "j").replace("*", "").replace("+-", "-")
    compact = re.sub(rf"j({_DIGITS})$", r"\1j", compact)
    try:
        # To a spreadsheet, a real number in brackets is negative.
        is_plain = "_" not in compact and ("(" not in text or "j" in compact)
        if is_plain and cmath.isfinite(value := complex(compact)):
            return value
    except ValueError:
        pass
    raise ArraycalError(f"{_shown(text)} is not a complex number such as 0.1-0.2j")


def can_parse(parse: Callable[[str], object], text: str) -> bool:
    try:
        parse(text)
    except ArraycalError:
        return False
    return True


def parse_flag(text: str) -> float:
    """1 for yes and 0 for no, also in the words of spreadsheets in other languages."""
    word = text.strip().lower()
    if word in _YES + _NO:
        return float(word in _YES)
    try:
        return parse_real(text)
    except ArraycalError:
        raise ArraycalError(f"{_shown(text)} is neither yes nor no") from None


def from_polar(db: float, degrees: float) -> complex:
    if abs(db) > 600:
        raise ArraycalError(f"{db:g} dB is not a possible level")
    return cmath.rect(10 ** (db / 20), math.radians(degrees))


def shows_decimal_comma(text: str) -> bool:
    """Whether a comma in `text` can only be a decimal one, as in 0,5 but not in 1,250."""
    has_comma = len(text) < _LONGEST and bool(re.search(r"\d,\d", text))
    return has_comma and "." not in text and not _is_grouped(text, ",")


def from_decimal_comma(text: str) -> str:
    """For a number from a file that is known to use decimal commas."""
    if _is_grouped(text, r"\."):
        raise ArraycalError(f"{_shown(text)} is ambiguous in a file with decimal commas")
    return text if "." in text else text.replace(",", ".")


def _is_grouped(text: str, separator: str) -> bool:
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({separator}\d{{3}})+(\s*[^\deE]\D*)?", text))


def _with_point(text: str) -> str:
    if len(text) > _LONGEST:
        raise ArraycalError(f"{_shown(text)} is too long for a number")
    if "," not in text:
        return text
    if "." in text or _is_grouped(text, ","):
        raise ArraycalError(
            f"{_shown(text)} is ambiguous: write it with a decimal point and no thousands separator"
        )
    return text.replace(",", ".")


def _shown(text: str) -> str:
    return repr(text if len(text) < 40 else text[:37] + "...")
