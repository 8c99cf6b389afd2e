"""An expression's value in double precision, with a running bound on its error.

Most questions about signs are far from close, and this settles them in microseconds; the rest are left to exact
evaluation. An expression is compiled once into nodes, which equal parts share. Values may be arrays, so one pass
can serve a whole grid of parameters.

It is kept for speed: with every question left to exact evaluation, solving a model with a closed form again at new
values takes seven to ten times as long. The error bound is what lets a double decide a sign.

A truth value is 1, -1, or 0 where the error leaves it open.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp

from derive.algebra.nodes import Hh, Named, Root

Bounded = tuple[Any, Any]
EPS = 2.0**-53
# Covers underflow.
TINY = 1e-300
UNKNOWN = math.nan, math.inf
# A root is sought within so many octaves either way, and its bracket is then narrowed in so many rounds.
OCTAVES, ROUNDS = 45, 5
# Each round tries points at these distances from the secant's root, as shares of the bracket.
_SHARES = np.geomspace(1e-7, 1, 60)
_AROUND = np.r_[-_SHARES[::-1], _SHARES]
_UNKNOWN_OF_ROOT = sp.Dummy()


class Node:
    __slots__ = ("compute", "parts")

    def __init__(self, compute: Callable[..., Any], *parts: Any) -> None:
        self.compute, self.parts = compute, parts


_node = lru_cache(maxsize=50_000)(Node)


class Estimates(dict[Node, Any]):
    """The nodes' values, each computed when it is first needed. `known` holds exact numbers, or arrays of floats."""

    def __init__(self, known: Mapping[sp.Basic, Any], arrays: bool = False) -> None:
        self.known, self.arrays, self.library = known, arrays, np if arrays else math

    def __missing__(self, node: Node) -> Any:
        try:
            value = node.compute(self, *node.parts)
        except (ArithmeticError, ValueError):
            value = UNKNOWN
        self[node] = value
        return value


@lru_cache(maxsize=20_000)
def compiled(expression: sp.Basic, points: tuple[tuple[sp.Symbol, Any], ...] = ()) -> Node:
    """`points` gives meanings to more symbols, and they may refer to each other."""
    meanings, seen = dict(points), dict[sp.Basic, Node]()

    def build(e: Any) -> Node:
        if not isinstance(e, sp.Basic):
            return _node(_constant, *UNKNOWN)
        if e not in seen:
            seen[e] = build(meanings[e]) if e in meanings else _assembled(e, build)
        return seen[e]

    return build(expression)


def is_estimable(e: sp.Basic) -> bool:
    """Whether arrays of its arguments give an estimate of it."""
    return (
        type(e) in _FUNCTIONS
        or type(e) in _EXTREMES
        or isinstance(e, sp.Add | sp.Mul | sp.Pow | sp.Rel | Hh | sp.uppergamma)
    )


def _assembled(e: sp.Basic, build: Callable[[Any], Node]) -> Node:
    if e.is_Symbol:
        return _node(_parameter, e)
    if e.is_Rational:
        return _node(_constant, *_rational(e))
    if e.is_Number or e.is_NumberSymbol:
        return _node(_constant, float(e), 0.0 if e.is_infinite else EPS * abs(float(e)) + TINY)
    if isinstance(e, sp.logic.boolalg.BooleanAtom):
        return _node(_constant, 1 if e else -1, 0.0)
    if isinstance(e, sp.Rel):
        left, right = (e.gts, e.lts) if e.rel_op[0] in "<>" else e.args
        return _node(_comparison, build(left), build(right), e.rel_op.replace("<", ">"))
    if isinstance(e, sp.Piecewise):
        return _node(_piecewise, *((build(piece), build(test)) for piece, test in e.args))
    if isinstance(e, Named):
        return build(e.written_out())
    if type(e) is Root:
        function = e.function.expr.xreplace({e.function.variables[0]: _UNKNOWN_OF_ROOT})
        return _node(_root, build(function), *map(build, e.args[1:]))
    if type(e) in _FUNCTIONS:
        return _node(_function, _FUNCTIONS[type(e)], build(e.args[0]))
    if type(e) in _EXTREMES:
        return _node(_extreme, _EXTREMES[type(e)], *map(build, e.args))
    if isinstance(e, Hh | sp.uppergamma):
        return _node(_hh if isinstance(e, Hh) else _upper_gamma, *map(build, e.args))
    if e.is_Add or e.is_Mul or e.is_Pow:
        return _node(_sum if e.is_Add else _product if e.is_Mul else _power, *map(build, e.args))
    return _node(_constant, *UNKNOWN)


