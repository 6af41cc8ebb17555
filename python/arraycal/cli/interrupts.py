# SPDX-License-Identifier: GPL-3.0-or-later
"""Ctrl-C while libraries load. This module imports none of them."""

import contextlib
import signal
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def interruptible_imports() -> Iterator[None]:
    """Ctrl-C ends the process at once: a library would turn it into any error, with a traceback."""
    is_ours = threading.current_thread() is threading.main_thread()
    if not is_ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
