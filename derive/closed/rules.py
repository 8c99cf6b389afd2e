"""The closed-form rules in their order of priority, and the section that the first to succeed writes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from derive.algebra.budget import within_seconds
from derive.algebra.walk import UndefinedError
from derive.closed.barrier import PowerThenBarrier
from derive.closed.elementary import NoRisk, Settled, SingleExponential
from derive.closed.form import Interval, NoClosedFormError, Rule
from derive.closed.passage import FirstPassage
from derive.closed.pasting.payouts import Payouts
from derive.closed.pasting.rules import Pasted, Threshold
from derive.closed.power import PowerOfDistance
from derive.closed.ratio import Ratio
from derive.closed.wiener_hopf import WienerHopf
from derive.control.controlled import publish_surplus
from derive.equations.method import Feature
from derive.equations.poles import require_no_poles
from derive.equations.problem import Problem, asks_for_ruin_ever, problem_of, unspecified_laws
from derive.errors import RuinlabError
from derive.fixed.long_run import LongRunBehaviour, long_run
from derive.model.facts import Facts, remembered
from derive.model.structure import TIME
from derive.passes.elimination import hedged
from derive.record.steps import Record, Section, equation
from derive.verification.candidate import Candidate, Piece, piecewise
from derive.verification.findings import NotTheValueError
from derive.verification.prover import verify

RULES: tuple[Rule, ...] = (
    Settled(),
    NoRisk(),
    SingleExponential(),
    PowerOfDistance(),
    Ratio(),
    WienerHopf(),
    PowerThenBarrier(),
    FirstPassage(),
    Pasted(),
    Threshold(),
    Payouts(),
)
# The last resort. No known model comes near it.
SECONDS = 60
TITLE = "The closed form"


@dataclass(frozen=True)
class ClosedForm:
    """No intervals if no rule gave one."""

    section: Section
    rule: str = ""
    intervals: tuple[Interval, ...] = ()
    # What the names in the intervals mean.
    names: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def is_nested(self) -> bool:
        """Whether it has an integral within an integral, which takes minutes in high precision."""
        return any(outer.function.has(sp.Integral) for s in self.intervals for outer in s.value.atoms(sp.Integral))


@remembered
def closed_form(facts: Facts) -> ClosedForm:
    problem = problem_of(facts)
    if problem.running == 0:
        hedged(facts)  # an ill-posed problem is refused before any rule is tried
    try:
        require_no_poles(facts)
    except RuinlabError as error:
        return _refused(Record(facts, TITLE), problem, str(error))
    if (found := within_seconds(SECONDS, lambda: _first_to_succeed(facts, problem))) is None:
        found = _refused(
            Record(facts, TITLE), problem, f"the search was stopped after {SECONDS} seconds of processor time."
        )
    return found


def _first_to_succeed(facts: Facts, problem: Problem) -> ClosedForm:
    failure = None
    for rule in RULES:
        record = Record(facts, TITLE)
        try:
            if rule.objection(problem.features - {Feature.SAMPLE}) is None and rule.matches(record, problem):
                return _stated(record, problem, rule, rule.apply(record, problem))
        except (NoClosedFormError, UndefinedError) as reason:
            failure = failure or _refused(record, problem, str(reason))
        except NotTheValueError as reason:
            record.section.withdraw()
            failure = failure or _refused(record, problem, str(reason))
    if failure is None and (unknown := problem.features - set(Feature)):
        return _refused(Record(facts, TITLE), problem, f"no rule handles {min(unknown)}.")
    open_law = " The law of the claims is left open." if unspecified_laws(facts) else ""
    return failure or _refused(Record(facts, TITLE), problem, f"no rule matches the equation.{open_law}")


def _refused(record: Record, problem: Problem, reason: str) -> ClosedForm:
    names = ["value", *(f"policy.{u}" for u in problem.bounds)]
    return ClosedForm(
        record.refuse(f"there is no closed form: {reason} The equations stand, and solve is numerical.", *names)
    )


def _candidate(facts: Facts, problem: Problem, intervals: Sequence[Interval]) -> Candidate:
    pieces = [Piece(s.low, s.high, (s.value,), (s.policy,), aversion=s.aversion) for s in intervals]
    if problem.boundary.payout is not None:
        paying = intervals[-1]
        pieces[-1] = replace(pieces[-1], landing=paying.low if paying.landing is None else paying.landing)
    is_certain = asks_for_ruin_ever(facts) and long_run(facts).verdict.behaviour is LongRunBehaviour.CERTAIN
    return Candidate(problem.x if problem.horizon is None else TIME, tuple(pieces), is_ruin_certain=is_certain)


def _stated(record: Record, problem: Problem, rule: Rule, intervals: Sequence[Interval]) -> ClosedForm:
    arguments = (problem.x,) if problem.horizon is None else (problem.x, TIME)

    def function(parts: list[sp.Expr]) -> sp.Lambda:
        return sp.Lambda(arguments, piecewise(arguments[-1], intervals, parts))

    if not intervals:
        raise NoClosedFormError("no time is left before the horizon.")
    value = function([interval.value for interval in intervals])
    verify(record, _candidate(record.facts, problem, intervals), equation(sp.Symbol("V"), value.expr))
    record.result("value", value)
    for u in problem.bounds:
        record.result(f"policy.{u}", function([interval.policy[u] for interval in intervals]))
    publish_surplus(record, [interval.policy for interval in intervals], function)
    return ClosedForm(record.section, rule.name, tuple(intervals), record.names, rule.notes)
