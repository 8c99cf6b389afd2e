"""What a claim may speak of beyond the model's own names."""

from decimal import Decimal
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from derive.algebra.exact import exact


class Derived(sp.Expr):
    """Derived(name, argument, ...): a quantity that is looked up anew for each set of parameter values."""

    is_commutative = True
    is_number = False

    @classmethod
    def of(cls, name: str, *arguments: sp.Expr) -> "Derived":
        return cls(Str(name), *arguments)

    @property
    def name(self) -> str:
        return self.args[0].name

    def _sympystr(self, printer: Any) -> str:
        return self.name + (f"({printer.stringify(self.args[1:], ', ')})" if self.args[1:] else "")

    def _latex(self, printer: Any) -> str:
        arguments = rf"\left({', '.join(map(printer._print, self.args[1:]))}\right)" if self.args[1:] else ""
        return rf"\text{{{self.name.replace('_', ' ')}}}{arguments}"


class Slope(sp.Expr):
    """Slope(expression, variable): a derivative, taken once the derived quantities are in place."""

    is_commutative = True
    is_number = False

    def _sympystr(self, printer: Any) -> str:
        return f"diff({printer.stringify(self.args, ', ')})"

    def _latex(self, printer: Any) -> str:
        expression, variable = map(printer._print, self.args)
        return rf"\frac{{\partial}}{{\partial {variable}}}\left({expression}\right)"


class Unknown(sp.Function):
    """Unknown(copy, i, j, x[, t]): the unknown function's derivative of order i in the state and j in time.

    Two copies let a claim be compared under two choices of the function.
    """

    is_number = False

    @classmethod
    def of(cls, order: int, *arguments: sp.Expr) -> "Unknown":
        return cls(0, order, 0, *arguments)

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        copy, i, j, *at = self.args
        steps = ((1, 0), (0, 1))
        return sp.Add(
            *(Unknown(copy, i + di, j + dj, *at) * z.diff(symbol) for z, (di, dj) in zip(at, steps, strict=False))
        )

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _written(self, printer: Any, subscript: str) -> str:
        copy, i, j, *at = self.args
        marks = "'" * i if len(at) == 1 else subscript.format("x" * i + "t" * j) * bool(i + j)
        return f"{'VW'[copy]}{marks}({', '.join(map(printer._print, at))})"

    def _sympystr(self, printer: Any) -> str:
        return self._written(printer, "_{}")

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return self._written(printer, "_{{{}}}") + ("" if exp is None else f"^{{{exp}}}")


class Printed(sp.Symbol):
    """A decimal as it was printed, so that its last digit is known."""

    @property
    def exact(self) -> sp.Rational:
        return exact(Decimal(self.name))

    @property
    def half_unit(self) -> sp.Rational:
        return sp.Integer(10) ** Decimal(self.name).as_tuple().exponent / 2

    def _latex(self, printer: Any) -> str:
        digits, _, exponent = self.name.lower().partition("e")
        return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits


def with_function(expression: sp.Basic, functions: dict[int, sp.Lambda]) -> sp.Basic:
    """With a function of the state and the time in place of each given copy of the unknown."""

    def put(unknown: Unknown) -> sp.Expr:
        copy, i, j, *at = unknown.args
        (x, t), body = functions[copy].args
        return body.diff(x, i, t, j).xreplace(dict(zip((x, t), [*at, sp.S.Zero], strict=False)))

    return expression.replace(lambda part: isinstance(part, Unknown) and part.args[0] in functions, put)


def with_exact_decimals(expression: sp.Basic) -> sp.Basic:
    return expression.xreplace({number: number.exact for number in expression.atoms(Printed)})
