# SPDX-License-Identifier: GPL-3.0-or-later
# For type checkers only. An __init__.py here would hide GNU Radio's own package.
from typing import Any

def __getattr__(name: str) -> Any: ...
