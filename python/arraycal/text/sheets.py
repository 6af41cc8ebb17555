# SPDX-License-Identifier: GPL-3.0-or-later
"""The text of a table, be it in a text file or on a sheet of a workbook."""

import csv
import io
import re
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

from arraycal.errors import ArraycalError
from arraycal.support import checks, limits
from arraycal.text import file_io

WORKBOOKS = "xlsx|xlsm"
_TWO_NUMBERS = re.compile(r"[\dijN)]\t[-+(.\dN]")
"""Numbers in neighbouring cells tell a table from a sheet of notes."""
_MOST_CELLS = 20_000_000


def table_text(path: Path, sheet: str | None = None) -> str:
    """A file's text. A workbook gives the named `sheet`, or the only one that holds a table."""
    if path.suffix[1:].lower() not in WORKBOOKS.split("|"):
        return file_io.read_text(path)
    openpyxl = checks.library("openpyxl")
    stream = io.BytesIO(file_io.read_bytes(path, limits.TEXT_FILE_BYTES))
    with file_io.foreign_parser("workbook"):
        require_unpackable(stream, limits.TEXT_FILE_BYTES)
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        names = [each.title for each in book.worksheets]
        chosen = names if sheet is None else [checks.one_of("the sheet", sheet, names)]
        texts = {name: text for name in chosen if (text := _as_text(book[name])).strip()}
    tables = {name: text for name, text in texts.items() if _TWO_NUMBERS.search(text)}
    texts = tables or texts
    if len(texts) > 1:
        raise ArraycalError(f"it has the sheets {checks.listed(texts)}: name one with --variable")
    return file_io.with_plain_signs("".join(texts.values()))


def require_unpackable(stream: BinaryIO, limit: int) -> None:
    unpacked = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
    checks.whole("the unpacked size in bytes", unpacked, 0, limit)
    stream.seek(0)


def _as_text(sheet: Any) -> str:
    text = io.StringIO()
    cells = 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in sheet.iter_rows(values_only=True):
        cells = checks.whole("the number of cells", cells + len(row) + 1, 0, _MOST_CELLS)
        writer.writerow(" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row)
    return text.getvalue()
