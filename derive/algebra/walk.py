"""The value of an expression: an exact fraction where it is rational, and an mpmath number otherwise.

This is the evaluator that the others answer to: it alone gives any number of digits, and tells a tie from a near miss.
It walks the tree once, some fifteen times quicker than substituting into SymPy. Where a sum cancels, the walk is
repeated at a higher precision.
"""

import math
import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import lru_cache, reduce
from typing import Any

import mpmath as mp
import sympy as sp

from derive.algebra.exact import LARGEST_EXPONENT, MOST_EXACT_BITS, out_of_range
from derive.algebra.mpsolve import integral, polynomial_roots, series, upper_gamma
from derive.errors import RuinlabError

Value = Any


SPARE_BITS = 70


_FUNCTIONS: dict[type, Callable[..., Value]] = {
    **{
        getattr(sp, name): getattr(mp, name)
        for name in ("exp", "log", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "asinh", "erf", "erfc")
    },
    sp.gamma: mp.gamma,
    sp.expint: mp.expint,
    sp.uppergamma: upper_gamma,
    sp.lowergamma: lambda shape, z: mp.gammainc(shape, 0, z),
    sp.betainc: mp.betainc,
    sp.beta: mp.beta,
    sp.Abs: abs,
    sp.sign: mp.sign,
    sp.Heaviside: lambda x, at_zero: at_zero if x == 0 else mp.mpf(x > 0),
}


RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


class UndefinedError(RuinlabError):
    """The expression has no value: it has an unknown symbol, divides by zero, or is not real."""


@lru_cache(maxsize=20_000)
def symbols_of(expression: sp.Basic) -> frozenset[sp.Symbol]:
    return frozenset(expression.free_symbols)


def real(value: Value) -> mp.mpf:
    return mp.mpf(value.numerator) / value.denominator if isinstance(value, Fraction) else value


class Walk:
    """Evaluates at the current mpmath precision, and remembers each part."""

    def __init__(self, known: Mapping[sp.Basic, Value], parent: "Walk | None" = None) -> None:
        self.known, self.parent = dict(known), parent
        self._bound = frozenset(known) if parent else frozenset()
        self.lost_bits = 0

    def __call__(self, expression: sp.Basic) -> Value:
        if (value := self.known.get(expression)) is None:
            if self.parent is not None and self._bound.isdisjoint(symbols_of(expression)):
                return self.parent(expression)
            value = self.known[expression] = self._compute(expression)
        elif isinstance(value, sp.Basic):
            value = self.known[expression] = self(value)
        return value

    def function(self, variable: sp.Symbol, expression: sp.Expr) -> Callable[[Value], Value]:
        return lambda point: real(Walk({variable: point}, self)(expression))

    def of(self, function: sp.Lambda) -> Callable[[Value], Value]:
        return self.function(function.variables[0], function.expr)

    def arguments(self, function: sp.Basic) -> list[mp.mpf]:
        """Those of a special function, which would take for ever at an enormous one."""
        arguments = [mp.mpmathify(real(self(argument))) for argument in function.args]
        if mp.isfinite(arguments[-1]) and mp.mag(arguments[-1]) > 4 * LARGEST_EXPONENT:
            raise out_of_range()
        return arguments

    def _compute(self, e: sp.Basic) -> Value:
        if e.is_Rational:
            return Fraction(e.p, e.q)
        if e.is_Add:
            return self.sum([self(term) for term in e.args])
        if e.is_Mul:
            return reduce(operator.mul, self._alike([self(factor) for factor in e.args]))
        if e.is_Pow:
            return _power(self(e.base), self(e.exp))
        if (function := _FUNCTIONS.get(type(e))) is not None:
            return function(*self.arguments(e))
        if isinstance(e, Computable):
            return e.computed(self)
        if isinstance(e, sp.Rel):
            return RELATIONS[e.rel_op](mp.sign(real(self.difference(e.lhs, e.rhs))), 0)
        if isinstance(e, sp.Piecewise):
            return self(next((piece for piece, condition in e.args if self(condition)), sp.nan))
        if isinstance(e, sp.Min | sp.Max):
            return (min if isinstance(e, sp.Min) else max)(self._alike([self(argument) for argument in e.args]))
        if isinstance(e, sp.And | sp.Or):
            return (all if isinstance(e, sp.And) else any)(map(self, e.args))
        return self._rare(e)

    def _rare(self, e: sp.Basic) -> Value:
        match e:
            case sp.logic.boolalg.BooleanAtom():
                return bool(e)
            case sp.floor() | sp.ceiling():
                whole = math.floor if isinstance(e, sp.floor) else math.ceil
                return Fraction(whole(self(e.args[0])))
            case sp.Not():
                return not self(e.args[0])
            case sp.Integral() if len(e.limits) == 1:
                variable, low, high = e.limits[0]
                return integral(self.function(variable, e.function), real(self(low)), real(self(high)))
            case sp.Sum() if len(e.limits) == 1:
                variable, low, high = e.limits[0]
                return series(self.function(variable, e.function), real(self(low)), real(self(high)))
            case _ if e in (sp.oo, -sp.oo):
                return mp.mpf(float(e))
            case _ if e is sp.I:
                return mp.j
            case _ if e.is_Float or e.is_NumberSymbol:
                return e._to_mpmath(mp.mp.prec)
        raise UndefinedError(f"{e} has no value")

    def roots(self, coefficients: tuple[sp.Expr, ...]) -> list[Value]:
        """The polynomial's roots with negative real part."""
        if (key := sp.Tuple(*coefficients)) not in self.known:
            if self.parent is not None and self._bound.isdisjoint(symbols_of(key)):
                return self.parent.roots(coefficients)
            self.known[key] = [r for r in polynomial_roots([real(self(c)) for c in coefficients]) if mp.re(r) < 0]
        return self.known[key]

    def difference(self, left: sp.Expr, right: sp.Expr) -> Value:
        values = self(left), self(right)
        if isinstance(values[0], mp.mpc) or isinstance(values[1], mp.mpc):
            raise UndefinedError("a comparison is made with a number that is not real")
        if any(not isinstance(value, Fraction) and mp.isinf(value) for value in values) and values[0] == values[1]:
            return Fraction(0)
        return self.sum([values[0], -values[1]])

    @staticmethod
    def _alike(values: list[Value]) -> list[Value]:
        return values if all(type(value) is Fraction for value in values) else [real(value) for value in values]

    def sum(self, terms: list[Value]) -> Value:
        if type((terms := self._alike(terms))[0]) is Fraction:
            return sum(terms[1:], terms[0])
        total, largest = mp.fsum(terms), max(map(mp.mag, terms))
        if self.parent is None and mp.isfinite(total) and largest > -math.inf:
            lost = min(largest - mp.mag(total), mp.mp.prec)
            self.lost_bits = max(self.lost_bits, lost)
            if lost > mp.mp.prec - SPARE_BITS // 2:
                return mp.mpf(0)
        return total


