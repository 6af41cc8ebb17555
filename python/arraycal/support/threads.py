# SPDX-License-Identifier: GPL-3.0-or-later
"""BLAS threads spin while they wait: on small matrices they cost time and starve the radios."""

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import scipy.linalg  # noqa: F401 (it may bring a BLAS of its own, which must be there to be found)
from threadpoolctl import ThreadpoolController

_MAPPED_FILES = Path("/proc/self/maps")


class _Controller(ThreadpoolController):
    def _find_libraries_with_dl_iterate_phdr(self) -> None:
        """Asks the kernel for the libraries, and not the loader.

        The loader holds its lock while it calls back into Python. A thread that imports an
        extension at that moment holds Python's lock and waits for the loader's: both freeze.
        """
        if not _MAPPED_FILES.exists():
            super()._find_libraries_with_dl_iterate_phdr()
            return
        lines = os.fsdecode(_MAPPED_FILES.read_bytes()).splitlines()
        for path in {line[line.index("/") :] for line in lines if "/" in line and ".so" in line}:
            with contextlib.suppress(OSError):  # it is mapped, but is no loaded library
                self._make_controller_from_path(path)


# They are found on import, so that no block's thread has to look for them.
_LIBRARIES = _Controller().select(user_api="blas").lib_controllers
_lock = threading.Lock()
_holders: list[list[int]] = []


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last thread to leave restores it."""
    with _lock:
        _holders.append(_holders[0] if _holders else [b.get_num_threads() for b in _LIBRARIES])
        for library in _LIBRARIES:
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            counts = _holders.pop()
            if not _holders:
                for library, count in zip(_LIBRARIES, counts, strict=True):
                    library.set_num_threads(count)
