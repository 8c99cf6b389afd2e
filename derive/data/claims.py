"""A column of claim sizes, from a file or from Python."""

import re
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from derive.data.amounts import amounts
from derive.data.table import MOST_ROWS, Rows, read_rows
from derive.errors import RuinlabError, located, unknown

HEADER_ROWS = 50
_LIKE_TOTAL = re.compile(r"\W*(grand |sub-?)?(totals?|sum|summe|gesamt)\b", re.IGNORECASE)
_TOTAL = re.compile(r"\W*(grand |sub-?)?(totals?|sum|summe|gesamt|totale|totaal|totalt|i alt)\W*", re.IGNORECASE)


def checked_claims(values: Any, rows: list[int] | None = None) -> NDArray[Any]:
    try:
        claims = np.array(values, float)
    except (TypeError, ValueError):
        raise RuinlabError("the claims must be numbers.") from None
    if claims.ndim != 1 or not 0 < claims.size <= MOST_ROWS:
        raise RuinlabError(f"give one column of 1 to {MOST_ROWS:,} claims.")
    if (bad := np.flatnonzero(~((claims >= 0) & (claims < 1e100)))).size:
        place = f"row {rows[bad[0]]}" if rows else f"position {bad[0]}"
        raise RuinlabError(f"{place}: {claims[bad[0]]:g} is negative or not a finite number. Correct it, or remove it.")
    if not claims.any():
        raise RuinlabError("all the claims are zero.")
    return claims


def read_claims_file(
    path: Path,
    column: str | None = None,
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> tuple[NDArray[Any], tuple[str, ...]]:
    """The claims, and a note on whatever was left out."""
    with located(str(path)):
        rows = read_rows(path, sheet, encoding)
        start, index = _header(rows, column)
        cells, notes, blanks, width = {}, [], [], len(rows[start - 1]) if start else 1
        for number, row in enumerate(rows[start:], start + 1):
            cell = row[index] if index < len(row) else ""
            if len(row) > width and any(row[width:]):
                raise RuinlabError(
                    f"row {number} has more cells than the header. Put quotes round an amount with a comma."
                )
            if any(isinstance(label, str) and label.rstrip()[-1:] > "9" and _TOTAL.fullmatch(label) for label in row):
                notes.append(f"row {number} is labelled as a total, and was left out.")
            elif not isinstance(cell, str) or cell.strip():
                cells[number] = cell
                if len(notes) < 10 and any(isinstance(label, str) and _LIKE_TOTAL.match(label) for label in row):
                    notes.append(f"row {number} was read as a claim; remove it if it is a total.")
            elif any(str(other).strip() for other in row):
                blanks.append(number)
        if not cells:
            raise RuinlabError("the column holds no amounts.")
        claims = checked_claims(amounts(cells, decimal), list(cells))
        for index, number in ((0, min(cells)), (-1, max(cells))):
            if claims.size > 2 and np.isclose(claims[index], claims.sum() - claims[index], rtol=1e-4):
                if index and claims.size > 5:
                    raise RuinlabError(
                        f"row {number} equals the sum of the rows above. Remove it, or if it is a claim, move it up."
                    )
                notes.append(f"row {number} equals the sum of the others, and was read as a claim. Is it a total?")
    if blanks:
        notes.append(f"{len(blanks):,} rows have no amount and were left out; the first is row {blanks[0]}.")
    return claims, tuple(notes)


def _plain(name: object) -> str:
    return " ".join(str(name).split()).casefold()


def _header(rows: Rows, column: str | None) -> tuple[int, int]:
    """How many rows come before the claims, and the column's index."""
    top = [[cell for cell in row if str(cell).strip()] for row in rows[:HEADER_ROWS]]
    names = [str(cell).strip() for cell in max(top, key=len, default=[])]
    if not names:
        raise RuinlabError("the file is empty.")
    if column is None:
        if len(names) != 1:
            raise RuinlabError(f"name the column, as in column='{names[-1]}'.")
        first = next(i for i, row in enumerate(top) if row)
        return first + bool(re.search(r"[^\W\d]", names[0]) and not re.search(r"\d", names[0])), 0
    # A title may repeat the column's name, so the last row that has it is the header.
    for number, row in reversed(list(enumerate(rows[:HEADER_ROWS], 1))):
        if found := [i for i, cell in enumerate(row) if _plain(cell) == _plain(column)]:
            if found[1:]:
                raise RuinlabError(f"row {number}: two columns are called '{column}'. Rename one.")
            if _has_amounts_under(rows[: number - 1], column, found[0]):
                raise RuinlabError(f"row {number} repeats the header. Remove it.")
            return number, found[0]
    raise unknown("column", column, names)


def _has_amounts_under(rows: Rows, column: str, index: int) -> bool:
    under = dropwhile(lambda row: _plain(column) not in map(_plain, row), rows)
    return any(re.fullmatch(r"\W*\d[\d\W]*", str(cell)) for row in under for cell in row[index : index + 1])
