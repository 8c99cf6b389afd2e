"""A law that is left open, so that a derivation shows its general form."""

import sympy as sp

from derive.language.expectation import Expectation
from derive.laws.base import Law


class Any(Law):
    """Its tail is Fbar_Y, its density f_Y, its integrated tail H_Y and its moment generating function M_Y."""

    signatures = ((),)

    def _function(self, letter: str) -> sp.FunctionClass:
        return sp.Function(f"{letter}_{self.variable}")

    def tail(self, y: sp.Expr) -> sp.Expr:
        return sp.S.One if y == 0 else self._function("Fbar")(y)

    def density(self, y: sp.Expr) -> sp.Expr:
        return self._function("f")(y)

    def integrated_tail(self, y: sp.Expr) -> sp.Expr:
        return sp.S.Zero if y == 0 else self._function("H")(y)

    def mgf_limit(self) -> sp.Expr:
        return sp.Symbol(f"r_{self.variable}^max", positive=True)

    def partial_moment(self, order: sp.Expr, tilt: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        if (low, high) != self.support():
            return super().partial_moment(order, tilt, low, high)
        if tilt == 0:
            return Expectation(self.variable**order)
        r = sp.Dummy("r")
        return self._function("M")(r).diff(r, order).subs(r, tilt)
