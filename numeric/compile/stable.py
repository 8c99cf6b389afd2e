"""Evaluate a closed form on an array, with every number held as mantissa * exp(scale), and a running error bound.

So a ratio of two functions that each overflow comes out right, and cancellation shows in the error. No other
evaluator of arrays does both: a lambdified function and `derive.algebra.estimate` give NaN for such a ratio.
"""

from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp
from scipy.special import log_ndtr

from derive.algebra.nodes import Hh, OverRoots
from derive.algebra.tidy import hoist_constants
from derive.algebra.walk import Walk, real
from derive.model.facts import Facts
from numeric.compile.lambdify import Array, Values
from numeric.compile.logarithms import log_hh, log_uppergamma

EPS = float(np.finfo(float).eps)
# Each with a bound on the size of its logarithmic derivative.
SPECIAL = {
    Hh: (log_hh, lambda order, z: np.abs(z) + 2 * np.sqrt(order + 2)),
    sp.uppergamma: (log_uppergamma, lambda shape, z: 1 + (1 + np.sqrt(shape)) / np.maximum(z, 1e-300)),
}


@dataclass(slots=True)
class Scaled:
    mantissa: Any
    scale: Any
    # Of the mantissa, absolute.
    error: Any

    def plain(self) -> tuple[Array, Array]:
        if isinstance(self.scale, float) and self.scale == 0:
            return self.mantissa, self.error
        # Half the scale at a time, so that a large mantissa can make up for a small scale.
        half = np.exp(self.scale / 2)
        value = self.mantissa * half * half
        return value, np.fmax(self.error * half * half + EPS * np.abs(self.scale * value), 0)

    def __mul__(self, other: "Scaled") -> "Scaled":
        mantissa = self.mantissa * other.mantissa
        error = self.error * np.abs(other.mantissa) + other.error * np.abs(self.mantissa) + EPS * np.abs(mantissa)
        return Scaled(mantissa, self.scale + other.scale, error)

    def __add__(self, other: "Scaled") -> "Scaled":
        if isinstance(self.scale, float) and isinstance(other.scale, float) and self.scale == other.scale:
            total = self.mantissa + other.mantissa
            return Scaled(total, self.scale, self.error + other.error + EPS * np.abs(total))
        scale = np.maximum(self.scale, other.scale)
        a, b = (np.exp(np.where(part.scale == scale, 0, part.scale - scale)) for part in (self, other))
        first, second = a * self.mantissa, b * other.mantissa
        return Scaled(first + second, scale, a * self.error + b * other.error + EPS * (np.abs(first) + np.abs(second)))


def _from_logarithm(logarithm: Array, error: Array, sign: Any = 1.0) -> Scaled:
    return Scaled(sign, logarithm, np.fmin(error + 2 * EPS * np.abs(logarithm), 1))


def _constant(value: Any) -> Scaled:
    if value == 0 or 1e-100 < abs(value) < 1e100:
        return Scaled(float(value), 0.0, EPS * abs(float(value)))
    logarithm = float(mp.log(abs(real(value))))
    return Scaled(float(mp.sign(real(value))), logarithm, EPS * abs(logarithm))


@lru_cache(maxsize=512)
def _number(number: sp.Number) -> Scaled:
    return _constant(mp.mpf(number))


@lru_cache(maxsize=512)
def _prepared(expression: sp.Expr, x: sp.Symbol) -> tuple[sp.Expr, dict[sp.Symbol, sp.Expr], dict[sp.Symbol, Any]]:
    """The shape, and what its constants and its sums over roots stand for."""
    sums = {sp.Dummy(): part for part in expression.atoms(OverRoots) if part.has(x)}
    return *hoist_constants(expression.xreplace({part: name for name, part in sums.items()}), [x, *sums]), sums


@lru_cache(maxsize=512)
def _as_exponentials(expression: sp.Expr, x: sp.Symbol) -> list[tuple[sp.Expr, sp.Expr]] | None:
    """The weights and the rates, if the expression is a sum of weight * exp(rate x)."""
    terms = []
    for term in sp.Add.make_args(expression):
        weight, rest = term.as_independent(x, as_Add=False)
        if not isinstance(rest, sp.exp) or (parts := rest.args[0].as_independent(x, as_Add=False))[1] != x:
            return None
        terms.append((weight, parts[0]))
    return terms


def _rounded(facts: Facts, constant: sp.Expr, slack: float) -> Scaled:
    value, error = facts.estimate(constant)
    if error <= slack * abs(value) and 1e-100 < abs(value) < 1e100:
        return Scaled(value, 0.0, error)
    return _constant(facts.value(constant))


@lru_cache(maxsize=512)
def _is_known(e: sp.Expr, x: sp.Symbol) -> bool:
    if isinstance(e, OverRoots) and e.has(x):
        return e.term.expr.as_independent(x, as_Add=False)[1] == sp.exp(e.term.variables[0] * x)
    if not e.has(x) or e == x:
        return True
    is_plain = isinstance(e, (sp.Add, sp.Mul, sp.Pow, sp.exp, sp.log, sp.erfc, sp.sin, sp.cos, *SPECIAL))
    return is_plain and all(_is_known(argument, x) for argument in e.args)


