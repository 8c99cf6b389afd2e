"""Columns of results, as CSV, a DataFrame, plain text or HTML."""

import csv
import io
import math
import os
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from derive.errors import RuinlabError, unknown

MOST_ROWS_SHOWN = 20


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ("  ".join(cell.rjust(w) for cell, w in zip(row, widths, strict=True)) for row in (header, *rows))
    return "\n".join(line.rstrip() for line in lines)


def sentence(note: str) -> str:
    return note[0].upper() + note[1:]


def _is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def _for_csv(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    runs = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return "" if _is_missing(cell) else f"'{cell}" if runs else cell


def _shown(name: str, cell: Any) -> str:
    if isinstance(cell, float) and not _is_missing(cell):
        return format(cell, ".1e" if name.endswith(("error", "difference", "residual")) else ".9g")
    return "" if _is_missing(cell) else str(cell)


class Tabular:
    """A result that has one table."""

    def _table(self) -> "Table":
        raise NotImplementedError

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as CSV, which is also written to `path` if there is one."""
        columns, text = self._table().columns, io.StringIO()
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        csv.writer(text, lineterminator="\n").writerows(map(_for_csv, row) for row in (columns, *rows))
        try:
            if path is not None:
                Path(path).write_text(text.getvalue(), encoding="utf-8")
        except OSError as error:
            raise RuinlabError(f"cannot write {path}: {error.strerror}.") from None
        return text.getvalue()

    def to_dataframe(self) -> Any:
        try:
            from pandas import DataFrame
        except ImportError:
            raise RuinlabError("a DataFrame needs pandas. Install it, or use to_csv.") from None
        return DataFrame(self._table().columns)

    def _repr_html_(self) -> str:
        table = self._table()
        header = "".join(f"<th>{escape(name)}</th>" for name in table.columns)
        rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in table.shown_rows())
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        title, *notes = (f"<p>{escape(sentence(line))}</p>" if line else "" for line in (table.title, *table.notes))
        return f"<div>{title}<table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>{''.join(notes)}</div>"


class Table(Tabular):
    """Named columns of numbers or text. `table[name]` is a column.

    Attributes
    ----------
    columns : dict
        By name.

    Examples
    --------
    >>> ruinlab.solve(ruinlab.load("classical")).table([0, 1])["value"].round(4).tolist()
    [0.8333, 0.7054]
    """

    def __init__(self, columns: Mapping[str, Any], title: str = "", notes: Sequence[str] = ()) -> None:
        self.columns = {name: np.asarray(column) for name, column in columns.items()}
        self.title, self.notes = title, tuple(notes)

    def _table(self) -> "Table":
        return self

    def __getitem__(self, name: str) -> Any:
        if name not in self.columns:
            raise unknown("column", str(name), self.columns)
        return self.columns[name]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def shown_rows(self) -> list[list[str]]:
        def rows(part: slice) -> list[list[str]]:
            cells = ([_shown(name, cell) for cell in column[part].tolist()] for name, column in self.columns.items())
            return [list(row) for row in zip(*cells, strict=True)]

        if len(self) <= MOST_ROWS_SHOWN:
            return rows(slice(None))
        return [*rows(slice(5)), ["…"] * len(self.columns), *rows(slice(-5, None))]

    def __repr__(self) -> str:
        lines = self.title, aligned(list(self.columns), self.shown_rows()), *self.notes
        return "\n".join(line if i == 1 else sentence(line) for i, line in enumerate(lines) if line)
