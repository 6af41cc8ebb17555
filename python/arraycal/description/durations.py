# SPDX-License-Identifier: GPL-3.0-or-later
"""Durations, which a description may give in seconds or in samples."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

from arraycal.description.sections import ArraySections
from arraycal.errors import ArraycalError
from arraycal.sounding.settings import SoundingSection
from arraycal.text import numbers, schema

_LENGTHS = [("sounding", key) for key in ("length", "prefix", "guard", "max_delay")]
_LENGTHS += [("simulation", key) for key in ("delay", "skew")]
_LONGEST_BARE_S = {"period": 30, "timeout": 999}
"""A larger number without a unit was probably meant as samples. For other keys it is 10."""
_LOWEST_BARE_HZ = 1e5


def in_own_units(
    data: dict[str, Any], lines: Mapping[schema.Location, int] | None
) -> dict[str, Any]:
    """`data` with each duration in seconds and each length in samples, however it was written."""
    for place, value in _stated_durations(data):
        try:
            if (count := numbers.in_samples(value)) is None:
                continue
        except ArraycalError as error:
            raise schema.located(place, str(error), lines) from None
        data = _with_value(data, place, repr(count) if place in _LENGTHS else count / _rate(data))
    return data


def warn_of_bare_numbers(data: dict[str, Any], subject: object) -> None:
    """Warns of numbers without a unit that were probably meant in another. `data` must be valid."""
    log = logging.getLogger("arraycal")
    for place, value in _stated_durations(data):
        number = _bare_number(value)
        if place not in _LENGTHS and number > _LONGEST_BARE_S.get(place[-1], 10):
            log.warning(
                "%s: `%s` has no unit, and so is %g seconds. Write `%g samples` if you mean those, "
                "or `%g s`.",
                *(subject, ".".join(place), number, number, number),
            )
    if 0 < (hertz := _bare_number(_value_at(data, ("sounding", "frequency")))) < _LOWEST_BARE_HZ:
        log.warning("%s: `sounding.frequency` has no unit, and so is %g Hz.", subject, hertz)


def _stated_durations(data: dict[str, Any]) -> Iterator[tuple[tuple[str, ...], Any]]:
    for place in [*_durations(ArraySections), *_LENGTHS]:
        if (value := _value_at(data, place)) is not None:
            yield place, value


def _durations(section: Any) -> Iterator[tuple[str, ...]]:
    for name, field in section.__fields__.items():
        if field.type_ is schema.Seconds:
            yield (name,)
        elif hasattr(field.type_, "__fields__"):
            yield from ((name, *rest) for rest in _durations(field.type_))


def _rate(data: dict[str, Any]) -> float:
    try:
        stated = _value_at(data, ("sounding", "sample_rate"))
        return SoundingSection.parse({"sample_rate": stated}).sample_rate
    except ArraycalError:  # which the whole description will then report, with its line
        return 1.0


def _bare_number(value: Any) -> float:
    try:
        return float(str(value).replace(",", "."))
    except ValueError:
        return 0.0


def _value_at(data: Any, place: tuple[str, ...]) -> Any:
    for name in place:
        items = data.items() if isinstance(data, Mapping) else ()
        data = next((value for key, value in items if schema.plain_key(key) == name), None)
    return data


def _with_value(data: Any, place: tuple[str, ...], value: Any) -> Any:
    if not place:
        return value
    return {
        key: _with_value(item, place[1:], value) if schema.plain_key(key) == place[0] else item
        for key, item in data.items()
    }