def _rational(number: sp.Rational) -> Bounded:
    p, q = number.p, number.q
    try:
        return p / q, 0.0 if q & (q - 1) == 0 and max(abs(p), q) < 2**53 else EPS * abs(p / q) + TINY
    except OverflowError:
        return UNKNOWN


def _constant(_: Estimates, value: float, error: float) -> Bounded:
    return value, error


def _parameter(values: Estimates, symbol: sp.Symbol) -> Bounded:
    if isinstance(value := values.known.get(symbol), sp.Basic):
        return _rational(value) if value.is_Rational else values[compiled(value)]
    if not isinstance(value, np.ndarray):
        return UNKNOWN
    # A float stands for its shortest decimal, which it equals if that is a short binary fraction.
    return value, np.where((value * 64 % 1 == 0) & (abs(value) < 1e9), 0, EPS * abs(value))


def _sum(values: Estimates, first: Node, *others: Node) -> Bounded:
    total, error = values[first]
    for other in others:
        term, uncertainty = values[other]
        total = total + term
        error = error + uncertainty + EPS * abs(total)
    return total, error


def _product(values: Estimates, first: Node, *others: Node) -> Bounded:
    total, error = values[first]
    for other in others:
        factor, uncertainty = values[other]
        error = error * (abs(factor) + uncertainty) + uncertainty * abs(total)
        total = total * factor
        error = error + EPS * abs(total) + TINY
    return total, error


def _with_relative(value: Any, relative: Any) -> Bounded:
    """The bound is of first order, so it is made useless where it is not small."""
    return value, (abs(value) + TINY / EPS) * (relative * (1 + 1e6 * relative) + 2 * EPS)


def _power(values: Estimates, base: Node, exponent: Node) -> Bounded:
    (x, error) = values[base]
    (n, uncertainty) = values[exponent]
    library = values.library
    value, bound = _with_relative(library.pow(x, n), abs(n) * error / abs(x) + uncertainty * abs(library.log(abs(x))))
    if values.arrays and not np.all(x):
        # Zero has no relative error.
        bound = np.where((x == 0) & (n > uncertainty), np.pow(error, n), bound)
    return value, bound


def _logarithm(library: Any, x: Any, error: Any) -> Bounded:
    value = library.log(x)
    return value, _with_relative(1.0, error / x)[1] + 2 * EPS * abs(value)


_FUNCTIONS: dict[type, Callable[..., Bounded]] = {
    sp.exp: lambda library, x, error: _with_relative(library.exp(x), error),
    sp.log: _logarithm,
    sp.Abs: lambda _, x, error: (abs(x), error),
    sp.Not: lambda _, truth, error: (-truth, error),
}
_EXTREMES = {sp.Min: np.minimum, sp.Max: np.maximum, sp.And: np.minimum, sp.Or: np.maximum}


def _function(values: Estimates, function: Callable[..., Bounded], argument: Node) -> Bounded:
    return function(values.library, *values[argument])


def _extreme(values: Estimates, pick: np.ufunc, *arguments: Node) -> Bounded:
    numbers, errors = zip(*(values[argument] for argument in arguments), strict=True)
    error = sum(errors)
    if values.arrays:
        return reduce(pick, numbers), error
    return (min if pick is np.minimum else max)(numbers), error


def _comparison(values: Estimates, left: Node, right: Node, kind: str) -> Bounded:
    (a, first), (b, second) = values[left], values[right]
    gap, uncertainty = a - b, 0.0 if left is right else 4 * (first + second)
    above = 1 * (gap > uncertainty)
    below = 1 * (gap < -uncertainty)
    tied = 1 * ((gap == 0) & (uncertainty == 0))
    if kind[0] == ">":
        return above - below + (tied if kind == ">=" else -tied), 0.0
    return (tied - above - below) * (1 if kind == "==" else -1), 0.0


def _piecewise(values: Estimates, *pieces: tuple[Node, Node]) -> Bounded:
    result: Bounded = UNKNOWN
    for piece, test in reversed(pieces):
        truth = values[test][0]
        value, error = (
            np.where(truth > 0, here, np.where(truth < 0, later, neither))
            for here, later, neither in zip(values[piece], result, UNKNOWN, strict=True)
        )
        result = (value, error) if values.arrays else (float(value), float(error))
    return result


