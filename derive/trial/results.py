"""The value and the policy from a trial solution, as derived functions of the states and the time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp
from sympy.core.symbol import Str

from derive.algebra.budget import within_seconds
from derive.algebra.nodes import Named
from derive.closed.form import NoClosedFormError
from derive.closed.rules import SECONDS
from derive.control.controlled import publish_surplus
from derive.equations.building import system_of
from derive.equations.problem import is_general, unspecified_laws
from derive.model.facts import Facts, remembered
from derive.model.structure import TIME, derived_name
from derive.process.process import process_of
from derive.record.regimes import by_regime, in_regime, publish
from derive.record.steps import Record, Section, equation
from derive.trial.attempt import DEAD_ENDS, STOPPED, trial_attempt
from derive.trial.equilibria import uniqueness
from derive.trial.odes import Formulas
from derive.trial.reduction import TrialReduction
from derive.trial.reuse import is_reusable
from derive.trial.stages import Stage, stages_in_time, stationary_stage
from derive.trial.trajectory import Field, Trajectory, UnboundedError
from derive.trial.unbounded import is_unbounded
from derive.verification.candidate import Candidate, Piece, piecewise
from derive.verification.far.finite import why_infinite
from derive.verification.findings import InfiniteValueError, NotTheValueError, Verification
from derive.verification.prover import verify


@dataclass(frozen=True)
class TrialSolution:
    section: Section
    # Why there are no stages.
    reason: str = ""
    reduction: TrialReduction | None = None
    # The earliest first.
    stages: tuple[Stage, ...] = ()
    names: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    # Kept only where the solution holds for the present values alone.
    trajectory: Trajectory | None = None
    notes: tuple[str, ...] = ()
    # For each regime, in the states, the coefficients and the levels: the values and their parts, and the controls.
    quantities: Mapping[str, tuple[sp.Expr, ...]] = field(default_factory=dict)
    policies: tuple[Formulas, ...] = ()
    # Each coefficient and level as a function of time, and what those formulas take for granted.
    meanings: Formulas = field(default_factory=dict)
    provisos: tuple[sp.Basic, ...] = ()
    # For each regime, the functions of the states and the coefficients that must be positive.
    domains: tuple[tuple[sp.Expr, ...], ...] = ()
    verification: Verification | None = None
    # Whether the reason shows that the value is infinite.
    is_infinite: bool = False

    @property
    def wealths(self) -> list[sp.Expr]:
        """The functions of the states and the time that must be positive for the formulas to hold."""
        return [wealth.xreplace(self.meanings) for domain in self.domains for wealth in domain]


@remembered
def trial_solution(facts: Facts) -> TrialSolution:
    attempt, record = trial_attempt(facts), Record(facts, "The coefficients")
    if reason := why_infinite(facts):
        return TrialSolution(record.refuse(reason, *_answers(facts)), reason, attempt.reduction, is_infinite=True)
    reason, is_infinite = attempt.reason, False
    if attempt.reduction is not None and unspecified_laws(facts):
        reason = "the law of the claims is left open."
    elif (reduction := attempt.reduction) is not None:
        record.reserved.update(map(str, (*reduction.rates, *reduction.levels)))
        try:
            found = within_seconds(SECONDS, lambda: _solved(record, reduction, attempt.notes))
        except (NotTheValueError, InfiniteValueError) as failure:
            record.section.withdraw()
            reason, is_infinite = str(failure), isinstance(failure, InfiniteValueError)
        except UnboundedError as failure:
            reason, is_infinite = str(failure), is_unbounded(facts, reduction, failure.points)
            if is_infinite:
                advice = "" if reduction.terminal else " A larger discount may make it finite."
                reason = f"the value is infinite, as {reason}{advice}"
        except DEAD_ENDS as failure:
            reason = str(failure) or "the coefficients' formulas divide by zero."
        else:
            if found is not None:
                return found
            reason = STOPPED
        # The failure may belong to these values alone.
        facts.tie()
    refusal = record.refuse(reason if is_infinite else f"there is no closed form: {reason}", *_answers(facts))
    return TrialSolution(refusal, reason, attempt.reduction, is_infinite=is_infinite)


def _answers(facts: Facts) -> list[str]:
    names = [derived_name("value", party.name) for party in facts.structure.parties]
    return names + [f"policy.{u}" for u in facts.structure.controls]


def _solved(record: Record, reduction: TrialReduction, notes: tuple[str, ...]) -> TrialSolution:
    facts, trajectory = record.facts, None
    if (terminal := system_of(facts).equations[0].boundary.terminal) is None:
        stages = [stationary_stage(record, reduction)]
    elif not facts.number(terminal.horizon) > 0:
        raise NoClosedFormError("no time is left before the horizon.")
    else:
        trajectory = Trajectory(facts, reduction, facts.number(terminal.horizon))
        stages = stages_in_time(record, reduction, trajectory, terminal.horizon)
    if len(facts.structure.parties) > 1:
        notes += (_on_uniqueness(record, reduction, trajectory),)
    found = TrialSolution(record.section, "", reduction, tuple(stages), record.names, trajectory, notes)
    found = _published(record, reduction, found)
    if trajectory is not None and is_reusable(record, reduction, trajectory, stages):
        return replace(found, trajectory=None)
    facts.tie()
    return found


def _on_uniqueness(record: Record, reduction: TrialReduction, trajectory: Trajectory | None) -> str:
    if trajectory is None:
        named = record.facts.given(record.names)
        points = [Field(record.facts, reduction).point(0.0, [named.number(name) for name in reduction.rates])]
    else:
        points = [trajectory.at(time) for time in trajectory.times]
    note = uniqueness(record.facts, reduction, points, trajectory is not None)
    record.section.notes.append(note)
    return note


def _over_time(stages: Sequence[Stage], part: Callable[[Stage], sp.Expr]) -> sp.Expr:
    return piecewise(TIME, stages, [part(stage) for stage in stages])


def _quantities(facts: Facts, reduction: TrialReduction) -> dict[str, tuple[sp.Expr, ...]]:
    system, values, found = system_of(facts), reduction.form.values, dict[str, tuple[sp.Expr, ...]]()
    for stake in system.stakes:
        parts = {derived_name("value", stake.player): stake.combined(values)}
        for name, part in (parts | {system.equations[k].name: values[k] for k in stake.weights}).items():
            found[name] = (*found.get(name, ()), part)
    return found


def _worst_case(record: Record, policies: Sequence[Formulas]) -> None:
    """The dynamics and the rates of the jumps, with the adversary's controls put in."""
    models = []
    for view, policy in zip(record.facts.regimes(), policies, strict=True):
        structure = view.structure
        rules = {h: policy[h] for party in structure.parties for h in party.adversary}
        motions = {structure.state: structure.dynamics, **{state.symbol: state.dynamics for state in structure.further}}
        lines = [motion.shown(state) for state, motion in motions.items() if motion is not None]
        lines += [equation(sp.Symbol(f"rate_{name}"), counter.rate) for name, counter in structure.counters.items()]
        changed = (equation(line.lhs, line.rhs.xreplace(rules)) for line in lines if line.has(*rules))
        models.append(record.step(in_regime(view, "The worst-case model"), sp.Tuple(), sp.Tuple(*changed)))
    publish(record, "worst_case", models)


