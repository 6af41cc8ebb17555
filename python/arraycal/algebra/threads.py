# SPDX-License-Identifier: GPL-3.0-or-later
"""BLAS threads spin while they wait: on small matrices they cost time and starve the radios."""

import contextlib
import functools
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _controller().limit(limits=1, user_api="blas"):
        yield
