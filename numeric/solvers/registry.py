"""The registry of solvers in continuous time, in their order of priority.

A solver declares the features that it handles and the tolerance that it promises by default. It may still give way to
the next one, by returning None. The solvers are imported as they are needed, which keeps the first solve quick.
"""

from collections.abc import Callable, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass

import sympy as sp

from derive.algebra.walk import UndefinedError
from derive.closed.rules import closed_form
from derive.equations.building import system_of
from derive.equations.embedding import embedded, is_committed
from derive.equations.method import (
    COSTS,
    GENERAL_FORM,
    ONE_STATE,
    SPECTRALLY_NEGATIVE,
    STOPPED_TOTAL,
    TERMINAL_UTILITY,
    Feature,
    Method,
    can_combine,
    refusal,
)
from derive.equations.problem import RUIN_EVER, asks_for_ultimate_ruin, is_general, is_stopped_total, problem_of
from derive.errors import UnsupportedError
from derive.fixed.long_run import LongRunBehaviour, long_run
from derive.fixed.slope import slope_equation
from derive.model.facts import Facts
from derive.model.model import Model
from derive.model.pieces import switches
from derive.passes.slope_form import jump_terms
from derive.plan import needs_a_trial
from derive.verification.far.growth import growth
from derive.verification.findings import InfiniteValueError
from numeric.solvers.closed import OverStates, OverTime
from numeric.solvers.fallback import FAILURES
from numeric.solvers.fixed.adaptive import Adaptive
from numeric.solvers.fixed.graded import solve_graded
from numeric.solvers.options import METHODS, Options
from numeric.solvers.value import DEFAULT_TOLERANCE, ConstantValue, ValueFunction


@dataclass(frozen=True)
class Task:
    model: Model
    facts: Facts
    options: Options
    # The user's, or else the solver's own.
    tolerance: float


@dataclass(frozen=True)
class Solver(Method):
    name: str
    run: Callable[[Task], ValueFunction | None]
    handles: Set[str]
    needs: Set[str] = frozenset()
    tolerance: float = DEFAULT_TOLERANCE
    # The values of the option `method` under which it takes part.
    methods: tuple[str, ...] = ("auto", "adaptive")


def _long_run(task: Task) -> ValueFunction | None:
    verdict = long_run(task.facts).verdict
    if verdict.behaviour not in (LongRunBehaviour.CERTAIN, LongRunBehaviour.IMPOSSIBLE):
        return None
    return ConstantValue(float(verdict.behaviour is LongRunBehaviour.CERTAIN), str(verdict), task.tolerance)


def _in_closed_form(task: Task) -> ValueFunction | None:
    """None where there is none, or where a numerical solve is the better way to its numbers."""
    facts, tolerance = task.facts, task.tolerance
    if is_general(facts) and not is_stopped_total(facts):
        return None
    form, demanded = closed_form(facts), task.options.method == "closed-form"
    if not form.intervals:
        if needs_a_trial(facts):
            return None
        if demanded:
            raise UnsupportedError(form.section.refusals["value"])
        return None
    if problem_of(facts).horizon is not None:
        return OverTime(facts, form, tolerance)
    if not demanded and form.intervals[0].aversion is not None and asks_for_ultimate_ruin(facts):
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


def _block_by_block(task: Task) -> ValueFunction:
    from numeric.solvers.fixed.block_by_block import BlockByBlock

    return BlockByBlock(task.facts, task.tolerance, task.options.step, task.options.upper)


def _volterra(task: Task) -> ValueFunction | None:
    if (equation := slope_equation(task.facts)).breaks_move:
        return None
    if task.options.method == "auto" and long_run(task.facts).verdict.behaviour is LongRunBehaviour.POSSIBLE:
        return solve_graded(task.facts, equation, task.tolerance)
    return Adaptive(task.facts, equation, task.tolerance)