def _power(base: Value, exponent: Value) -> Value:
    if type(base) is Fraction and type(exponent) is Fraction:
        bits = max(base.numerator.bit_length(), base.denominator.bit_length())
        if exponent.denominator == 1 and bits * abs(exponent) <= MOST_EXACT_BITS:
            return base**exponent
    if mp.mag(real(exponent)) > 4 * LARGEST_EXPONENT:
        raise out_of_range()
    return real(base) ** (
        exponent.numerator if type(exponent) is Fraction and exponent.denominator == 1 else real(exponent)
    )


class Computable:
    """A node of an expression that SymPy lacks, and that can compute itself."""

    def computed(self, walk: Walk) -> Value:
        raise NotImplementedError

    def _eval_evalf(self, precision: int) -> sp.Expr | None:
        if not self.is_number:  # type: ignore[attr-defined]
            return None
        return (
            sp.nan if (value := _as_float(self, max(precision, 64))) is sp.nan else sp.Float(value, precision=precision)
        )


@lru_cache(maxsize=500)
def _as_float(number: sp.Expr, precision: int) -> sp.Expr:
    """SymPy asks for the same number again and again, to learn its sign."""
    try:
        with mp.workprec(precision + 10):
            return sp.Float(real(accurate_value(number, precision, {}, {})), precision=precision)
    except UndefinedError:
        return sp.nan


def accurate_value(expression: Any, bits: int, known: Mapping[sp.Basic, Value], walks: dict[int, Walk]) -> Value:
    """A real number that is right to `bits`, or a truth value. `walks` keeps the work done at each precision."""
    for spare in (SPARE_BITS, 3 * SPARE_BITS, 8 * SPARE_BITS):
        walk = walks.get(bits + spare) or walks.setdefault(bits + spare, Walk(known))
        try:
            with mp.workprec(bits + spare):
                value = walk(expression)
        except (ZeroDivisionError, ValueError, TypeError, mp.libmp.NoConvergence) as error:
            raise UndefinedError(f"it has no value: {error}") from None
        if walk.lost_bits <= spare - SPARE_BITS // 2 or not isinstance(value, mp.mpf | bool):
            break
    if isinstance(value, mp.mpc) or (isinstance(value, mp.mpf) and mp.isnan(value)):
        raise UndefinedError("it is not a real number")
    return value
