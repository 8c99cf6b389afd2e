"""Treaty design: parameters that several parties' models share."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import brentq

from derive.discrete.lundberg import long_run_in_steps
from derive.errors import RuinlabError, UnsupportedError, unknown
from derive.fixed.long_run import long_run
from derive.model.model import Model
from derive.plan import bound_of, exponent_section
from numeric.compile.lambdify import Array
from numeric.search.minimise import minimise
from numeric.search.optimize import checked_ranges
from numeric.solvers.options import Options
from numeric.solvers.solve import solve
from numeric.table import Table, Tabular

MEASURES = ("bound", "probability")
Ranges = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Agreement(Tabular):
    """The terms that a search of a `Treaty` has found.

    Attributes
    ----------
    parameters : dict of str to float
        The terms.
    values, errors
        Each party's bound or probability under them, as `measure` says.
    tried
        The parties' values at every point tried.

    Examples
    --------
    >>> treaty = ruinlab.Treaty(ruinlab.load("chung-cedent"), ruinlab.load("chung-reinsurer"))
    >>> list(treaty.balance({"alpha": (0.2, 0.6)}, at=[5, 5]).parameters)
    ['alpha']
    """

    parameters: dict[str, float]
    values: tuple[float, ...]
    errors: tuple[float, ...]
    measure: str
    models: tuple[Model, ...]
    tried: Array

    def _table(self) -> Table:
        shared = {name: [value] * 2 for name, value in self.parameters.items()}
        return Table(
            {"party": ["cedent", "reinsurer"], **shared, self.measure: self.values, "stated error": self.errors}
        )

    def __repr__(self) -> str:
        best = ", ".join(f"{name}={value:.6g}" for name, value in self.parameters.items())
        return f"<Agreement {best}: {self.measure} {', '.join(f'{value:.6g}' for value in self.values)}>"


def _shared(models: Sequence[Model], over: Ranges) -> dict[str, tuple[float, float]]:
    return [checked_ranges(model, over) for model in models][0]


def _profit(model: Model) -> float:
    facts = model.facts()
    if facts.structure.step is not None and "mean_loss" in (results := long_run_in_steps(facts).section.results):
        return -facts.number(results["mean_loss"].expression)
    if facts.structure.step is None:
        return facts.number(long_run(facts).section.results["net_drift"].expression(0))
    raise UnsupportedError("a step that is not linear in the surplus has no net profit condition.")


def profitable_range(models: Sequence[Model], over: Ranges) -> tuple[float, float]:
    """The open interval of one parameter in which every party has a net profit."""
    if len(ranges := _shared(models, over)) != 1:
        raise RuinlabError("give the range of one parameter.")
    ((name, ends),) = ranges.items()

    def least(value: float) -> float:
        return min(_profit(model.replace(**{name: value})) for model in models)

    best = float(
        np.interp(minimise(lambda share: -least(float(np.interp(share[0], [0, 1], ends))), 1)[0], [0, 1], ends)
    )
    if least(best) <= 0:
        raise RuinlabError(f"no {name} in [{ends[0]:g}, {ends[1]:g}] leaves every party a net profit.")
    low, high = (end if least(end) > 0 else brentq(least, end, best, xtol=1e-15) for end in ends)
    return low, high


def _measured(model: Model, x: float, measure: str, tolerance: float | None, rough: bool) -> tuple[float, float]:
    if measure == "probability":
        function = solve(model, Options(tolerance))
        value, error = (function.sketch if rough else function.evaluate)(np.array([x]))
        return float(value[0]), float(error[0])
    facts = model.facts()
    if (bound := bound_of(facts)) is None:
        return 0.0 if "impossible" in exponent_section(facts).refusals["adjustment_coefficient"] else 1.0, 0.0
    quick, doubt = facts.given(bound.branch.names).estimate(bound.shown(x))
    if rough and doubt <= 1e-9 * quick:
        return quick, doubt
    return facts.given(bound.branch.names).number(bound.shown(x)), 0.0


def agree(
    models: Sequence[Model],
    over: Ranges,
    at: Sequence[float],
    measure: str,
    tolerance: float | None,
    progress: Callable[[str], None],
) -> Agreement:
    """The parameters that minimise the largest of the parties' bounds or probabilities."""
    if measure not in MEASURES:
        raise unknown("measure", str(measure), MEASURES)
    ranges = _shared(models, over)
    low, high = np.array(list(ranges.values())).T
    trials: dict[tuple[float, ...], list[float]] = {}

    def parameters(share: Array) -> dict[str, float]:
        return dict(zip(ranges, (float(f"{value:.9g}") for value in low + (high - low) * share), strict=True))

    def score(share: Array) -> float:
        if (point := tuple(parameters(share).values())) not in trials:
            progress(f"trial {len(trials) + 1}")
            changed = [model.replace(**parameters(share)) for model in models]
            trials[point] = [
                _measured(model, x, measure, tolerance, True)[0] for model, x in zip(changed, at, strict=True)
            ]
        return math.log(max(*trials[point], 1e-300))

    if (
        measure == "probability"
        and len(ranges) <= 2
        and all(model.facts().structure.objective.horizon == 1 for model in models)
    ):
        # Over one period the probabilities are steps, which only a grid can search.
        share = min((np.array(point) for point in product(np.linspace(0.02, 0.98, 25), repeat=len(ranges))), key=score)
    else:
        share = minimise(score, len(ranges), kinked=True)
    if score(share) >= 0:
        raise RuinlabError("at every point tried, some party has no net profit or no bound. Widen the ranges.")
    chosen = tuple(model.replace(**parameters(share)) for model in models)
    values, errors = zip(
        *(_measured(model, x, measure, tolerance, False) for model, x in zip(chosen, at, strict=True)), strict=True
    )
    return Agreement(parameters(share), values, errors, measure, chosen, np.array(list(trials.values())))