def _even_grid(task: Task) -> ValueFunction | None:
    from numeric.solvers.fixed.rough import Rough

    with suppress(UnsupportedError):
        return Rough(task.facts, slope_equation(task.facts), task.tolerance)
    return None


def _sample_within_horizon(task: Task) -> ValueFunction | None:
    return None if jump_terms(task.facts).tail.has(task.facts.structure.state) else _within_horizon(task)


def _blurred(task: Task) -> ValueFunction | None:
    from numeric.solvers.blurred import Blurred

    def solve(smooth: Model, tolerance: float) -> ValueFunction:
        features = problem_of(smooth.facts()).features - {Feature.SAMPLE}
        return first_solution((*SPECIAL, GRID), smooth, features, Options(tolerance))

    if not can_combine(SPECIAL, problem_of(task.facts).features - SAMPLE):
        return None
    return Blurred(task.model, task.tolerance, solve)


def _within_horizon(task: Task) -> ValueFunction:
    from numeric.solvers.horizon.choice import solve_within_horizon

    return solve_within_horizon(task.facts, task.tolerance)


def _dividends(task: Task) -> ValueFunction:
    from numeric.solvers.dividends.fixed import FixedPolicyDividends

    return FixedPolicyDividends(task.facts, task.tolerance)


def _controlled_dividends(task: Task) -> ValueFunction:
    from numeric.solvers.dividends.controlled import ControlledDividends

    # Controls that need no search are held to a tighter tolerance, unless one is given.
    return ControlledDividends(task.facts, task.options.tol)


def _stationary(task: Task) -> ValueFunction:
    from numeric.solvers.stationary.tiers import solve_stationary

    return solve_stationary(task.facts, task.tolerance)


def _controlled(task: Task) -> ValueFunction | None:
    """Its search misses a best control that sits on a kink which moves with the surplus, as at two interest rates."""
    problem = problem_of(task.facts)
    local = sp.Tuple(problem.process.drift, problem.process.variance)
    return None if any(switch.has(*problem.bounds) for switch in switches(local, problem.x)) else _stationary(task)


def _by_trial(task: Task) -> ValueFunction | None:
    from derive.trial.moments import with_moments
    from numeric.solvers.several.trial import ByTrial

    if not needs_a_trial(task.facts):
        return None
    if (found := with_moments(task.facts)).is_infinite:
        raise InfiniteValueError(found.reason)
    if not found.stages:
        raise UnsupportedError(f"there is no formula, as {found.reason}")
    return ByTrial(task.facts, found, task.tolerance)


def _by_modes(task: Task) -> ValueFunction:
    from derive.closed.regimes import regime_ruin
    from numeric.solvers.several.modes import ByModes

    if not (found := regime_ruin(task.facts)).values:
        raise UnsupportedError(f"there is no formula, as {found.reason}")
    return ByModes(task.facts, found, task.tolerance)


def _require_no_blow_up(facts: Facts) -> None:
    """A grid is finite, and may give a number where a trial solution shows the value to be infinite."""
    from derive.trial.results import trial_solution

    if system_of(facts).equations[0].boundary.has_floor or len(facts.structure.parties) > 1:
        return
    with suppress(*FAILURES):
        if growth(facts, None).outcome == "open" and (found := trial_solution(embedded(facts))).is_infinite:
            raise InfiniteValueError(found.reason)


def on_grid(facts: Facts, tolerance: float | None) -> ValueFunction:
    from numeric.solvers.grid.committed import Committed
    from numeric.solvers.grid.far_field import CertainRuin, CertainRuinError
    from numeric.solvers.grid.value import OnGrid

    _require_no_blow_up(facts)
    try:
        return (Committed if is_committed(facts) else OnGrid)(facts, tolerance)
    except CertainRuinError as reason:
        return CertainRuin(facts, str(reason), tolerance or GRID.tolerance)


