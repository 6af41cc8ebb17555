# SPDX-License-Identifier: GPL-3.0-or-later
"""Libraries that only some formats need, and that `cmake --install` does not bring."""

import importlib
from types import ModuleType

from arraycal.errors import ArraycalError


def require(module: str, package: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ArraycalError(
            f"this needs the Python package {package} ({error}). `arraycal doctor` shows how to "
            "install it without replacing GNU Radio's numpy"
        ) from error