def _root(values: Estimates, function: Node, low: Node, high: Node) -> Bounded:
    """The crossing that the exact search finds, between two points at which the function's signs are certain."""
    if values.arrays or not (math.isfinite(start := values[low][0]) and (end := values[high][0]) > start):
        return UNKNOWN

    estimates = Estimates(values.known, arrays=True)

    def signed(points: np.ndarray) -> np.ndarray:
        """The function's values, and zero where their sign is in doubt. The parts free of the unknown are kept."""
        estimates.known = {**values.known, _UNKNOWN_OF_ROOT: points}
        for node in [node for node, part in estimates.items() if type(part) is not tuple or np.ndim(part[0])]:
            del estimates[node]
        with np.errstate(all="ignore"):
            value, error = estimates[function]
        return np.broadcast_to(np.where(abs(value) > 4 * error, value, 0), points.shape)

    octaves = math.exp(0.0772) * 2.0 ** np.arange(-OCTAVES, OCTAVES + 1)
    points = start + (octaves if math.isinf(end) else (end - start) * octaves / (1 + octaves))
    found, i = signed(points), OCTAVES
    signs = np.sign(found).astype(int)
    while 0 < i < 2 * OCTAVES and signs[i] == signs[OCTAVES]:
        i -= signs[OCTAVES] or i
    if signs[i] * signs[OCTAVES] >= 0:
        return UNKNOWN
    bracket = sorted([i, i + signs[OCTAVES]])
    (left, right), (at_left, at_right) = points[bracket], found[bracket]
    for _ in range(ROUNDS):
        points = np.clip(left + (right - left) * (at_left / (at_left - at_right) + _AROUND), left, right)
        found = signed(points)
        below, above = np.flatnonzero(found < 0), np.flatnonzero(found > 0)
        if not (below.size and above.size and below[-1] < above[0]):
            break
        bracket = [below[-1], above[0]]
        (left, right), (at_left, at_right) = points[bracket], found[bracket]
        # Between the two lie points whose signs are in doubt, so the bracket is as narrow as it can be.
        if above[0] - below[-1] > 1:
            break
    return float(left + right) / 2, float(right - left) / 2 + EPS * abs(float(right))


def _upper_gamma(values: Estimates, order: Node, argument: Node) -> Bounded:
    from scipy.special import gamma, gammaincc

    (shape, uncertainty), (z, error) = values[order], values[argument]
    if not values.arrays:
        return UNKNOWN  # one value is cheap to have exactly
    share, size = gammaincc(shape, z), 10 + abs(z) + shape * np.log(shape + z + 2)
    value = np.where(share > 1e-280, share * gamma(shape), np.nan)
    return _with_relative(value, size * (20 * EPS + uncertainty / shape + error / z))


# The trapezoid rule for Hh's integral, in a variable that crowds towards zero, and the range in which it is exact.
_STEP, HH_ORDERS, HH_ARGUMENTS = 0.16, 12, 9
_U = np.arange(-3.8, 20, _STEP)
_T = np.logaddexp(0, _U - np.exp(-_U))
_WEIGHTS = _STEP * (1 + np.exp(-_U)) * -np.expm1(-_T) * np.exp(-(_T**2) / 2)


def _hh_weights(values: Estimates, order: Node, shift: int) -> Any:
    from scipy.special import rgamma

    n = np.asarray(values[order][0] + shift)[..., None]
    return np.where((n >= 0) & (n <= HH_ORDERS), _WEIGHTS * _T**n * rgamma(n + 1), np.nan)


def _hh_factors(values: Estimates, argument: Node) -> Any:
    z = values[argument][0]
    if values.arrays:
        z = np.where(abs(z) <= HH_ARGUMENTS, z, np.nan)[..., None]
    return np.exp(-z * (_T + z / 2))


def _hh(values: Estimates, order: Node, argument: Node, shift: int = 0) -> Bounded:
    (n, uncertainty), (z, error) = values[order], values[argument]
    if not values.arrays and not (-3 < n + shift <= HH_ORDERS and abs(z) <= HH_ARGUMENTS):
        return UNKNOWN
    if shift < 3 and (np.min(n) if values.arrays else n) + shift < 0:
        # Downward by Hh(n) = (n + 2) Hh(n + 2) + z Hh(n + 1).
        (a, first), (b, second) = (values[_node(_hh, order, argument, shift + k)] for k in (2, 1))
        factor = n + shift + 2
        return factor * a + z * b, 2 * (abs(factor) * first + abs(z) * second) + uncertainty * abs(a) + error * abs(b)
    value = np.vecdot(values[_node(_hh_weights, order, shift)], values[_node(_hh_factors, argument)])
    return _with_relative(value if values.arrays else float(value), 100 * EPS + (abs(z) + 5) * error + 8 * uncertainty)