def _candidate(facts: Facts, reduction: TrialReduction, found: TrialSolution) -> Candidate:
    regimes, values = reduction.regimes, reduction.form.values
    policies, first = tuple(regime.policy for regime in regimes), found.stages[0]
    candidate = Candidate(
        facts.structure.state,
        (Piece(-sp.oo, sp.oo, values, policies, levels=first.levels),),
        domains=tuple(tuple(regime.domain) for regime in regimes),
        margins=tuple(regime.own_margins for regime in regimes),
        responses=tuple(regime.response if regime.game.leading else {} for regime in regimes),
    )
    if found.trajectory is None:
        return candidate
    pieces = tuple(Piece(s.low, s.high, values, policies, s.coefficients, s.rates, s.levels) for s in found.stages)
    return replace(candidate, variable=TIME, pieces=pieces, trajectory=found.trajectory.at, stand_ins=first.stand_ins)


def _verified(record: Record, candidate: Candidate, found: TrialSolution, shown: sp.Basic) -> TrialSolution:
    """A surplus that moves in proportion to itself never crosses zero, so a formula may hold above zero alone."""
    x = record.facts.structure.state
    try:
        return replace(found, domains=candidate.domains, verification=verify(record, candidate, shown))
    except NotTheValueError:
        if any(candidate.domains) or not all(map(_keeps_its_sign, record.facts.regimes())):
            raise
    above = replace(candidate, domains=((x,),) * len(candidate.domains))
    found = replace(found, domains=above.domains, verification=verify(record, above, shown))
    record.section.notes.append(note := f"the formulas hold for {x} > 0, where the surplus stays once it is there.")
    return replace(found, notes=(*found.notes, note))


def _keeps_its_sign(facts: Facts) -> bool:
    process, x = process_of(facts.structure), facts.structure.state
    is_continuous = all(dict(jump.moves).get(x, 0) == 0 for jump in process.jumps)
    changes = (process.drifts[0], *process.volatilities[0])
    return is_continuous and all(sp.expand(change - x * sp.diff(change, x)) == 0 for change in changes)


def _published(record: Record, reduction: TrialReduction, found: TrialSolution) -> TrialSolution:
    facts, stages, timed = record.facts, found.stages, found.trajectory is not None
    meanings: Formulas = {}
    for name in reduction.rates:
        if timed:
            function = sp.Lambda(TIME, _over_time(stages, lambda stage: stage.coefficients[name]))  # noqa: B023
            meanings[name] = function.expr if function.expr.is_Number else Named(Str(name.name), function, TIME)
        record.result(f"coefficient.{name}", function if timed else name)
    for name in reduction.levels:
        meanings[name] = _over_time(stages, lambda stage: stage.levels[name].xreplace(meanings))  # noqa: B023
    quantities, policies = _quantities(facts, reduction), tuple(regime.policy for regime in reduction.regimes)
    functions = {name: by_regime(facts, [p.xreplace(meanings) for p in parts]) for name, parts in quantities.items()}
    players = [party.name for party in facts.structure.parties]
    values = (equation(sp.Symbol(f"V_{p}" if p else "V"), functions[derived_name("value", p)].expr) for p in players)
    shown = record.step("The value", sp.Tuple(), sp.Tuple(*values))
    found = _verified(record, _candidate(facts, reduction, found), found, shown)
    for name, function in functions.items():
        record.result(name, function)
    in_time = [{u: rule.xreplace(meanings) for u, rule in policy.items()} for policy in policies]
    for u in facts.structure.controls:
        record.result(f"policy.{u}", by_regime(facts, [policy[u] for policy in in_time]))
    if not is_general(facts):
        publish_surplus(record, [in_time[0]], lambda parts: by_regime(facts, parts))
    if any(party.adversary for party in facts.structure.parties):
        _worst_case(record, in_time)
    return replace(found, quantities=quantities, policies=policies, meanings=meanings, provisos=tuple(record.provisos))
