"""Solve a model by the first solver that accepts it, test the answer, and fall back on the general solver."""

from contextlib import suppress
from functools import cache, partial

import numpy as np

from derive.algebra.budget import timeouts
from derive.closed import rules
from derive.control.treaty import RESTRICTED, is_best
from derive.equations.method import Feature
from derive.equations.poles import require_no_poles
from derive.equations.problem import (
    asks_for_ultimate_ruin,
    features_of,
    problem_of,
    unspecified_laws,
)
from derive.errors import RuinlabError, UnsupportedError, located
from derive.model.model import Model
from derive.verification.far.finite import require_finite
from derive.verification.findings import InfiniteValueError
from numeric.solvers.closed import ClosedFormSolution
from numeric.solvers.fallback import FAILURES, misses
from numeric.solvers.options import Options
from numeric.solvers.registry import GRID, SOLVERS, answer, first_solution, on_grid
from numeric.solvers.sanity import examine
from numeric.solvers.several.value import SeveralStates
from numeric.solvers.value import ConstantValue, ValueFunction
from numeric.solvers.verification import verification_of

# For dividends whose best barrier is not optimal. With nothing else to choose, the grid reaches it quickly.
BANDS_TOLERANCE = 1e-6
# In units of a solution's scale.
PROBES = np.arange(33) / 4


def solve(model: Model, options: Options) -> ValueFunction:
    timed_out = timeouts()
    with located(model.source):
        function = _backed(model, options)
    facts = model.facts()
    if facts.structure.treaties and not all(
        is_best(view, one) for view in facts.regimes() for one in view.structure.treaties.values()
    ):
        function.status, function.notes = "bound", (f"{RESTRICTED} by derive.", *function.notes)
    for kept, treaty in facts.structure.treaties.items():
        function.notes += tuple(
            f"{index} is a number in the shape of {kept}; see treaty.{kept}." for index in treaty.indices
        )
    function.verify = cache(partial(verification_of, facts, function))
    if timeouts() != timed_out:
        function.notes += (f"the search for a closed form was stopped after {rules.SECONDS} seconds.",)
    return function


def _backed(model: Model, options: Options) -> ValueFunction:
    """The first solver's answer if it stands up, and otherwise that of the general one."""
    facts = model.facts()
    if names := unspecified_laws(facts):
        raise RuinlabError(f"random.{names[0]}: Any() serves derivations only; give a law such as Exponential(mean=1).")
    if facts.structure.step is not None:
        from numeric.solvers.discrete.in_steps import solve_in_steps

        if options.method != "auto":
            raise UnsupportedError(f"the method {options.method} is for continuous time.")
        return solve_in_steps(facts, options.tol)
    features = features_of(facts)
    if not facts.structure.further:
        require_no_poles(facts)
    require_finite(facts)
    if options.method not in GRID.methods or not features <= GRID.handles:
        return first_solution(SOLVERS, model, features, options)

    @cache
    def fallback() -> ValueFunction | None:
        with suppress(RuinlabError, *FAILURES):
            return on_grid(facts, options.tol)
        return None

    try:
        function = _by_a_fast_solver(model, options)
    except FAILURES as failure:
        try:
            return on_grid(facts, options.tol)
        except InfiniteValueError:
            raise
        except RuinlabError as refusal:
            if not isinstance(failure, RuinlabError):
                raise
            raise type(failure)(f"{failure} The general solver gives no answer either: {refusal}") from None
    if function is None:
        return on_grid(facts, options.tol)
    if isinstance(function, (ConstantValue, ClosedFormSolution, SeveralStates)):
        return function
    function.fallback = fallback
    if function.status != "exact":
        with suppress(*FAILURES):
            return _within_tolerance(on_grid(facts, options.tol or BANDS_TOLERANCE), options, False)
    return _within_tolerance(function, options, bool(facts.structure.controls))


def _within_tolerance(function: ValueFunction, options: Options, has_policy: bool) -> ValueFunction:
    """A fast solver that misses a tolerance of its own choosing is held to the general one's instead."""
    x = function.lowest + function.scale * PROBES
    value, error = function.sketch(x)
    if options.tol is None and misses(function, value, error, 0).any() and function.tolerance < GRID.tolerance:
        function.notes += (f"the usual tolerance {function.tolerance:g} is out of reach for this model.",)
        function.tolerance, function.keeps_tail = GRID.tolerance, False
    # A policy is of one piece, so a solver that misses with its controls gives way altogether.
    if has_policy and misses(function, value, error).any() and function.fallback and (general := function.fallback()):
        return general if general.sketch(x)[1].max() < error.max() else function
    return function


def _by_a_fast_solver(model: Model, options: Options) -> ValueFunction | None:
    function = answer(SOLVERS[:-1], model, features_of(model.facts()), options)
    if function is not None and not isinstance(function, (ConstantValue, ClosedFormSolution, SeveralStates)):
        examine(model, function, _rival)
    return function


def _rival(model: Model, tolerance: float) -> ValueFunction:
    return first_solution(SOLVERS, model, features_of(model.facts()), Options(tolerance, "adaptive"))


def starting_values(model: Model) -> tuple[float, float]:
    """phi(0) and phi'(0), which the Volterra equation's forcing leaves open."""
    function = solve(model, Options(method="adaptive"))
    if isinstance(function, ConstantValue) or Feature.SAMPLE in problem_of(model.facts()).features:
        value = float(function.evaluate(np.zeros(1))[0][0])
        return 1 - value if asks_for_ultimate_ruin(model.facts()) else value, 0.0
    return function.starting_values()


def best_barrier(model: Model) -> float:
    function = solve(model, Options(None if model.facts().structure.controls else 1e-9))
    if function.status != "exact" or function.barrier is None:
        raise RuinlabError(function.notes[0])
    if len(paying := [region for region in function.regions() if region.action == "pay"]) > 1:
        raise RuinlabError(f"no single barrier is optimal: {'; '.join(map(str, paying))}.")
    return function.barrier
