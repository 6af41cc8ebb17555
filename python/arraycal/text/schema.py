# SPDX-License-Identifier: GPL-3.0-or-later
"""The base of all file schemas, and the types of their fields.

Pydantic's first interface is used because Debian 12 and Ubuntu 24.04 package nothing newer.
Pydantic 2 carries it as `pydantic.v1`.
"""

import difflib
from collections.abc import Callable, Collection, Iterator, Mapping
from configparser import ConfigParser
from typing import TYPE_CHECKING, Any, TypeVar

from arraycal.errors import ArraycalError
from arraycal.support import checks
from arraycal.text import numbers
from arraycal.text.file_io import about

if TYPE_CHECKING:
    import pydantic
else:
    try:
        from pydantic import v1 as pydantic
    except ImportError:
        import pydantic

Location = tuple[str | int, ...]
_S = TypeVar("_S", bound="Section")


class Section(pydantic.BaseModel):
    """A mapping with fixed keys, in any letter case. A key left empty keeps its default."""

    class Config:
        allow_mutation = False
        extra = "forbid"

    @pydantic.root_validator(pre=True)
    def _plain_keys(cls, values: Mapping[Any, Any]) -> dict[str, Any]:
        return {
            plain_key(key): value
            for key, value in values.items()
            if value is not None or plain_key(key) not in cls.__fields__
        }

    @classmethod
    def validate(cls: type[_S], value: Any) -> _S:
        if isinstance(value, cls):
            return value
        if not isinstance(value, Mapping):
            raise ValueError(
                f"expected keys and values, such as `{next(iter(cls.__fields__))}: ...`"
            )
        return cls(**{str(key): item for key, item in value.items()})

    @classmethod
    def parse(cls: type[_S], data: Any, lines: Mapping[Location, int] | None = None) -> _S:
        """Raises ArraycalError for the first problem, with its line if `lines` has it."""
        try:
            return cls.validate(data)
        except pydantic.ValidationError as invalid:
            errors = sorted(invalid.errors(), key=lambda e: e["type"] != "value_error.extra")
            place = tuple(part for part in errors[0]["loc"] if part != "__root__")
            cause = cls._cause(errors[0]["type"], errors[0]["msg"], place)
            raise located(place, cause, lines) from None
        except ValueError as invalid:
            raise ArraycalError(str(invalid)) from None

    @classmethod
    def _cause(cls, kind: str, message: str, place: Location) -> str:
        if kind == "value_error.missing":
            return "this key is required"
        if kind != "value_error.extra":
            return message
        section: Any = cls
        for part in place[:-1]:
            section = section.__fields__[part].type_ if isinstance(part, str) else section
        known = list(section.__fields__)
        close = difflib.get_close_matches(str(place[-1]), known, 1)
        hint = f"did you mean `{close[0]}`?" if close else f"the keys are {', '.join(known)}"
        return f"unknown key; {hint}"


def plain_key(key: object) -> str:
    return "_".join(str(key).lower().replace("-", " ").split())


def located(place: Location, cause: str, lines: Mapping[Location, int] | None) -> ArraycalError:
    known = [lines[place[:k]] for k in range(1, len(place) + 1) if lines and place[:k] in lines]
    name = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)[1:]
    line = f"line {known[-1]}: " if known else ""
    key = f"`{name}`: " if name else ""
    return ArraycalError(line + key + cause)


def require_version(version: object, newest: int, kind: str) -> None:
    """Refuses a file from a later release before its unknown keys can confuse the message."""
    with about("the format version"):
        number = _whole(version)
    if number > newest:
        raise ArraycalError(
            f"this {kind} has format version {version}, and this release reads up to version "
            f"{newest}: it needs a newer gr-arraycal"
        )


def parsed(parse: Callable[[Any], Any]) -> Any:
    """A field type whose values go through `parse`."""

    def validate(value: Any) -> Any:
        try:
            return parse(value)
        except ArraycalError as error:
            raise ValueError(str(error)) from None

    def validators() -> Iterator[Callable[[Any], Any]]:
        yield validate

    return type("Parsed", (), {"__get_validators__": staticmethod(validators)})


def _whole(value: Any) -> int:
    if isinstance(value, str):
        return numbers.parse_whole(value)
    return checks.whole("it", value, -(2**53))


def _real(value: Any, unit: str = "") -> float:
    return numbers.parse_real(value, unit) if isinstance(value, str) else checks.real("it", value)


def complex_value(value: Any) -> complex:
    """A number, text such as 1+2j, [re, im], or {db: ..., deg: ...}."""
    if isinstance(value, Mapping):
        polar = {plain_key(key): item for key, item in value.items()}
        if "db" not in polar or not set(polar) <= {"db", "deg"}:
            raise ArraycalError("a gain in polar form is written {db: -30, deg: 45}")
        return numbers.from_polar(_real(polar["db"], "dB"), _real(polar.get("deg", 0), "deg"))
    if isinstance(value, list | tuple) and len(value) == 2:
        return complex(_real(value[0]), _real(value[1]))
    if isinstance(value, complex):
        return complex(_real(value.real), _real(value.imag))
    return numbers.parse_complex(value) if isinstance(value, str) else complex(_real(value))


def _flag(value: Any) -> bool:
    word = str(value).strip().lower() if isinstance(value, str | int) else ""
    if word not in ConfigParser.BOOLEAN_STATES:
        raise ArraycalError("it must be true or false")
    return ConfigParser.BOOLEAN_STATES[word]


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ArraycalError("it must be text")
    return value.strip()


def whole(low: int = 0, high: float = 2**53) -> Any:
    return parsed(lambda value: checks.whole("it", _whole(value), low, high))


def real(unit: str = "", low: float = -1e30, high: float = 1e30) -> Any:
    return parsed(lambda value: checks.real("it", _real(value, unit), low, high))


def _gains_db(value: Any) -> tuple[float, ...]:
    """One value, or a list."""
    values = value if isinstance(value, list | tuple) else [value]
    return tuple(checks.real("it", _real(each, "dB"), -200, 200) for each in values)


def choice(names: Collection[str]) -> Any:
    return parsed(lambda value: checks.one_of("it", plain_key(_text(value)), list(names)))


if TYPE_CHECKING:
    Whole = int
    Positive = int
    Real = float
    Share = float
    Hertz = float
    Rate = float
    Seconds = float
    Decibels = float
    Amount = float
    Spread = float
    Degrees = float
    Gains = tuple[float, ...]
    Complex = complex
    Flag = bool
    Text = str
else:
    Whole = whole()
    Positive = whole(1)
    Real = real("", -1e200, 1e200)
    Share = real("", 0, 1)
    Amount = real("", 0, 1_000_000)
    Hertz = real("Hz", -1e13, 1e13)
    Rate = real("Hz", 1, 100_000_000_000)
    Seconds = real("s", 0, 1_000_000)
    Decibels = real("dB", -200, 200)
    Degrees = real("deg", 0, 180)
    Spread = real("dB", 0, 40)
    Gains = parsed(_gains_db)
    Complex = parsed(complex_value)
    Flag = parsed(_flag)
    Text = parsed(_text)
