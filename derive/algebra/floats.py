"""An expression as a quick function of single floats, for integrating ODEs. It gives NaN where it has no value.

Unlike a lambdified function, it computes only the branch that applies, and it takes roots and integrals.
It is kept for speed: at one point it is five times quicker than NumPy on a formula by cases, and ten to twenty-five
times quicker than `walk`, the only other evaluator that takes a root that depends on the point.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import mpmath as mp
import sympy as sp

from derive.algebra.nodes import Argmin, Root
from derive.algebra.scalar import crossing, integral
from derive.algebra.special import KummerU, Special
from derive.algebra.walk import RELATIONS, UndefinedError, Walk, real, symbols_of

Point = dict[sp.Symbol, float]
FloatFunction = Callable[[Point], Any]

_FUNCTIONS: dict[type, Callable[..., Any]] = {
    sp.Add: lambda *terms: math.fsum(terms),
    sp.Mul: lambda *factors: math.prod(factors),
    sp.Pow: math.pow,
    sp.Abs: abs,
    sp.Min: lambda *numbers: math.nan if any(map(math.isnan, numbers)) else min(numbers),
    sp.Max: lambda *numbers: math.nan if any(map(math.isnan, numbers)) else max(numbers),
    sp.Not: operator.not_,
    **{getattr(sp, name): getattr(math, name) for name in ("exp", "log", "sin", "cos", "tan", "erf", "erfc")},
}
_UNDEFINED = (ArithmeticError, ValueError, TypeError, UndefinedError, mp.libmp.NoConvergence)


def in_floats(
    expression: sp.Basic, variables: Iterable[sp.Symbol], number: Callable[[sp.Expr], float]
) -> FloatFunction:
    """`number` gives the value of each part that is free of the variables."""
    function = _compiled(sp.S(expression), frozenset(variables), number)
    return _guarded(function)


def _guarded(function: FloatFunction) -> FloatFunction:
    def guarded(point: Point) -> Any:
        try:
            return function(point)
        except _UNDEFINED:
            return math.nan

    return guarded


def _compiled(part: Any, variables: frozenset[sp.Symbol], number: Callable[[sp.Expr], float]) -> FloatFunction:
    def inner(parts: Iterable[sp.Basic]) -> list[FloatFunction]:
        return [_compiled(one, variables, number) for one in parts]

    if part in variables:
        return operator.itemgetter(part)
    if part in (sp.true, sp.false):
        return lambda _: bool(part)
    if isinstance(part, sp.Expr) and not symbols_of(part) & variables:
        constant = _guarded(lambda _: number(part))({})
        return lambda _: constant
    if isinstance(part, sp.Rel):
        left, right = map(_guarded, inner(part.args))
        return lambda point: RELATIONS[part.rel_op](*_tied(left(point), right(point)))
    if isinstance(part, sp.And | sp.Or):
        tests, combine = inner(part.args), all if isinstance(part, sp.And) else any
        return lambda point: combine(test(point) for test in tests)
    if isinstance(part, sp.Piecewise):
        pieces = [inner(pair) for pair in part.args]
        return lambda point: next((piece(point) for piece, test in pieces if test(point)), math.nan)
    if isinstance(part, Root):
        (unknown,) = part.function.variables
        function = _guarded(_compiled(part.function.expr, variables | {unknown}, number))
        low, high = inner(part.args[1:])
        clipped = isinstance(part, Argmin)
        return lambda point: crossing(lambda u: function(point | {unknown: u}), low(point), high(point), clipped)
    if isinstance(part, sp.Integral) and len(part.limits) == 1:
        variable, *ends = part.limits[0]
        integrand = _guarded(_compiled(part.function, variables | {variable}, number))
        low, high = inner(ends)
        return lambda point: integral(lambda y: integrand(point | {variable: y}), low(point), high(point))
    if (operation := _FUNCTIONS.get(type(part)) or _in_scipy(part)) is not None:
        arguments = inner(part.args)
        return lambda point: operation(*[argument(point) for argument in arguments])
    return _in_mpmath(part, variables, number)


def _in_mpmath(part: sp.Basic, variables: frozenset[sp.Symbol], number: Callable[[sp.Expr], float]) -> FloatFunction:
    constants = {symbol: number(symbol) for symbol in symbols_of(part) - variables}

    def compute(point: Point) -> float:
        with mp.workprec(70):
            return float(real(Walk({symbol: mp.mpf(value) for symbol, value in (constants | point).items()})(part)))

    return compute


def _tied(left: float, right: float) -> tuple[float, float]:
    """Sides that differ by rounding alone count as equal, so that a tie is decided alike at every time."""
    return (left, left) if math.isclose(left, right, rel_tol=1e-13) else (left, right)


def _in_scipy(part: sp.Basic) -> Callable[..., float] | None:
    # SciPy's U has no correct digit, or no value, where its second argument is near a whole number.
    if not isinstance(part, Special) or isinstance(part, KummerU):
        return None
    arguments = sp.symbols(f"_a:{len(part.args)}")
    return sp.lambdify(arguments, part.func(*arguments), "scipy")
