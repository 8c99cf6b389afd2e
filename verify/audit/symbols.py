"""What a claim may speak of beyond the model's own names."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import mpmath as mp
import sympy as sp
from sympy.core.symbol import Str

from derive.algebra.exact import exact
from derive.algebra.nodes import Implicit
from derive.algebra.walk import UndefinedError, Value, Walk, real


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


class Differenced(Implicit):
    """Differenced(Lambda(u, f), point): a derivative that has no formula, by differences in a higher precision."""

    def computed(self, walk: Walk) -> Value:
        return mp.diff(walk.of(self.args[0]), real(walk(self.args[1])))


class Density(sp.Function):
    """Density(Y, y), which is looked up anew for each law that stands in for Y."""

    is_number = False


class Undefined(Implicit):
    """What a formula by cases is where none of them applies."""

    is_number = False

    def computed(self, walk: Walk) -> Value:
        raise UndefinedError("none of the cases applies")

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self

    def _sympystr(self, printer: Any) -> str:
        return "undefined"

    def _latex(self, printer: Any) -> str:
        return r"\text{undefined}"


class Cases(sp.Expr):
    """A Piecewise within a mean within an integral. SymPy would pull a real one out of the mean."""

    is_commutative = True
    is_number = False

    def _sympystr(self, printer: Any) -> str:
        return printer._print(sp.Piecewise(*self.args))

    _latex = _sympystr


class Best(sp.Expr):
    """Best(1 or -1, expression, *below): the supremum or the infimum, with the controls and ranges printed below it."""

    is_commutative = True
    is_number = False

    def _sympystr(self, printer: Any) -> str:
        return f"{'sup' if self.args[0] == 1 else 'inf'}({printer._print(self.args[1])})"

    def _latex(self, printer: Any) -> str:
        return rf"\{'sup' if self.args[0] == 1 else 'inf'}\left\{{{printer._print(self.args[1])}\right\}}"


class Unknown(sp.Function):
    """Unknown(copy, signature, *orders, *arguments): a derivative of an unknown function.

    The signature is its name and coordinates, as in "V x t". Two copies let a claim be compared under two choices of
    the function.
    """

    is_number = False
    is_extended_real = True

    @classmethod
    def of(cls, letter: str, coordinates: Sequence[sp.Symbol], *arguments: sp.Expr) -> "Unknown":
        return cls(0, Str(" ".join([letter, *map(str, coordinates)])), *[0] * len(coordinates), *arguments)

    @property
    def letter(self) -> str:
        return self.args[1].name.split()[0]

    @property
    def coordinates(self) -> list[str]:
        return self.args[1].name.split()[1:]

    @property
    def orders(self) -> tuple[sp.Integer, ...]:
        return self.args[2 : 1 + len(self.args) // 2]

    @property
    def at(self) -> tuple[sp.Expr, ...]:
        return self.args[1 + len(self.args) // 2 :]

    def differentiated(self, place: int) -> "Unknown":
        return Unknown(*self.args[:2], *(n + (i == place) * 1 for i, n in enumerate(self.orders)), *self.at)

    def applied(self, function: sp.Lambda) -> sp.Expr:
        """With this function in its place."""
        slope = function.expr.diff(*zip(function.variables, self.orders, strict=True))
        return slope.xreplace(dict(zip(function.variables, self.at, strict=True)))

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.Add(*(self.differentiated(i) * argument.diff(symbol) for i, argument in enumerate(self.at)))

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _written(self, printer: Any, subscript: str) -> str:
        letters = "".join(name * int(n) for name, n in zip(self.coordinates, self.orders, strict=True))
        marks = "'" * int(self.orders[0]) if len(self.at) == 1 else subscript.format(letters) * bool(letters)
        letter = f"{{{self.letter}}}" if "{" in marks and "_" in self.letter else self.letter
        return f"{letter}{marks}({', '.join(map(printer._print, self.at))})"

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


def with_function(expression: sp.Basic, letter: str, function: sp.Lambda) -> sp.Basic:
    """With the function in the place of that unknown."""
    return expression.replace(
        lambda part: isinstance(part, Unknown) and part.letter == letter, lambda part: part.applied(function)
    )


def with_exact_decimals(expression: sp.Basic) -> sp.Basic:
    return expression.xreplace({number: number.exact for number in expression.atoms(Printed)})
