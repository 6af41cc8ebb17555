# SPDX-License-Identifier: GPL-3.0-or-later
"""Checks of the arguments that come from users' programs, and of what is installed."""

import importlib
import logging
import math
import numbers
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from arraycal.errors import ArraycalError

warn = logging.getLogger("arraycal").warning
"""For input that is accepted, but may not mean what its writer thought. It takes a %-format."""


def whole(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """`value` as an int from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ArraycalError(f"{name} must be a whole number, not {value!r}")
    real(name, value, low, high)
    return int(value)


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ArraycalError(f"{name} must be a number, not {value!r}")
    size: Any = abs(value)
    if not size < 1e300:
        raise ArraycalError(f"{name} must be finite, not {value}")
    if float(value) < low:
        raise ArraycalError(f"{name} must be at least {low:g}, not {value}")
    if float(value) > high:
        raise ArraycalError(f"{name} is {value}, above the limit of {high:,}")
    return float(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ArraycalError(f"{name} must be one of {', '.join(choices)}; not {value!r}")
    return value


def array(name: str, value: Any, dtype: type = complex) -> np.ndarray:
    """`value` as a new read-only array of complex or float."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in ("iufc" if dtype is complex else "iuf"):
            raise TypeError
    except (TypeError, ValueError):
        kind = "numbers" if dtype is complex else "real numbers"
        raise ArraycalError(f"{name} must hold {kind} in a regular array") from None
    result: np.ndarray = given.astype(dtype)
    result.flags.writeable = False
    return result


def gains(name: str, value: Any) -> np.ndarray:
    values = array(name, value)
    if not np.all((abs(values) > 1e-30) & (abs(values) < 1e30)):
        raise ArraycalError(f"{name} must be finite and not zero")
    return values


def each(name: str, value: Any, count: int, owner: str, dtype: type = complex) -> np.ndarray:
    """One value, or one for each of `count` owners, as an array of shape (count,)."""
    values = array(name, value, dtype)
    if values.shape not in ((), (count,)):
        raise ArraycalError(
            f"{name} must be one value, or one for each {owner} ({count}); "
            f"its shape is {values.shape}"
        )
    return np.broadcast_to(values, (count,))


def listed(items: Iterable[Any], most: int = 8) -> str:
    """Items for a message, cut short when there are many."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def named(noun: str, items: Iterable[Any]) -> str:
    """For a message: "antenna 3", or "antennas 3, 4"."""
    items = list(items)
    return f"{noun}{'s' * (len(items) != 1)} {listed(items)}"


def library(package: str) -> ModuleType:
    """Imports one that only some formats need, and that `cmake --install` does not bring."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ArraycalError(
            f"this needs the Python package {package} ({error}). `arraycal doctor` shows how to "
            "install it without replacing GNU Radio's numpy"
        ) from error