def _point_by_point(facts: Facts, expression: sp.Expr, variable: sp.Symbol, x: Array) -> tuple[Array, Array]:
    """In mpmath, for the rarer functions. The error is the gap to a lower precision."""
    found = []
    for bits in (110, 80):
        with mp.workprec(bits):
            function = _walk_for(facts, bits).function(variable, expression)
            found.append(np.array([float(function(mp.mpf(point))) for point in x.tolist()]))
    return found[0], np.abs(found[0] - found[1]) + EPS * np.abs(found[0])


@lru_cache(maxsize=16)
def _walk_for(facts: Facts, bits: int) -> Walk:
    """It remembers the constants."""
    return Walk(facts.values)


def stable(facts: Facts, expression: sp.Expr, variable: sp.Symbol, slack: float = 0) -> Values:
    """The expression's values and bounds on their errors. Its constants may have the relative error `slack`."""
    if not _is_known(expression, variable):
        return partial(_point_by_point, facts, expression, variable)
    terms = [[_rounded(facts, c, slack) for c in pair] for pair in _as_exponentials(expression, variable) or ()]
    if not terms or any(weight.scale or rate.scale or rate.mantissa >= 0 for weight, rate in terms):
        return Stable(facts, expression, variable, slack)
    # Decaying exponentials with moderate weights need no scaling.
    rates = np.array([[rate.mantissa] for _, rate in terms])
    weights = np.array(
        [
            (w.mantissa, 2 * w.error + 4 * EPS * abs(w.mantissa), 2 * abs(w.mantissa) * (r.error - EPS * r.mantissa))
            for w, r in terms
        ]
    ).T

    def values(x: Array) -> tuple[Array, Array]:
        value, error, growth = weights @ np.exp(rates * np.minimum(x, 1e200))
        return value, error + growth * x

    return values


class Stable:
    """Parts that are free of the variable are evaluated once."""

    def __init__(self, facts: Facts, expression: sp.Expr, variable: sp.Symbol, slack: float) -> None:
        self._variable = variable
        (self._shape, constants, sums) = _prepared(expression, variable)
        self._known = {name: _rounded(facts, constant, slack) for name, constant in constants.items()}
        self._terms = {name: _exponentials(facts, part, variable) for name, part in sums.items()}

    def __call__(self, x: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            value, error = self._walk(self._shape, x).plain()
        return np.full(x.shape, value), np.full(x.shape, 2 * error)

    def _walk(self, e: sp.Expr, x: Array) -> Scaled:
        if e.is_Symbol and e == self._variable:
            return Scaled(x, 0.0, 0.0)
        if e.is_Number:
            return _number(e)
        if e.is_Symbol:
            return self._known.get(e) or _exponential_sum(*self._terms[e], x)
        parts = [self._walk(argument, x) for argument in e.args]
        if e.is_Add or e.is_Mul:
            return reduce(Scaled.__add__ if e.is_Add else Scaled.__mul__, parts)
        last, error = parts[-1].plain()
        if isinstance(e, sp.exp):
            return _from_logarithm(last, error)
        if type(e) in SPECIAL:
            (function, sensitivity), order = SPECIAL[type(e)], float(parts[0].plain()[0])
            logarithm = function(order, last)
            rounding = (
                1e-13
                + (order < 0) * 1e-12 / (order + 1) ** 4
                + 8 * EPS * (abs(order) * np.log(abs(order) + 2) + np.abs(last))
            )
            return _from_logarithm(logarithm, error * sensitivity(order, last) + rounding)
        if isinstance(e, sp.erfc):
            logarithm = np.log(2) + log_ndtr(-np.sqrt(2) * last)
            return _from_logarithm(
                logarithm, (error + 4 * EPS * np.abs(last)) * 2 * (1 + np.maximum(last, 0)) + 4 * EPS
            )
        if isinstance(e, sp.sin | sp.cos):
            return Scaled((np.sin if isinstance(e, sp.sin) else np.cos)(last), 0.0, error + EPS)
        base = parts[0]
        logarithm = np.log(np.abs(base.mantissa)) + base.scale
        uncertainty = base.error / np.abs(base.mantissa)
        if isinstance(e, sp.log):
            return Scaled(np.where(base.mantissa < 0, np.nan, logarithm), 0.0, uncertainty + EPS * np.abs(logarithm))
        if not e.is_Pow:
            raise NotImplementedError(type(e).__name__)
        sign = np.where(base.mantissa < -base.error, np.power(-1.0, last), 1.0)
        return _from_logarithm(last * logarithm, np.abs(last) * uncertainty + error * np.abs(logarithm), sign)


def _exponentials(facts: Facts, total: OverRoots, x: sp.Symbol) -> tuple[Array, Array]:
    """The weights and the roots in a sum of weight * exp(root x)."""
    with mp.workdps(40):
        walk = Walk(facts.values)
        roots = walk.roots(total.args[1:])
        weight = walk.function(total.term.variables[0], total.term.expr.xreplace({x: 0}))
        return np.array([complex(weight(root)) for root in roots]), np.array([complex(root) for root in roots])


def _exponential_sum(weights: Array, roots: Array, x: Array) -> Scaled:
    slowest = roots.real.max()
    if not roots.imag.any():
        weights, roots = weights.real, roots.real
    terms = weights * np.exp(np.multiply.outer(x, roots - slowest))
    error = 4 * EPS * np.sum(np.abs(terms) * (1 + np.multiply.outer(x, np.abs(roots))), axis=-1)
    return Scaled(np.sum(terms, axis=-1).real, slowest * x, error)
