"""The operations that a claim may use beyond those of a model."""

from collections.abc import Callable, Sequence
from functools import partial

import sympy as sp

from derive.errors import RuinlabError
from derive.language.expectation import Expectation
from derive.model.elaborate import RANDOM_FUNCTIONS
from verify.audit.symbols import Best, Cases, Derived, Slope, Unknown


class Given(sp.Expr):
    """Given(expression, condition), until E or P takes it apart."""

    is_commutative = True


def are_expressions(arguments: Sequence[sp.Basic]) -> bool:
    return all(isinstance(argument, sp.Expr) for argument in arguments)


def _slope(*arguments: sp.Basic) -> sp.Expr:
    if len(arguments) < 2 or not are_expressions(arguments) or any(type(v) is not sp.Symbol for v in arguments[1:]):
        raise RuinlabError("write a derivative as diff(expression, variable).")
    expression = arguments[0]
    for variable in arguments[1:]:
        expression = Slope(expression, variable)
    return expression


def _partial(*arguments: sp.Basic) -> sp.Expr:
    """V_x(x - y) is the derivative in the first place, whatever stands there."""
    if not (arguments and isinstance(function := arguments[0], Unknown)):
        return _slope(*arguments)
    for variable in arguments[1:]:
        if str(variable) not in function.coordinates:
            raise RuinlabError(f"{function.letter} does not depend on {variable}.")
        function = function.differentiated(function.coordinates.index(str(variable)))
    return function


def _over_a_range(kind: type, name: str, *arguments: sp.Basic) -> sp.Expr:
    if len(arguments) != 4 or not are_expressions(arguments) or type(arguments[1]) is not sp.Symbol:
        raise RuinlabError(f"write it as {name}(expression, variable, low, high).")
    means = {mean: mean.replace(sp.Piecewise, _as_cases) for mean in arguments[0].atoms(Expectation)}
    return kind(arguments[0].xreplace(means), arguments[1:])


def _as_cases(*pieces: sp.Basic) -> Cases:
    return Cases(*(sp.Tuple(*piece.args) for piece in pieces))


def _extremum(way: int, *arguments: sp.Basic) -> sp.Expr:
    if not arguments or not are_expressions(arguments[:1]):
        raise RuinlabError("write it as sup(expression), or as sup(expression, 0 <= q <= 1).")
    return Best(sp.Integer(way), *arguments)


def _binomial(*arguments: sp.Basic) -> sp.Expr:
    if len(arguments) != 2 or not are_expressions(arguments):
        raise RuinlabError("binomial takes two expressions.")
    return _factorial(arguments[0]) / (_factorial(arguments[1]) * _factorial(arguments[0] - arguments[1]))


def _factorial(n: sp.Expr) -> sp.Expr:
    return sp.gamma(n + 1, evaluate=False)


def _of_one(name: str, function: Callable[[sp.Expr], sp.Expr], *arguments: sp.Basic) -> sp.Expr:
    if len(arguments) != 1 or not are_expressions(arguments):
        raise RuinlabError(f"{name} takes one expression.")
    return function(arguments[0])


def _given(*arguments: sp.Basic) -> sp.Expr:
    if len(arguments) != 2 or isinstance(arguments[1], sp.Expr):
        raise RuinlabError("write a conditional mean as E(given(expression, condition)).")
    return Given(*arguments)


def _conditional(name: str, *arguments: sp.Basic) -> sp.Expr:
    if not (len(arguments) == 1 and isinstance(arguments[0], Given)):
        return RANDOM_FUNCTIONS[name](*arguments)
    subject, condition = arguments[0].args
    if name == "P" and not isinstance(subject, sp.Expr):
        subject = sp.Piecewise((1, subject), (0, True))
    return RANDOM_FUNCTIONS["E"](sp.Piecewise((subject, condition), (0, True))) / RANDOM_FUNCTIONS["P"](condition)


def primed(function: sp.Expr, order: int, variable: sp.Symbol) -> sp.Expr:
    """The derivative in the one argument of a function, at the point where it is applied."""
    if isinstance(function, Unknown):
        return function if order == 0 else primed(function.differentiated(0), order - 1, variable)
    if isinstance(function, Derived) and type(function.args[1]) is sp.Symbol:
        variable = function.args[1]
    elif isinstance(function, Derived):
        raise RuinlabError(f"a prime on {function.name} needs a plain variable as its argument.")
    return _slope(function, *[variable] * order)


OPERATORS: dict[str, Callable[..., sp.Expr]] = {
    **{name: partial(_conditional, name) for name in RANDOM_FUNCTIONS},
    "Var": partial(_of_one, "Var", lambda y: RANDOM_FUNCTIONS["E"](y**2) - RANDOM_FUNCTIONS["E"](y) ** 2),
    "given": _given,
    "diff": _slope,
    "partial": _partial,
    "integral": partial(_over_a_range, sp.Integral, "integral"),
    "total": partial(_over_a_range, sp.Sum, "total"),
    "factorial": partial(_of_one, "factorial", _factorial),
    "binomial": _binomial,
    "floor": partial(_of_one, "floor", sp.floor),
    "ceiling": partial(_of_one, "ceiling", sp.ceiling),
    "normal": partial(_of_one, "normal", lambda z: sp.erfc(-z / sp.sqrt(2)) / 2),
    "gamma_function": partial(_of_one, "gamma_function", lambda z: _factorial(z - 1)),
    "sup": partial(_extremum, 1),
    "infimum": partial(_extremum, -1),
}
