# SPDX-License-Identifier: GPL-3.0-or-later
"""Our version, and the oldest GNU Radio. The build reads this file before anything is installed."""

import re

__version__ = "0.2.0"

OLDEST_GNURADIO = "3.10.5"
"""Debian 12's. Older ones, such as Ubuntu 22.04's, are built on a numpy before 1.24."""


def gnuradio_refusal(found: str) -> str:
    """Why the GNU Radio of this version cannot be used; empty if it can."""
    if _numbers(found) >= _numbers(OLDEST_GNURADIO):
        return ""
    return (
        f"GNU Radio {found} is too old: the blocks need {OLDEST_GNURADIO} or later, as in "
        "Debian 12, Ubuntu 24.04 and radioconda. Ubuntu 22.04 has 3.10.1."
    )


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]
