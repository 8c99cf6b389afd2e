"""The outcome of a check."""

from dataclasses import dataclass

import mpmath as mp
import numpy as np

from numeric.table import Table, Tabular
from verify.reference import Condition


@dataclass(frozen=True)
class Row:
    x: float
    value: float
    error: float
    reference: mp.mpf
    reference_error: float
    difference: float
    # Relative to the size of the equation's terms; None at the boundary or at a kink.
    residual: float | None
    faults: tuple[str, ...]
    # The part of a simulated reference that was not simulated, as the paths were stopped.
    left_out: float = 0.0


@dataclass(frozen=True)
class Check(Tabular):
    rows: tuple[Row, ...]
    method: str
    digits: int
    tolerance: float
    conditions: tuple[Condition, ...] = ()

    @property
    def passed(self) -> bool:
        return not any(row.faults for row in self.rows) and all(condition.holds for condition in self.conditions)

    def __bool__(self) -> bool:
        return self.passed

    def _table(self) -> Table:
        keys = ("x", "value", "error", "reference", "reference_error", "difference", "residual")
        columns = {key: np.array([getattr(row, key) for row in self.rows], float) for key in keys}
        faults = [f"at {row.x:g}, {' and '.join(row.faults)}." for row in self.rows if row.faults]
        faults += [f"{c.name}: {'holds' if c.holds else 'FAILS'}." for c in self.conditions]
        return Table(columns, f"the check {'passed' if self.passed else 'FAILED'}, by {self.method}.", faults)

    def __repr__(self) -> str:
        worst = max(abs(row.difference) for row in self.rows)
        return f"<Check {'passed' if self.passed else 'FAILED'}: largest difference {worst:.1e} from {self.method}>"
