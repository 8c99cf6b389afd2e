"""E(...) and P(...) as they stand in a model, before any law is applied."""

from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef


class Mean(sp.Function):
    """An expectation that stays as it is written."""

    def _sympystr(self, printer: Any) -> str:
        return f"E({printer._print(self.args[0])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        written = rf"\mathbb{{E}}\left[{printer._print(self.args[0])}\right]"
        return written if exp is None else f"{written}^{{{exp}}}"


class Expectation(Mean):
    """One that the laws' formulas will replace."""


def probability(condition: sp.Basic) -> sp.Expr:
    return Expectation(sp.Piecewise((1, condition), (0, True)))


def is_unspecified(expression: sp.Basic) -> bool:
    """Whether the expression speaks of a law that is left open, and so has no value."""
    return bool(expression.has(Mean) or expression.atoms(AppliedUndef))
