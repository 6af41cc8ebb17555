# SPDX-License-Identifier: GPL-3.0-or-later
"""Remembering what depends only on the wiring, which a running array asks for at every sounding."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

_P = ParamSpec("_P")
_T = TypeVar("_T")
_KEPT = 4
_stores: list[list[tuple[list[Any], Any]]] = []


def remembered(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Keeps the last few results, by their arguments. Callers must not change them."""
    store: list[tuple[list[Any], Any]] = []
    _stores.append(store)

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        named = {name: _comparable(value) for name, value in kwargs.items()}
        key = [*map(_comparable, args), named]
        for known, result in store[:]:
            if known == key:
                return result
        result = function(*args, **kwargs)
        if isinstance(result, np.ndarray):
            result.flags.writeable = False
        store[:] = [(key, result), *store[: _KEPT - 1]]
        return result

    return call


def forget_all() -> None:
    for store in _stores:
        store.clear()


def _comparable(value: Any) -> Any:
    return (value.shape, value.dtype, value.tobytes()) if isinstance(value, np.ndarray) else value
