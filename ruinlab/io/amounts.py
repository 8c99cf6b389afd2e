"""Amounts of money as people write them. A whole column shares one decimal mark."""

import re
from collections.abc import Mapping
from typing import Any

from derive.errors import RuinlabError, shortened

_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₽₩₺]|[A-Z]{3}|[kK]r\.?|zł|Kč|Fr\.)"
_AMOUNT = re.compile(rf"\s*(-?)\s*({_CURRENCY})?\s*([-+]?[\d.,][\d.,'’\s]*?(?:[eE][-+]?\d+)?)\s*({_CURRENCY})?\s*")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{other}'’\s]\d{{2,3}})*[{other}'’\s]\d{{3}})(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_GROUPING = {".": str.maketrans("", "", ",'’ \xa0\u202f\u2009"), ",": str.maketrans(",", ".", ".'’ \xa0\u202f\u2009")}


def _read(digits: str, mark: str) -> float | None:
    try:
        return float(digits.translate(_GROUPING[mark])) if _FORMS[mark].fullmatch(digits) else None
    except ValueError:
        return None


def _plain(cells: list[Any]) -> list[float] | None:
    """The quick way, for bare numbers of which one shows that the point is a decimal mark."""
    try:
        bare = not re.search(r"[^0-9.eE+-]", "".join(cells))
        return list(map(float, cells)) if bare and any(_read(cell, ",") is None for cell in cells) else None
    except (TypeError, ValueError):
        return None


def amounts(cells: Mapping[int, Any], decimal: str | None) -> list[float]:
    """`cells` maps a row's number to its cell."""
    if decimal not in (None, ".", ","):
        raise RuinlabError("decimal must be '.' or ','.")
    if decimal != "," and (plain := _plain(list(cells.values()))) is not None:
        return plain
    readings: dict[str, list[float]] = {mark: [] for mark in decimal or ".,"}
    currencies, doubtful = set(), None
    for row, cell in cells.items():
        found: dict[str, Any] = dict.fromkeys(readings, cell)
        if isinstance(cell, str):
            if (match := _AMOUNT.fullmatch(cell[:100].replace("−", "-"))) is None or cell[100:]:
                raise RuinlabError(f"row {row}: '{shortened(cell)}' is not a number. Correct it, or remove the row.")
            found = {mark: _read(match[1] + match[3], mark) for mark in readings}
            currencies.add(match[2] or match[4])
            if len(currencies) > 1 + (None in currencies):
                raise RuinlabError(f"row {row}: '{cell}' is in another currency than the rows above. Convert it.")
        if all(value is None for value in found.values()):
            mend = f"with '{min(readings)}' as the decimal mark" if len(readings) == 1 else ""
            raise RuinlabError(f"row {row}: '{cell}' is not a number {mend}".strip() + ". Write all amounts alike.")
        for mark, value in found.items():
            if value is None:
                del readings[mark]
            else:
                readings[mark].append(value)
        if len(readings) == 2 and found["."] != found[","]:
            doubtful = doubtful or f"row {row}: is '{cell}' {found['.']:.12g} or {found[',']:.12g}?"
    if len(readings) == 2 and doubtful:
        raise RuinlabError(f"{doubtful} Give the decimal mark: decimal='.' for the first, decimal=',' for the second.")
    return next(iter(readings.values()))
