"""The rows of a CSV, TSV or xlsx file."""

import codecs
import csv
import io
import zipfile
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

from derive.errors import RuinlabError, unknown

LARGEST_FILE = 200_000_000
MOST_ROWS, HEADER_ROWS = 5_000_000, 50
Rows = list[list[Any]]


class Uncomputed(str):
    """A formula in a workbook that was saved without its values."""


def plain_name(name: object) -> str:
    return " ".join(str(name).split()).casefold()


def read_rows(path: Path, sheet: str | None, encoding: str | None, column: str | None = None) -> Rows:
    """A spreadsheet's numbers stay numbers; all else is text. The column picks the sheet if none is named."""
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        raise RuinlabError(f"cannot read the file: {getattr(error, 'strerror', error)}.") from None
    if len(content) > LARGEST_FILE:
        raise RuinlabError(f"the file is larger than the limit of {LARGEST_FILE:,} bytes.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise RuinlabError("this is an old .xls workbook; save it as .xlsx or CSV.")
    rows = (
        _from_workbook(content, sheet, column)
        if content.startswith(b"PK\x03\x04")
        else _from_text(_decoded(content, encoding))
    )
    if len(rows) > MOST_ROWS:
        raise RuinlabError(f"the file has more than the limit of {MOST_ROWS:,} rows.")
    return rows


def _decoded(content: bytes, encoding: str | None) -> str:
    if encoding is None and content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        # In UTF-16 every other byte of a digit is zero. A stray zero byte means nothing.
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    # Digits are the same in every Windows code page, so the guess can only misspell a header or a currency sign.
    for attempt in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            return content.decode(attempt).lstrip("\ufeff")
        except (UnicodeError, LookupError):
            continue
    raise RuinlabError(f"the file cannot be read as {encoding}; give its encoding, as in encoding='cp1250'.")


def _split(text: str, delimiter: str, most: int) -> Rows:
    try:
        return list(islice(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True), most))
    except csv.Error as error:
        raise RuinlabError(f"this is not CSV: {error}.") from None


def _from_text(text: str) -> Rows:
    """The delimiter is the first that cuts most rows, and a header among them, into equally many cells."""
    for delimiter in "\t;|,":
        rows = [row for row in _split(text, delimiter, 200) if any(row)]
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        named = any(len(row) == width and any(c.isalpha() for c in "".join(row)) for row in rows)
        if width > 1 and count >= len(rows) / 2 and (named or delimiter != ","):
            return _split(text, delimiter, MOST_ROWS + 1)
    return _split(text, "\t", MOST_ROWS + 1)


def _from_workbook(content: bytes, sheet: str | None, column: str | None) -> Rows:
    from openpyxl import load_workbook

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 5 * LARGEST_FILE:
            raise RuinlabError(f"unpacked, the workbook is larger than the limit of {5 * LARGEST_FILE:,} bytes.")
        book, written = (load_workbook(io.BytesIO(content), read_only=True, data_only=only) for only in (True, False))
        for page in (*book.worksheets, *written.worksheets):
            # Some programs write a range of used cells that is too small, and the rest would not be read.
            page.reset_dimensions()
        if sheet is not None and sheet not in book.sheetnames:
            raise unknown("sheet", sheet, book.sheetnames)
        name = sheet or _sheet_with(written, column)
        pairs = islice(zip(book[name].rows, written[name].rows, strict=True), MOST_ROWS + 1)
        rows = [[_cell(*both) for both in zip(*pair, strict=True)] for pair in pairs]
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError):
        raise RuinlabError("this is not a readable xlsx workbook; save it again as .xlsx or CSV.") from None
    # A header's empty cells are not stored, but it spans them.
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) if number < HEADER_ROWS else row for number, row in enumerate(rows)]


def _cell(computed: Any, written: Any) -> Any:
    if computed.value is None:
        # A formula whose value is empty text has that type stored.
        return Uncomputed(written.value) if written.data_type == "f" and computed.data_type != "str" else ""
    return computed.value if type(computed.value) in (int, float) else str(computed.value)


def _sheet_with(book: Any, column: str | None) -> str:
    tops = {page.title: list(islice(page.values, 2 * HEADER_ROWS)) for page in book.worksheets}
    filled = [title for title, top in tops.items() if any(map(any, top))]
    having = [title for title in filled if any(plain_name(column) in map(plain_name, row) for row in tops[title])]
    if len(choices := having if column is not None and having else filled) == 1:
        return choices[0]
    if column is not None and filled and not having:
        raise RuinlabError(f"no sheet has the column '{column}'; the sheets are {', '.join(filled)}.")
    choices = choices or book.sheetnames
    raise RuinlabError(f"name a sheet, as in sheet='{choices[0]}'. It may be {' or '.join(choices)}.")
