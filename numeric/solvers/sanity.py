"""What is cheap to know about an answer. One that fails here is refused, as it is certainly wrong."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

import numpy as np
import sympy as sp

from derive.accuracy import collected_warnings
from derive.equations.problem import is_general, problem_of
from derive.errors import RuinlabError, UnsupportedError
from derive.language.unparse import unparse
from derive.model.expect import expectation
from derive.model.facts import Facts, remembered
from derive.model.model import Model
from derive.passes.slope_form import choice
from derive.plan import bound_of
from numeric.compile.lambdify import Array, vectorised
from numeric.operators.chooser import Chooser
from numeric.operators.ranges import WIDE
from numeric.solvers.value import ValueFunction

# The surplus levels at which a solution is tried, in units of its scale.
LEVELS = np.array([0.5, 2, 8])
# A rival is solved only to this tolerance.
RIVAL_TOLERANCE = 1e-3
# Errors are estimates, so a contradiction must exceed them by this factor.
MARGIN = 3
ROUNDING = 1e-9


def _contradiction(finding: str) -> UnsupportedError:
    return UnsupportedError(f"the solver's answer is refused, as it cannot be right: {finding}.")


def require_numbers(x: Array, value: Array, error: Array) -> None:
    if not math.isnan(value @ error):
        return
    if (undefined := np.isnan(value) | np.isnan(error) & np.isfinite(value)).any():
        raise _contradiction(f"at {x[undefined][0]:g} its value or its error is not a number")


def require_admissible(facts: Facts, x: Array, policy: Mapping[str, Array]) -> None:
    problem = problem_of(facts)
    for control, bounds in problem.bounds.items():
        low, high = (vectorised(facts, bound, problem.x)(x) for bound in bounds)
        chosen = policy[control.name]
        slack = ROUNDING * np.nan_to_num(high - low, posinf=0) + ROUNDING * np.nan_to_num(np.abs(chosen), posinf=0)
        if (outside := ~((chosen >= low - slack) & (chosen <= high + slack))).any():
            i = np.argmax(outside)
            raise _contradiction(f"at {x[i]:g}, {control} = {chosen[i]:g} is not in [{low[i]:g}, {high[i]:g}]")


def require_under_bound(x: Array, value: Array, error: Array, bound: Array) -> None:
    if (above := value - MARGIN * error > bound * (1 + ROUNDING) + np.finfo(float).tiny).any():
        i = np.argmax(above)
        raise _contradiction(f"at {x[i]:g} its value {value[i]:.6g} exceeds the upper bound {bound[i]:.6g}")


def bound_values(facts: Facts, x: Array) -> Array | None:
    """The exponential bound, if the model has one."""
    if is_general(facts) or (bound := bound_of(facts)) is None:
        return None
    return vectorised(facts.given(bound.branch.names), bound.shown.expr, *bound.shown.variables)(np.maximum(x, 0))


def examine(model: Model, function: ValueFunction, solve: Callable[[Model, float], ValueFunction]) -> None:
    """Hold a numerical solution in continuous time to its bound, and to the values of a few constant policies."""
    facts, x = model.facts(), function.lowest + function.scale * LEVELS
    bound = _bound_if_any(facts, x) if _bound_is_cheap(facts) else None
    if bound is None and not facts.structure.controls:
        return
    value, error = function.sketch(x)
    require_numbers(x, value, error)
    if bound is not None:
        require_under_bound(x, value, error, bound)
    direction = 1 if problem_of(facts).maximises else -1
    for constants in _constant_policies(facts, x[1]) if facts.structure.controls else ():
        rough = function.under_constants(constants, x)
        if rough is not None and np.all(direction * (rough - value) <= RIVAL_TOLERANCE * np.abs(value)):
            continue
        policy = {
            control.name: _within(float(f"{constant:.3g}"), *bounds)
            for (control, bounds), constant in zip(facts.structure.controls.items(), constants, strict=True)
        }
        try:
            with collected_warnings():
                rival, rival_error = solve(model.replace(**policy), RIVAL_TOLERANCE).sketch(x)
        except RuinlabError:
            continue
        uncertainty = MARGIN * (error + rival_error) + RIVAL_TOLERANCE * np.abs(rival)
        if (beaten := direction * (rival - value) > uncertainty).any():
            i = np.argmax(beaten)
            named = ", ".join(f"{name} = {rule}" for name, rule in policy.items())
            raise _contradiction(f"at {x[i]:g} its optimum is {value[i]:.6g}, but {named} gives {rival[i]:.6g}")


def _bound_if_any(facts: Facts, x: Array) -> Array | None:
    with suppress(RuinlabError):
        return bound_values(facts, x)
    return None


@remembered
def _bound_is_cheap(facts: Facts) -> bool:
    """A root of an equation that holds an integral, or several searched controls, can take minutes."""
    problem, rate = problem_of(facts), sp.Dummy()
    if problem.maximises or not problem.is_homogeneous:
        return False
    losses = [jump.loss for jump in problem.process.signed_jumps]
    if any(law.is_tabulated and sp.Tuple(*losses).has(y) for y, law in facts.structure.laws.items()):
        return False
    try:
        moments = sp.Tuple(*(expectation(facts, sp.exp(rate * loss)) for loss in losses))
    except UnsupportedError:
        return False
    if moments.has(sp.oo):
        return False
    return not sp.Tuple(moments, problem.process.coefficients).has(sp.Integral) and len(choice(facts).searched) <= 1


def _constant_policies(facts: Facts, x: float) -> Iterator[Array]:
    """Keeping all of the risk, and a moderate policy. Neither owes anything to the solution."""
    ranges, at = Chooser(facts).ranges, np.array([x])
    ranges.calibrate(x)
    low, high = ranges.bounds(at)[..., 0].T
    units = np.array([unit.size for unit in ranges.units])
    with np.errstate(invalid="ignore"):
        moderate = np.where(
            high - low <= WIDE * units, (low + high) / 2, np.clip(np.clip(0, low, high) + units, low, high)
        )
    for constants in (ranges.plain(at)[:, 0], moderate):
        if np.all(np.abs(constants) <= WIDE * units):
            yield constants


def _within(constant: float, low: sp.Expr, high: sp.Expr) -> float | str:
    """The override that keeps a constant within bounds, which may move with the surplus."""
    if low.is_number and high.is_number:
        return float(min(max(constant, low), high))
    rule = repr(constant) if low == -sp.oo else f"max({constant!r}, {unparse(low)})"
    return rule if high == sp.oo else f"min({rule}, {unparse(high)})"
