# SPDX-License-Identifier: GPL-3.0-or-later
"""Rewrites the table in docs/findings.md from the catalogue of findings."""

import re
from pathlib import Path

from arraycal.core.catalogue import KINDS

PAGE = Path(__file__).resolve().parents[1] / "docs/findings.md"
HEADER = "| kind | severity | what was seen, and what is done | remedy |\n|---|---|---|---|\n"


def table() -> str:
    rows = []
    for kind in KINDS.values():
        remedy = re.sub(r"\{.*?\}", "N", kind.remedy.replace("{doubt}", ""))
        rows.append(f"| `{kind.name}` | {kind.severity.value} | {kind.meaning} | {remedy} |\n")
    return HEADER + "".join(rows)


def rewritten(page: str) -> str:
    return re.sub(re.escape(HEADER) + r"(\|.*\n)*", lambda _: table(), page)


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text()))
