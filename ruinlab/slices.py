"""The line through the states and the time along which a solution is drawn."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from derive.algebra.exact import is_number
from derive.criteria.criterion import player_of
from derive.errors import RuinlabError, unknown
from derive.model.expect import spelled_out
from derive.model.structure import TIME
from numeric.compile.lambdify import Array

if TYPE_CHECKING:
    from ruinlab.solution import Solution

POINTS = 101


@dataclass(frozen=True)
class Slice:
    name: str
    grid: Array
    # The arguments of `value` and `policy`: the surplus, the time and the further states.
    arguments: tuple[Any, Any, Mapping[str, Any] | None]
    # What is held fixed, in words.
    fixed: str
    is_discrete: bool = False


def sliced(
    solution: "Solution", against: str | None, upto: float | None, x: float | None, t: float, given: Any
) -> Slice:
    model = solution.model
    name, facts = model.state if against is None else str(against), model.facts()
    further = {state.symbol.name: state for state in facts.structure.further}
    if name not in (known := [model.state, *further, TIME.name]):
        raise unknown("state to draw against", name, known)
    if upto is not None and not (is_number(upto) and (0 if name not in further else -np.inf) < upto < np.inf):
        raise RuinlabError(f"upto must be a positive number, not {upto!r}.")
    if x is not None and (name == model.state or not is_number(x)):
        raise RuinlabError("x is the one surplus at which to draw against a further state or the time.")
    states: dict[str, Any] = solution.states(given)
    points = solution.default_points(given)
    place: dict[str, Any] = {model.state: float(points[1] if x is None else x), **states, TIME.name: t}
    if name == model.state:
        grid = _surplus_grid(solution, points, upto)
    elif name == TIME.name:
        if (horizon := facts.structure.objective.horizon) is None or facts.structure.step is not None:
            raise RuinlabError("a plot against t needs a horizon, in continuous time.")
        grid = np.linspace(0, upto or facts.number(spelled_out(facts, horizon)), POINTS)
    elif further[name].values:
        grid = np.array(further[name].values, float)
    else:
        low, high = (facts.number(spelled_out(facts, end)) for end in (further[name].low, further[name].high))
        # Nothing is to be seen below the level at which this state is ruined.
        for test in facts.structure.objective.ruined.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge):
            low = max(low, facts.number(spelled_out(facts, test.gts))) if test.lts == further[name].symbol else low
        reach = 2 * abs(states[name]) or 1.0
        # The end of a range is left out, as a coefficient may be singular there.
        ends = max(low, states[name] - reach), min(high, states[name] + reach) if upto is None else upto
        grid = np.linspace(*ends, POINTS + 2)[1:-1]
    fixed = ", ".join(f"{key} = {value:g}" for key, value in place.items() if key != name and (key != "t" or t))
    surplus, *others, time = (place | {name: grid}).values()
    arguments = surplus, time, dict(zip(states, others, strict=True)) or None
    return Slice(name, grid, arguments, fixed, name in further and bool(further[name].values))


def _surplus_grid(solution: "Solution", points: Array, upto: float | None) -> Array:
    top = float(upto or points[-1])
    if points[0] != 0:
        return np.linspace(min(points[0], top - abs(top) / 2), top, 401)
    # The extra points near zero show a boundary layer as the drop that it is.
    shares = np.r_[0, np.geomspace(1e-6, 2e-3, 20), np.linspace(0, 1, 401)[1:]]
    has_floor = player_of(solution.model.facts().regimes()[0]).criterion.boundary.has_floor
    return top * (shares if has_floor else shares[25:])
