"""Values that are constant, or a single exponential."""

from collections.abc import Sequence

import sympy as sp

from derive.closed.form import Rule, Stretch
from derive.control.exponent import adjustment
from derive.control.safe import safety
from derive.equations.problem import Problem, asks_for_ruin_ever
from derive.fixed.long_run import Fate, long_run
from derive.record.steps import Record, equation


class NoRisk(Rule):
    name = "the removal of all risk"
    notes = ("all risk can be removed while the drift at zero is not negative, so the value is zero.",)
    serves = frozenset({"upward", "penalty"})

    def matches(self, record: Record, problem: Problem) -> bool:
        return (safe := safety(record.facts).safe) is not None and safe.everywhere

    def apply(self, record: Record, problem: Problem) -> Sequence[Stretch]:
        safe = safety(record.facts).safe
        assert safe is not None
        record.step(
            "No risk", equation(sp.Symbol("level"), safe.level), equation(sp.Symbol("V")), self.notes[0].capitalize()
        )
        return [Stretch(sp.S.Zero, sp.oo, sp.S.Zero, safe.controls)]


class Settled(Rule):
    name = "the long-run criterion"
    serves = frozenset({"upward", "renewal"})

    def matches(self, record: Record, problem: Problem) -> bool:
        facts = record.facts
        return asks_for_ruin_ever(facts) and long_run(facts).verdict.fate in (Fate.CERTAIN, Fate.IMPOSSIBLE)

    def apply(self, record: Record, problem: Problem) -> Sequence[Stretch]:
        return [Stretch(sp.S.Zero, sp.oo, sp.Integer(long_run(record.facts).verdict.fate is Fate.CERTAIN))]


class Exponential(Rule):
    name = "an exponential"
    serves = frozenset({"upward"})

    def matches(self, record: Record, problem: Problem) -> bool:
        if problem.kind == "utility" or problem.process.jumps:
            return False
        return (regime := adjustment(record.facts).regime) is not None and not regime.implicit

    def apply(self, record: Record, problem: Problem) -> Sequence[Stretch]:
        found, x = adjustment(record.facts), problem.x
        assert found.regime is not None
        rate = record.let(problem.aversion.name, found.coefficient)
        value = sp.exp(-rate * x) / (rate if problem.kind == "capital_injections" else 1)
        note = "Without downward jumps the surplus meets zero exactly, so the exponential bound is attained."
        record.step("Exponential", record.definition(rate), equation(sp.Symbol("V"), value), note)
        return [Stretch(sp.S.Zero, sp.oo, value, found.regime.policy)]
