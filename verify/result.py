"""The outcome of a check."""

from dataclasses import dataclass

import mpmath as mp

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
class Check:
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

    def __repr__(self) -> str:
        worst = max(abs(row.difference) for row in self.rows)
        return f"<Check {'passed' if self.passed else 'FAILED'}: largest difference {worst:.1e} from {self.method}>"
