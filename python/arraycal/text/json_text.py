# SPDX-License-Identifier: GPL-3.0-or-later
"""JSON, with its errors as ours."""

import json
from typing import Any

from arraycal.errors import ArraycalError


def parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ArraycalError(f"line {error.lineno}: this is not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise ArraycalError("this JSON is nested too deeply, or holds an absurd number") from None
