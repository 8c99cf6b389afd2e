"""Sample a solution for each of its plots: choose the points, evaluate there, and hand the arrays to `plots`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from derive.accuracy import collected_warnings
from derive.algebra.exact import is_number
from derive.errors import RuinlabError, unknown
from derive.model.expect import spelled_out
from derive.model.structure import TIME
from numeric.compile.lambdify import Array
from numeric.operators.grid.claims import Claim, Growth
from ruinlab.evaluation import SolvedModel
from ruinlab.inputs import Given
from ruinlab.plots.axes import Axes, Labels
from ruinlab.plots.values import plot_map, plot_policy, plot_treaty, plot_value

# The points of a line along a further state or the time, and those of a map.
POINTS, COLUMNS, ROWS = 101, 121, 41
# The plot of a treaty ends at the claim that is exceeded with this probability.
LARGE_CLAIM = 0.01


@dataclass(frozen=True)
class Slice:
    """The line through the states and the time along which a solution is drawn."""

    name: str
    grid: Array
    # The arguments of `value` and `policy`: the surplus, the time and the further states.
    arguments: tuple[Any, Any, Mapping[str, Any] | None]
    # What is held fixed, in words.
    fixed: str
    is_discrete: bool


def sliced(
    solution: SolvedModel, against: str | None, upto: float | None, x: float | None, t: float, given: Given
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


def _surplus_grid(solution: SolvedModel, points: Array, upto: float | None) -> Array:
    top = float(upto or points[-1])
    if points[0] != 0:
        return np.linspace(min(points[0], top - abs(top) / 2), top, 401)
    # The extra points near zero show a boundary layer as the drop that it is.
    shares = np.r_[0, np.geomspace(1e-6, 2e-3, 20), np.linspace(0, 1, 401)[1:]]
    return top * (shares if solution._boundary.has_floor else shares[25:])


def _axis_label(solution: SolvedModel, along: Slice, surplus: str) -> str:
    names = {solution.model.state: f"{surplus} {along.name}", TIME.name: "time t"}
    return names.get(along.name, along.name) + (f"   ({along.fixed})" if along.fixed else "")


def draw_value(solution: SolvedModel, ax: "Axes | None", along: Slice, log: bool = False) -> "Axes":
    value, error = solution.sketch(*along.arguments)
    bound, regions = None, []
    if along.name == solution.model.state:
        bound, regions = solution.bound(along.grid), solution.regions(*along.arguments[1:])
    labels = Labels(solution.model.title, _axis_label(solution, along, "initial surplus"), solution.quantity)
    return plot_value(ax, labels, along.grid, value, error, bound, regions, is_discrete=along.is_discrete, log=log)


def draw_policy(solution: SolvedModel, ax: "Axes | None", along: Slice) -> "Axes":
    rules = {name: rule for name, rule in solution.policy(*along.arguments).items() if rule.ndim == 1}
    if not rules:
        raise RuinlabError("the model has no controls, so there is no policy to plot.")
    switches = solution.switches if along.name == solution.model.state else ()
    control = "control" if len(rules) > 1 else f"control {next(iter(rules))}"
    labels = Labels(solution.model.title, _axis_label(solution, along, "surplus"), control)
    return plot_policy(ax, labels, along.grid, rules, switches, is_discrete=along.is_discrete)


def draw_map(
    solution: SolvedModel, ax: "Axes | None", of: str, against: str | None, upto: float | None, t: float, given: Given
) -> "Axes":
    model = solution.model
    against = against or next((state.name for state in model.facts().structure.continuous[1:]), TIME.name)
    if against == model.state:
        raise RuinlabError(f"a map is drawn over {model.state} and one further state or t; name that one.")
    across, up = sliced(solution, None, upto, None, t, given), sliced(solution, against, None, None, t, given)
    x = np.linspace(across.grid[0], across.grid[-1], COLUMNS)
    y = up.grid if up.is_discrete else np.linspace(up.grid[0], up.grid[-1], ROWS)
    states: dict[str, float | np.ndarray] = dict(solution.states(given))
    if against != TIME.name:
        states[against] = y[:, None]
    arguments = x, y[:, None] if against == TIME.name else t, states or None
    near = solution._focused(x, t, given)
    with collected_warnings():
        quantities = {"value": near.sketch(*arguments)[0]} if of == "value" else near.policy(*arguments)
        if of == "payment" and of not in quantities:
            quantities[of] = near.payment(*arguments)
    if of not in quantities:
        raise unknown("quantity to map", of, ["value", "payment", *quantities])
    labels = Labels(model.title, f"surplus {model.state}", "time t" if against == TIME.name else against)
    name = solution.quantity if of == "value" else of
    return plot_map(ax, labels, x, y, quantities[of], name, is_discrete=up.is_discrete)


def draw_treaty(
    solution: SolvedModel, ax: "Axes | None", points: Array, upto: float | None, t: float, given: Mapping[str, Array]
) -> "Axes":
    facts, curves = solution.model.facts().regimes()[0], []
    if not facts.structure.treaties:
        raise RuinlabError('the model has no treaty of free form, as in R = [0, "Y"].')
    for control, treaty in facts.structure.treaties.items():
        claim = Claim(facts, facts.structure.laws[treaty.claim], Growth.BOUNDED)
        top = upto or (claim.quantiles({}, np.array([LARGE_CLAIM]))[0] if claim.sample is None else claim.sample.max())
        claims = np.linspace(0, top, 301)
        for x in points.tolist():
            kept = solution.policy(x, t, {**given, treaty.claim.name: claims})[control.name]
            curves.append((f"{control} at {solution.model.state} = {x:g}", claims, kept))
    return plot_treaty(ax, solution.model.title, curves)