SAMPLE, HORIZON = {Feature.SAMPLE}, {Feature.HORIZON}
FIXED_RUIN = SPECTRALLY_NEGATIVE | {Feature.RUIN}
TIMED_RUIN = FIXED_RUIN | {Feature.HORIZON, Feature.DISCOUNT, Feature.UPWARD}
PAYOUT = {Feature.DIVIDENDS, Feature.DISCOUNT, Feature.DIFFUSION, Feature.VARYING}
EITHER_WAY = SPECTRALLY_NEGATIVE | {Feature.UPWARD}

# Each is fast or very accurate, for the one-state equations that it is made for.
SPECIAL = (
    Solver("the method of lines", _within_horizon, TIMED_RUIN | {Feature.PENALTY}, HORIZON, 1e-6),
    Solver("the scale function", _dividends, PAYOUT | {Feature.JUMPS, Feature.BARRIER}),
    Solver("the equation for V/V'", _controlled_dividends, PAYOUT | {Feature.CONTROLS}, tolerance=1e-5),
    Solver("collocation", _stationary, COSTS | EITHER_WAY),
    Solver("collocation with a penalty", _stationary, EITHER_WAY | {Feature.RUIN, Feature.DISCOUNT, Feature.PENALTY}),
    Solver("collocation between claims", _stationary, {Feature.RUIN, Feature.JUMPS, Feature.RENEWAL}),
    Solver("policy iteration", _controlled, COSTS | SPECTRALLY_NEGATIVE | {Feature.CONTROLS}, tolerance=1e-5),
)
FORMULAS = ("auto", "closed-form")
SEVERAL = (
    Solver(
        "a trial solution",
        _by_trial,
        GENERAL_FORM - {Feature.STOPPED} | TERMINAL_UTILITY | EITHER_WAY | SAMPLE,
        methods=FORMULAS,
    ),
    Solver("the decaying modes", _by_modes, {Feature.RUIN, Feature.REGIMES}, {Feature.REGIMES}, methods=FORMULAS),
)
# It takes any model, and picks its own tolerance. It is the fall-back for all the others.
GRID = Solver(
    "the grid",
    lambda task: on_grid(task.facts, task.options.tol),
    frozenset(Feature),
    tolerance=1e-5,
    methods=("auto", "adaptive", "grid"),
)
SOLVERS = (
    Solver("the long-run criterion", _long_run, RUIN_EVER, methods=METHODS),
    Solver("a closed form", _in_closed_form, ONE_STATE | STOPPED_TOTAL, methods=FORMULAS),
    *SEVERAL,
    Solver("block-by-block", _block_by_block, FIXED_RUIN | SAMPLE, methods=("block-by-block",)),
    Solver("the Volterra march", _volterra, FIXED_RUIN),
    Solver("the even grid", _even_grid, FIXED_RUIN | SAMPLE, SAMPLE, 1e-6),
    Solver("the method of lines for a sample", _sample_within_horizon, TIMED_RUIN | SAMPLE, SAMPLE | HORIZON, 1e-6),
    Solver("blurring the sample", _blurred, ONE_STATE, SAMPLE, 2e-3),
    *SPECIAL,
    GRID,
)


def answer(solvers: Sequence[Solver], model: Model, features: Set[str], options: Options) -> ValueFunction | None:
    """From the first solver that accepts the model and does not give way."""
    facts = model.facts()
    for solver in solvers:
        if options.method in solver.methods and solver.needs <= features <= solver.handles:
            if found := solver.run(Task(model, facts, options, float(options.tol or solver.tolerance))):
                return found
    return None


def first_solution(solvers: Sequence[Solver], model: Model, features: Set[str], options: Options) -> ValueFunction:
    if found := answer(solvers, model, features, options):
        return found
    if not can_combine([GRID], features):
        raise refusal([GRID], features)
    if options.method == "closed-form":
        raise UnsupportedError("there is no closed form: no rule is made for such a model.")
    (solver,) = (solver for solver in solvers if solver.methods == (options.method,))
    raise UnsupportedError(solver.objection(features))
