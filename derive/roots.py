"""Roots, picked by stated conditions and never by their position in a list."""

from collections.abc import Callable
from typing import Any

import mpmath as mp
import sympy as sp

from derive.facts import Facts, Guard
from derive.tidy import algebraically, tidy

MOST_HALVINGS = 2200


class Root(sp.Expr):
    """Root(Lambda(r, f), low, high): the point of (low, high) at which f turns from negative to positive."""

    is_commutative = True
    is_real = True

    @property
    def function(self) -> sp.Lambda:
        return self.args[0]

    @property
    def is_number(self) -> bool:
        return not self.free_symbols and not self.atoms(sp.core.function.AppliedUndef)

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        (r,), f = self.function.variables, self.function.expr
        return (-f.diff(symbol) / f.diff(r)).subs(r, self)

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        if not self.is_number:
            return None
        with mp.workprec(2 * precision + 60):
            low, high = (end._to_mpmath(mp.mp.prec) if end.is_finite else mp.mpf(float(end)) for end in self.args[1:])
            function = sp.lambdify(self.function.variables, self.function.expr, "mpmath", dummify=True)
            root = crossing(function, low, high, precision + 10)
            return sp.nan if root is None else sp.Float(root, precision=precision)

    def _sympystr(self, printer: Any) -> str:
        (r,), f = self.function.variables, self.function.expr
        low, high = map(printer._print, self.args[1:])
        return f"root({printer._print(f)} = 0, {low} < {printer._print(r)} < {high})"

    def _latex(self, printer: Any) -> str:
        (r,), f = self.function.variables, self.function.expr
        low, high = map(printer._print, self.args[1:])
        return (
            rf"\operatorname*{{root}}_{{{low} < {printer._print(r)} < {high}}}\left\{{{printer._print(f)} = 0\right\}}"
        )


def crossing(function: Callable[[mp.mpf], mp.mpf], low: mp.mpf, high: mp.mpf, bits: int) -> mp.mpf | None:
    """Where the function turns from negative to positive. It is never evaluated at the ends, which may be poles."""

    def point(u: mp.mpf) -> mp.mpf:
        if mp.isinf(low):
            return high - mp.exp(-u) if mp.isfinite(high) else mp.sinh(u)
        return low + mp.exp(u) if mp.isinf(high) else low + (high - low) / (1 + mp.exp(-u))

    def sample(u: mp.mpf) -> mp.mpf:
        try:
            return mp.re(function(point(u)))
        except ZeroDivisionError:
            return mp.nan

    # An irrational start steps over removable singularities at round numbers.
    near = mp.euler - mp.mpf(0.5)
    step = mp.ln2 if sample(near) < 0 else -mp.ln2
    for _ in range(MOST_HALVINGS):
        if sample(near + step) * step > 0:
            break
        near += step
    else:
        return None
    left, right = sorted((near, near + step))
    for _ in range(12):
        middle = (left + right) / 2
        left, right = (middle, right) if sample(middle) < 0 else (left, middle)
    return point(mp.findroot(sample, (left, right), solver="anderson", tol=mp.mpf(2) ** -bits, verify=False))


def closed_roots(facts: Facts, expression: sp.Expr, unknown: sp.Symbol) -> list[sp.Expr] | None:
    """All roots, if the expression is rational in the unknown and its numerator splits into quadratics."""
    if not expression.is_rational_function(unknown):
        return None
    roots = []
    for factor in sp.Mul.make_args(algebraically(lambda e: sp.numer(sp.factor(e)), expression)):
        coefficients = [tidy(c) for c in sp.Poly(factor.as_base_exp()[0], unknown).all_coeffs()]
        while len(coefficients) > 1 and facts.vanishes(coefficients[0]):
            del coefficients[0]
        if len(coefficients) > 3:
            return None
        if len(coefficients) == 2:
            roots.append(tidy(-coefficients[1] / coefficients[0]))
        elif len(coefficients) == 3:
            roots += _quadratic_roots(facts, *coefficients)
    return roots


def _quadratic_roots(facts: Facts, a: sp.Expr, b: sp.Expr, c: sp.Expr) -> list[sp.Expr]:
    """Each root in the form in which nothing cancels at the parameters' values."""
    if facts.holds(Guard(b > 0)):
        a, b, c = -a, -b, -c
    larger = -b + sp.sqrt(b**2 - tidy(4 * a * c))
    return [larger / (2 * a), 2 * c / larger]


def root_between(facts: Facts, expression: sp.Expr, unknown: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """The one root in (low, high), where the expression turns from negative to positive."""
    for root in closed_roots(facts, expression, unknown) or []:
        if facts.holds(Guard(sp.And(root > low, high == sp.oo or root < high))):
            return root
    return Root(sp.Lambda(unknown, expression), low, high)
