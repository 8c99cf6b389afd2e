"""The best fixed values of some parameters: for the best value at one surplus, or for the largest R."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
import sympy as sp

from derive.algebra.exact import is_number
from derive.criteria.criterion import Player, player_of
from derive.discrete.lundberg import long_run_in_steps
from derive.equations.problem import asks_for_ruin_ever
from derive.errors import RuinlabError, UnsupportedError, located, unknown
from derive.fixed.long_run import LongRunBehaviour, long_run
from derive.language.parser import canonical_name
from derive.model.model import Model
from derive.plan import exponent_section
from derive.verification.findings import left_open
from numeric.compile.lambdify import Array
from numeric.search.minimise import minimise
from numeric.solvers.options import Options
from numeric.solvers.solve import solve
from numeric.solvers.value import NEGLIGIBLE, quantity_of
from numeric.table import Table, Tabular

MOST_PARAMETERS = 8
# Scores: a trial with a chance of survival scores below zero, certain ruin in [0, 2), and an impossible trial this.
IMPOSSIBLE = 10.0
# As a share of the ranges, and in the logarithm of the objective.
BESIDE, LEAP = 1e-5, 0.1
FLOAT_ACCURACY = 1e-9

Values = tuple[float, ...]


@dataclass(frozen=True)
class Optimum(Tabular):
    """The best fixed parameters, found by `optimize`.

    Attributes
    ----------
    parameters : dict of str to float
        The best values.
    value, error : float
        The objective's value at `at` or, if `at` is None, the adjustment coefficient; and its error.
    model : Model
        The model with those values.

    Examples
    --------
    >>> ruinlab.optimize(ruinlab.load("classical"), {"loading": (0.1, 0.3)}, at=1).parameters
    {'loading': 0.3}
    """

    parameters: dict[str, float]
    value: float
    error: float
    at: float | None
    model: Model
    on_boundary: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def quantity(self) -> str:
        return (
            "adjustment coefficient"
            if self.at is None
            else f"{quantity_of(self.model.facts())} at {self.model.state} = {self.at:g}"
        )

    def _table(self) -> Table:
        row = {**self.parameters, self.quantity: self.value, "stated error": self.error}
        return Table({name: [entry] for name, entry in row.items()}, "the best parameters", self.notes)

    def __repr__(self) -> str:
        best = ", ".join(f"{name}={value:.6g}" for name, value in self.parameters.items())
        return f"<Optimum {best}: {self.quantity} {self.value:.10g} ± {self.error:.0e}>"


@dataclass(frozen=True)
class Outcome:
    score: float
    value: float = math.nan
    error: float = math.nan
    failure: RuinlabError | None = None


def optimize(
    model: Model,
    over: Mapping[str, Sequence[float]],
    at: float | None,
    options: Options,
    progress: Callable[[str], None],
    given: Mapping[str, Array] = MappingProxyType({}),
) -> Optimum:
    ranges = checked_ranges(model, over)
    if at is not None and not (is_number(at) and 0 <= at < math.inf):
        raise RuinlabError(f"at must be one surplus, finite and not negative, not {at!r}.")
    low, high = np.array(list(ranges.values())).T
    trials: dict[Values, Outcome] = {}

    def values(share: Array) -> Values:
        return tuple(np.clip(low * (1 - share) + high * share, low, high).tolist())

    def score(share: Array) -> float:
        if (point := values(share)) not in trials:
            progress(f"trial {len(trials) + 1}")
            trials[point] = _trial(model, dict(zip(ranges, point, strict=True)), at, options, given)
        return trials[point].score

    share = minimise(score, len(ranges))
    best = trials[values(share)]
    parameters = dict(zip(ranges, values(share), strict=True))
    if best.failure is not None:
        raise best.failure
    if best.score >= 0:
        where = "" if at is None else f" from {model.state} = {at:g}"
        raise RuinlabError(
            f"ruin is certain{where} at all {len(trials)} points tried, so none is best. Widen the range."
        )
    on_boundary = tuple(name for name, s in zip(ranges, share, strict=True) if s in (0, 1))
    notes = [f"the best {name} lies on the boundary of its range." for name in on_boundary]
    if (edge := _unattained(trials, values(share), high - low)) is not None:
        limit = ", ".join(f"{name} = {value:.4g}" for name, value in zip(ranges, edge, strict=True))
        notes.insert(0, f"the optimum is not attained. The objective improves toward {limit}, where it breaks off.")
    if abs(best.value) < NEGLIGIBLE:
        notes.append("the value is zero to within rounding, so other values may be as good.")
    if failures := [trial.failure for trial in trials.values() if trial.failure]:
        notes.append(f"{len(failures)} of {len(trials)} points were passed over. The first: {failures[0]}")
    chosen = model.replace(**parameters)
    if at is not None:
        function = solve(chosen, options)
        value, error = function.at(given).evaluate(np.array([float(at)]))
        best = Outcome(best.score, float(value[0]), float(error[0]))
        if caution := left_open(function.verification):
            notes.insert(0, f"{caution}.")
    return Optimum(
        parameters, best.value, best.error, None if at is None else float(at), chosen, on_boundary, (*notes,)
    )


def _unattained(trials: Mapping[Values, Outcome], best: Values, widths: Array) -> Values | None:
    """A point right beside the best one, at which the objective does not exist or is worse by a leap."""
    beside = [point for point in trials if np.all(np.abs(np.subtract(point, best)) <= BESIDE * widths)]
    worst = max(beside, key=lambda point: trials[point].score)
    return worst if trials[worst].score > max(trials[best].score + LEAP, 0) else None


def checked_ranges(model: Model, over: Mapping[str, Sequence[float]]) -> dict[str, tuple[float, float]]:
    if not isinstance(over, Mapping) or not 0 < len(over) <= MOST_PARAMETERS:
        raise RuinlabError(f"over must give a range for 1 to {MOST_PARAMETERS} parameters, as in {{'k': (0.2, 1)}}.")
    structure, ranges = model.facts().structure, {}
    known = [*model.parameters, *structure.definitions, *map(str, structure.controls)]
    for name, ends in over.items():
        with located("over"):
            if (name := canonical_name(str(name))) not in known:
                raise unknown("parameter", name, known)
        pair = isinstance(ends, Sequence | np.ndarray) and len(ends) == 2 and all(map(is_number, ends))
        if not (pair and -math.inf < ends[0] < ends[1] < math.inf):
            raise RuinlabError(f"over: the range of {name} must be two finite numbers, low then high, not {ends!r}.")
        ranges[name] = float(ends[0]), float(ends[1])
    return ranges


def _trial(
    model: Model, parameters: dict[str, float], at: float | None, options: Options, given: Mapping[str, Array]
) -> Outcome:
    try:
        model = model.replace(**parameters)
        facts = model.facts()
        if asks_for_ruin_ever(facts) and (verdict := long_run(facts).verdict).behaviour is LongRunBehaviour.CERTAIN:
            # The shortfall in the net profit condition gives the flat region a slope that leads out of it.
            return Outcome(1.0 if verdict.margin is None else math.atan(-facts.number(verdict.margin)), 1.0, 0.0)
        if (
            facts.structure.step is not None
            and (verdict := long_run_in_steps(facts).verdict).behaviour is LongRunBehaviour.CERTAIN
        ):
            if at is None or facts.structure.objective.horizon is None:
                return Outcome(math.atan(-facts.number(verdict.margin)), 1.0, 0.0)
        if at is not None:
            function = solve(model, options).at(given)
            value, error = (float(v[0]) for v in function.sketch(np.array([float(at)])))
            return Outcome(_score(player_of(facts.regimes()[0]), value), value, error)
        section = exponent_section(facts)
        if reason := section.refusals.get("adjustment_coefficient"):
            raise UnsupportedError(
                f"there is no adjustment coefficient to maximise: {reason} Give a surplus with `at`."
            )
        result = section.results["adjustment_coefficient"]
        # A root of integrals takes seconds in high precision, and milliseconds in floats.
        if result.expression.has(sp.Integral) and (rate := facts.in_floats(result.expression)) > 0:
            return Outcome(-1000 - math.log(rate), rate, FLOAT_ACCURACY * rate)
        rate = facts.given(result.branch.names).number(result.shown)
        return Outcome(-1000 - math.log(rate), rate, math.ulp(rate))
    except RuinlabError as error:
        return Outcome(IMPOSSIBLE, failure=error)


def _score(player: Player, value: float) -> float:
    """On a logarithmic scale, and below zero unless ruin is certain."""
    size = math.log(min(max(abs(value), 1e-300), 1e300))
    if player.criterion.boundary.is_probability:
        return size
    return -3000 - size if (value > 0 if player.maximises else value < 0) else size - 1000
