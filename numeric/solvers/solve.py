"""Choose the solver for a model."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from derive.algebra.budget import timeouts
from derive.algebra.exact import is_number
from derive.algebra.walk import UndefinedError
from derive.closed import rules
from derive.closed.rules import closed_form
from derive.equations.features import features, require_support
from derive.equations.poles import require_no_poles
from derive.equations.problem import asks_for_ruin_ever, asks_for_ultimate_ruin, checked_process, control_problem
from derive.errors import RuinlabError, UnsupportedError, located, unknown
from derive.fixed.long_run import Fate, long_run
from derive.fixed.slope import slope_equation
from derive.model.facts import Facts
from derive.model.model import Model
from derive.passes.slope_form import jump_terms
from derive.process.surplus import has_samples, unspecified_laws
from derive.questions.dividends import require_finite_dividends
from numeric.solvers.closed import ClosedFormSolution, OverStates, OverTime
from numeric.solvers.fixed.adaptive import Adaptive
from numeric.solvers.fixed.graded import solve_graded
from numeric.solvers.sanity import examine
from numeric.solvers.value import DEFAULT_TOLERANCE, Constant, ValueFunction

METHODS = ("auto", "closed-form", "adaptive", "block-by-block")
TIGHTEST_TOLERANCE = 1e-14


@dataclass(frozen=True)
class Options:
    tol: float | None = None
    method: str = "auto"
    step: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", str(self.method), METHODS)
        for name in ("tol", "step", "upper"):
            value = getattr(self, name)
            if value is not None and not (is_number(value) and 0 < value < float("inf")):
                raise RuinlabError(f"{name} must be a positive number, not {value!r}.")
        if self.tol is not None and not TIGHTEST_TOLERANCE <= self.tol < 1:
            raise RuinlabError(f"tol must be below 1 and at least {TIGHTEST_TOLERANCE:g}, not {self.tol:g}.")
        if (self.step or self.upper) and self.method != "block-by-block":
            raise RuinlabError("step and upper belong to the method block-by-block; the others choose their own grid.")


def solve(model: Model, options: Options) -> ValueFunction:
    timed_out = timeouts()
    function = _solved(model, options)
    if model.facts().structure.step is None and not isinstance(function, Constant | ClosedFormSolution):
        with located(model.source):
            examine(model, function, lambda rival, tolerance: _solved(rival, Options(tolerance, "adaptive")))
    if timeouts() != timed_out:
        function.notes += (f"the search for a closed form was stopped after {rules.SECONDS} seconds.",)
    return function


def _solved(model: Model, options: Options) -> ValueFunction:
    with located(model.source):
        facts, tolerance = model.facts(), float(options.tol or DEFAULT_TOLERANCE)
        if names := unspecified_laws(facts):
            raise RuinlabError(
                f"random.{names[0]}: Any() serves derivations only; give a law such as Exponential(mean=1)."
            )
        if facts.structure.step is not None:
            from numeric.solvers.discrete.solution import solve_in_steps

            if options.method != "auto":
                raise UnsupportedError(f"the method {options.method} is for continuous time.")
            return solve_in_steps(facts, options.tol)
        checked_process(facts)
        require_support(facts, True)
        require_no_poles(facts)
        ultimate = asks_for_ultimate_ruin(facts)
        if asks_for_ruin_ever(facts) and (verdict := long_run(facts).verdict).fate in (Fate.CERTAIN, Fate.IMPOSSIBLE):
            return Constant(float(verdict.fate is Fate.CERTAIN), str(verdict), tolerance)
        if options.method in ("auto", "closed-form") and (found := _in_closed_form(facts, options.method, tolerance)):
            return found
        if options.method == "block-by-block":
            from numeric.solvers.fixed.block_by_block import BlockByBlock

            if not ultimate:
                raise UnsupportedError("block-by-block solves only for the probability of ruin under a fixed policy.")
            return BlockByBlock(facts, tolerance, options.step, options.upper)
        if has_samples(facts):
            return _with_samples(model, options.tol)
        if ultimate and not (equation := slope_equation(facts)).breaks_move:
            quick = options.method == "auto" and verdict.fate is Fate.POSSIBLE
            return (solve_graded if quick else Adaptive)(facts, equation, tolerance)
        return _numerically(facts, options.tol)


def _numerically(facts: Facts, tolerance: float | None) -> ValueFunction:
    """The solvers are imported as they are needed, which keeps the first solve quick."""
    problem = control_problem(facts)
    if "horizon" in problem.extras:
        from numeric.solvers.horizon.solution import solve_within_horizon

        return solve_within_horizon(facts, tolerance)
    if problem.kind == "dividends":
        from numeric.solvers.dividends.controlled import ControlledDividends
        from numeric.solvers.dividends.fixed import FixedPolicyDividends

        require_finite_dividends(facts)
        if problem.bounds:
            return ControlledDividends(facts, tolerance)
        return FixedPolicyDividends(facts, tolerance or DEFAULT_TOLERANCE)
    from numeric.solvers.stationary.solution import solve_numerically

    return solve_numerically(facts, tolerance)


def _with_samples(model: Model, tolerance: float | None) -> ValueFunction:
    from numeric.solvers.blurred import Blurred
    from numeric.solvers.fixed.rough import Rough

    facts = model.facts()
    if facts.structure.objective.kind == "utility":
        raise UnsupportedError("with an empirical law, only an exponential utility is solved; fit a law instead.")
    if features(facts) & {"horizon", "penalty"} == {"horizon"} and not jump_terms(facts).tail.has(
        facts.structure.state
    ):
        return _numerically(facts, tolerance)
    if asks_for_ultimate_ruin(facts):
        with suppress(UnsupportedError):
            return Rough(facts, slope_equation(facts), tolerance)
    return Blurred(model, tolerance, lambda smooth, inner: _numerically(smooth.facts(), inner))


def _in_closed_form(facts: Facts, method: str, tolerance: float) -> ValueFunction | None:
    """None where there is none, or where a numerical solve is the better way to its numbers."""
    form, demanded = closed_form(facts), method == "closed-form"
    if not form.stretches:
        if demanded:
            raise UnsupportedError(form.section.refusals["value"])
        return None
    if facts.structure.objective.kind == "utility":
        return OverTime(facts, form, tolerance)
    if not demanded and form.stretches[0].aversion is not None and asks_for_ultimate_ruin(facts):
        return None
    try:
        # Constants in double precision are quicker, and mostly good enough.
        if not (solution := OverStates(facts, form, tolerance, tolerance / 100)).is_accurate:
            solution = OverStates(facts, form, tolerance, 0)
    except UndefinedError:
        if demanded:
            raise
        return None
    return solution if demanded or solution.is_accurate else None


def starting_values(model: Model) -> tuple[float, float]:
    """phi(0) and phi'(0), which the Volterra equation's forcing leaves open."""
    function = solve(model, Options(method="adaptive"))
    if isinstance(function, Constant) or has_samples(model.facts()):
        value = float(function.evaluate(np.zeros(1))[0][0])
        return 1 - value if asks_for_ultimate_ruin(model.facts()) else value, 0.0
    return function.starting_values()


def best_barrier(model: Model) -> float:
    function = solve(model, Options(None if model.facts().structure.controls else 1e-9))
    if function.status != "exact" or function.barrier is None:
        raise RuinlabError(function.notes[0])
    return function.barrier
