# SPDX-License-Identifier: GPL-3.0-or-later
"""Brings the kinds, severities and remedies in docs/findings.md up to date with the catalogue."""

import re
from pathlib import Path

from arraycal.core.catalogue import KINDS

PAGE = Path(__file__).resolve().parents[1] / "docs/findings.md"
HEADER = "| kind | severity | what was seen, and what is done | remedy |\n|---|---|---|---|\n"
UNWRITTEN = "(to be written)"


def table(page: str) -> str:
    meanings = dict(re.findall(r"^\| `(\w+)` \|[^|]*\| ([^|]*) \|[^|]*\|$", page, re.M))
    rows = []
    for kind in KINDS.values():
        remedy = re.sub(r"\{.*?\}", "N", kind.remedy.replace("{doubt}", ""))
        meaning = meanings.get(kind.name, UNWRITTEN)
        rows.append(f"| `{kind.name}` | {kind.severity.value} | {meaning} | {remedy} |\n")
    return HEADER + "".join(rows)


def rewritten(page: str) -> str:
    return re.sub(re.escape(HEADER) + r"(\|.*\n)*", lambda _: table(page), page)


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text()))
