"""A column of claim sizes, from a file or from Python."""

import math
import re
from collections import defaultdict
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from derive.errors import RuinlabError, located, unknown
from ruinlab.io.amounts import amounts
from ruinlab.io.sheets import HEADER_ROWS, MOST_ROWS, Rows, Uncomputed, plain_name, read_rows

_WORDS = "totals?|sum|summe|gesamt|totale|totaal|totalt|i alt"
_TOTAL = re.compile(rf"\W*(grand |sub-?)?({_WORDS})\W*")
_LIKE_TOTAL = re.compile(rf"\b(sub)?({_WORDS})\b|^\W*(average|mean|median|count|m(ax|in)(imum)?)\W*$")
_SPLIT_AMOUNT = re.compile(r"\W*\d{1,3},\d{3}(\.\d+)?")
_SWALLOWED_ROW = re.compile(r"[,;|\t]\W*\d.*[\r\n]")
# What is said of a row.
TOTAL = "is labelled as a total, and was left out. If it is a claim, change its label."
LIKE_TOTAL = "was read as a claim; remove it if it is a total or a summary."
SUM = "equals the sum of the others, and was read as a claim. Is it a total?"
SPANS = "has a cell that spans lines. If a stray quote did that, the claims on those lines were lost."
BLANK = "has no amount, and was left out."


def checked_claims(values: Any, rows: list[int] | None = None) -> NDArray[Any]:
    if getattr(getattr(values, "dtype", None), "kind", "f") in "Mmcb":
        raise RuinlabError(f"the claims must be real numbers, not of the type {values.dtype}.")
    if np.ma.is_masked(values) and values.ndim == 1:
        values = values.compressed()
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
        rows = read_rows(path, sheet, encoding, column)
        start, index = _header(rows, column)
        cells, noted = _cells(rows, start, index)
        claims = checked_claims(amounts(cells, decimal), list(cells))
        numbers = np.array(list(cells))
        subtotals = _subtotals(claims, numbers, noted)
        noted[TOTAL] = sorted(noted[TOTAL] + subtotals)
        noted[LIKE_TOTAL] = sorted({*noted[LIKE_TOTAL]} - {*subtotals})
        claims, numbers = (column[~np.isin(numbers, subtotals)] for column in (claims, numbers))
        for index in (0, -1):
            if claims.size > 2 and np.isclose(claims[index], claims.sum() - claims[index], rtol=1e-4):
                if index and claims.size > 5:
                    raise RuinlabError(
                        f"row {numbers[index]} equals the sum of the rows above. "
                        "Remove it, or if it is a claim, move it up."
                    )
                noted[SUM].append(int(numbers[index]))
    return claims, tuple(_noted(note, *found) for note, found in noted.items() if found)


def _noted(note: str, first: int, *others: int) -> str:
    listed = ", ".join(map(str, others[:5])) + (f" and {len(others) - 5:,} more" if len(others) > 5 else "")
    return f"row {first} {note}" + (f" The same goes for row{'s' * (len(others) > 1)} {listed}." if others else "")


def _cells(rows: Rows, start: int, index: int) -> tuple[dict[int, Any], dict[str, list[int]]]:
    """The amounts as they are written, by the numbers of their rows, and the rows that each note applies to."""
    cells = {}
    noted = defaultdict[str, list[int]](list)
    width = len(rows[start - 1]) if start else 1
    shortest = min((len(row) for row in rows[start:] if len(row) > index), default=0)
    # Most cells are bare numbers, and most labels repeat, so each label is read once.
    labels = {c for row in rows[start:] for c in row if isinstance(c, str) and not c.replace(".", "").isdigit()}
    doubtful = {label for label in labels if _LIKE_TOTAL.search(label.casefold())}
    totals = {label for label in doubtful if _TOTAL.fullmatch(label.casefold())}
    swollen = {label for label in labels if _SWALLOWED_ROW.search(label)}
    for number, row in enumerate(rows[start:], start + 1):
        cell = row[index] if index < len(row) else ""
        is_split = len(row) > shortest and _SPLIT_AMOUNT.fullmatch(",".join(map(str, row[index : index + 2])))
        if is_split or any(row[width:]):
            than = "others" if is_split else "the header"
            raise RuinlabError(f"row {number} has more cells than {than}. Put quotes round an amount with a comma.")
        if swollen and not swollen.isdisjoint(row):
            noted[SPANS].append(number)
        if totals and not totals.isdisjoint(row):
            noted[TOTAL].append(number)
        elif not isinstance(cell, str) or cell.strip():
            cells[number] = cell
            if doubtful and not doubtful.isdisjoint(row):
                noted[LIKE_TOTAL].append(number)
        elif any(str(other).strip() for other in row):
            noted[BLANK].append(number)
    if uncomputed := [number for number, cell in cells.items() if isinstance(cell, Uncomputed)]:
        mend = "Open the workbook in a spreadsheet program and save it, so that the values are stored."
        raise RuinlabError(f"{_noted('has a formula with no value.', *uncomputed)} {mend}")
    if not cells:
        raise RuinlabError("the column holds no amounts.")
    return cells, noted


def _subtotals(claims: NDArray[Any], numbers: NDArray[Any], noted: dict[str, list[int]]) -> list[int]:
    """The rows whose label is like a total's, and whose amount is the sum of the claims since the last such row."""
    found = []
    sums = np.r_[0, np.cumsum(claims)]
    totals = {*noted[TOTAL]}
    previous = 0
    for number in sorted(noted[LIKE_TOTAL] + noted[TOTAL]):
        place = int(numbers.searchsorted(number))
        if number in totals:
            previous = place
        elif place > previous and math.isclose(claims[place], sums[place] - sums[previous], rel_tol=1e-6):
            found.append(number)
            previous = place + 1
    return found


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
        if found := [i for i, cell in enumerate(row) if plain_name(cell) == plain_name(column)]:
            if found[1:]:
                raise RuinlabError(f"row {number}: two columns are called '{column}'. Rename one.")
            if _has_amounts_under(rows[: number - 1], column, found[0]):
                raise RuinlabError(f"row {number} repeats the header. Remove it.")
            return number, found[0]
    raise unknown("column", column, names)


def _has_amounts_under(rows: Rows, column: str, index: int) -> bool:
    under = dropwhile(lambda row: plain_name(column) not in map(plain_name, row), rows)
    return any(re.fullmatch(r"\W*\d[\d\W]*", str(cell)) for row in under for cell in row[index : index + 1])
