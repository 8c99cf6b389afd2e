"""Solve a model by the first solver that accepts it, and test the answer."""

import numpy as np

from derive.algebra.budget import timeouts
from derive.closed import rules
from derive.equations.method import Feature
from derive.equations.poles import require_no_poles
from derive.equations.problem import (
    asks_for_ultimate_ruin,
    features_of,
    is_general,
    problem_of,
    unspecified_laws,
)
from derive.errors import RuinlabError, UnsupportedError, located
from derive.model.model import Model
from numeric.solvers.closed import ClosedFormSolution
from numeric.solvers.options import Options
from numeric.solvers.registry import SOLVERS, first_solution, require_a_solver, several_states
from numeric.solvers.sanity import examine
from numeric.solvers.several.value import SeveralStates
from numeric.solvers.value import ConstantValue, ValueFunction


def solve(model: Model, options: Options) -> ValueFunction:
    timed_out = timeouts()
    function = _solved(model, options)
    is_formula = isinstance(function, (ConstantValue, ClosedFormSolution, SeveralStates))
    if not is_formula and model.facts().structure.step is None:
        with located(model.source):
            examine(model, function, lambda rival, tolerance: _solved(rival, Options(tolerance, "adaptive")))
    if timeouts() != timed_out:
        function.notes += (f"the search for a closed form was stopped after {rules.SECONDS} seconds.",)
    return function


def _solved(model: Model, options: Options) -> ValueFunction:
    with located(model.source):
        facts = model.facts()
        if names := unspecified_laws(facts):
            raise RuinlabError(
                f"random.{names[0]}: Any() serves derivations only; give a law such as Exponential(mean=1)."
            )
        if facts.structure.step is not None:
            from numeric.solvers.discrete.in_steps import solve_in_steps

            if options.method != "auto":
                raise UnsupportedError(f"the method {options.method} is for continuous time.")
            return solve_in_steps(facts, options.tol)
        features = features_of(facts)
        if is_general(facts):
            return several_states(model, features, options)
        require_a_solver(features)
        require_no_poles(facts)
        return first_solution(SOLVERS, model, features, options)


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
    return function.barrier
