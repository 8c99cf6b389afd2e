"""The part of each claim that is kept under a treaty of free form, as numbers and as a plot."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from derive.control.treaty import shape_of
from derive.errors import RuinlabError
from derive.model.facts import Facts
from derive.model.structure import TIME
from numeric.compile.lambdify import Array
from numeric.operators.grid.claims import Claim, Growth
from numeric.operators.grid.formula import Formula

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ruinlab.solution import Solution

# The plot ends at the claim that is exceeded with this probability.
LARGE = 0.01
# Stands in for an index that is infinite, as for no cap at all.
HUGE = 1e100


def retained(facts: Facts, known: Mapping[str, Array]) -> dict[str, Array]:
    """For each treaty whose claim is `known`, beside the states, the time and the other controls."""
    found: dict[str, Array] = {}
    for view in facts.regimes():
        tests = [known[state.name] == float(value) for state, value in view.structure.regime.items()]
        for control, treaty in view.structure.treaties.items():
            if treaty.claim.name in known:
                shape = Formula(view, shape_of(view, treaty))
                kept = shape({variable: np.minimum(known[variable.name], HUGE) for variable in shape.variables})
                kept = kept + np.zeros(np.broadcast_shapes(*(np.shape(part) for part in known.values())))
                found[control.name] = np.where(np.all(tests, axis=0), kept, found.get(control.name, np.nan))
    return found


def with_time(known: Mapping[str, Any], state: str, x: Array, t: Any) -> dict[str, Array]:
    return {name: np.asarray(part, float) for name, part in {**known, state: x, TIME.name: t}.items()}


def plot_treaty(
    solution: "Solution", ax: "Axes | None", points: Array, upto: float | None, t: float, given: Any
) -> "Axes":
    from ruinlab.plots import axis_or_new, finish, literal

    facts = solution.model.facts().regimes()[0]
    if not facts.structure.treaties:
        raise RuinlabError('the model has no treaty of free form, as in R = [0, "Y"].')
    ax, state = axis_or_new(ax), solution.model.state
    for control, treaty in facts.structure.treaties.items():
        claim = Claim(facts, facts.structure.laws[treaty.claim], Growth.BOUNDED)
        top = upto or (claim.quantiles({}, np.array([LARGE]))[0] if claim.sample is None else claim.sample.max())
        claims = np.linspace(0, top, 301)
        for x in points.tolist():
            kept = solution.policy(x, t, {**(given or {}), treaty.claim.name: claims})[control.name]
            ax.plot(claims, kept, label=literal(f"{control} at {state} = {x:g}"))
    ax.axline((0, 0), slope=1, color="grey", linestyle=":", linewidth=1, label="the whole claim")
    return finish(ax, solution.model.title, "claim", "retained loss")
