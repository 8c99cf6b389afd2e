"""The one road from a derivation to numbers.

Parts that hold parameters alone are evaluated exactly and rounded once, so a premium that is exactly zero stays
zero. What remains is lambdified once per shape and reused for every set of values. It gives no error bound, and so on a
thousand points it is ten times quicker than `stable`; in mpmath it is four times quicker than `derive.algebra.walk`.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from derive.algebra.nodes import Hh, Implicit
from derive.algebra.tidy import hoist_constants
from derive.algebra.walk import Walk, real
from derive.errors import UnsupportedError, shortened
from derive.language.expectation import is_unspecified
from derive.model.facts import Facts
from numeric.compile.gamma import gamma_tail
from numeric.quadrature.integrals import integrals

Array = NDArray[Any]
Function = Callable[..., Array]
# Values, with their errors.
Values = Callable[[Array], tuple[Array, Array]]


_POWER = sp.Function("integer_power")


def _integer_power(base: Array, exponent: int) -> Array:
    """Several times quicker than NumPy's general power."""
    factor = base if exponent > 0 else 1 / base
    result = factor * factor
    for _ in range(abs(exponent) - 2):
        result *= factor
    return result


@lru_cache(maxsize=2048)
def _compiled(expression: sp.Expr, variables: tuple[sp.Symbol, ...], library: str) -> tuple[Any, tuple[sp.Expr, ...]]:
    if is_unspecified(expression):
        raise UnsupportedError("the law Any() serves derivations only; give a law such as Exponential(mean=1).")
    shape, constants = hoist_constants(expression, variables)
    if library == "scipy" and shape.has(sp.Integral, Implicit):
        raise UnsupportedError(f"{shortened(expression)} holds an integral or a root that has no closed form.")
    # No name of the user's reaches the generated code.
    arguments = [sp.Symbol(f"_v{i}") for i in range(len(variables))]
    shape = shape.xreplace(dict(zip(variables, arguments, strict=True)))
    if library == "scipy":
        shape = shape.replace(lambda e: e.is_Pow and e.exp.is_Integer and 2 < abs(e.exp) < 7, lambda e: _POWER(*e.args))
    modules = [{_POWER.__name__: _integer_power, "gammaincc": gamma_tail}, library]
    return sp.lambdify([*constants, *arguments], shape, modules, cse=True), tuple(constants.values())


@lru_cache(maxsize=2048)
def _open_integrals(expression: sp.Expr, variables: tuple[sp.Symbol, ...]) -> list[sp.Integral]:
    return [i for i in sp.S(expression).atoms(sp.Integral) if i.free_symbols & {*variables}]


def vectorised(facts: Facts, expression: sp.Expr, *variables: sp.Symbol) -> Function:
    """A NumPy function of the variables, whose result always has their broadcast shape."""
    if open_integrals := _open_integrals(expression, variables):
        return _with_integrals(facts, expression, open_integrals, variables)
    function, constants = _compiled(sp.S(expression), variables, "scipy")
    numbers = [np.float64(facts.number(constant)) for constant in constants]

    def evaluate(*arguments: ArrayLike) -> Array:
        arrays = [np.asarray(argument, float) for argument in arguments]
        # A piecewise function computes every branch, including those that overflow.
        with np.errstate(all="ignore"):
            result = np.asarray(function(*numbers, *arrays), float)
        shape = np.broadcast(*arrays).shape
        return result if result.shape == shape else np.full(shape, result)

    return evaluate


def _with_integrals(
    facts: Facts, expression: sp.Expr, found: list[sp.Integral], variables: tuple[sp.Symbol, ...]
) -> Function:
    if any(integral.function.has(sp.Integral) or len(integral.limits) > 1 for integral in found):
        raise UnsupportedError(f"{shortened(expression)} holds a double integral that has no closed form.")
    names = {integral: sp.Dummy() for integral in found}
    outer = vectorised(facts, expression.xreplace(names), *variables, *names.values())
    parts = [
        (
            vectorised(facts, i.function, i.limits[0][0], *variables),
            *(vectorised(facts, end, *variables) for end in i.limits[0][1:]),
        )
        for i in found
    ]
    return lambda *at: outer(*at, *(integrals(inner, low(*at), high(*at), *at) for inner, low, high in parts))


def precise(facts: Facts, expression: sp.Expr, *variables: sp.Symbol) -> Callable[..., Any]:
    """An mpmath function of the variables, with its constants at the current working precision."""
    if sp.S(expression).has(Implicit, Hh, sp.Integral):
        walk = Walk(facts.values)
        return lambda *arguments: real(
            Walk(dict(zip(variables, map(mp.mpmathify, arguments), strict=True)), walk)(expression)
        )
    function, constants = _compiled(sp.S(expression), variables, "mpmath")
    numbers = [precise_number(facts, constant) for constant in constants]
    return lambda *arguments: mp.mpmathify(function(*numbers, *arguments))


def precise_number(facts: Facts, expression: sp.Expr) -> mp.mpf:
    return +real(facts.value(expression, mp.mp.prec))
