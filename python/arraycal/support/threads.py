# SPDX-License-Identifier: GPL-3.0-or-later
"""BLAS threads spin while they wait: on small matrices they cost time and starve the radios."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[list[int]] = []


@functools.cache
def _libraries() -> list[Any]:
    """The controller's own `limit` describes every library anew at each call."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last thread to leave restores it."""
    with _lock:
        _holders.append(_holders[0] if _holders else [b.get_num_threads() for b in _libraries()])
        for library in _libraries():
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            counts = _holders.pop()
            if not _holders:
                for library, count in zip(_libraries(), counts, strict=True):
                    library.set_num_threads(count)
