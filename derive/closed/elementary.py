"""Values that are constant, or a single exponential.

Without downward jumps and with constant coefficients, V = exp(-R x) for the adjustment coefficient R. For capital
injections it is divided by R, so that V'(0) = -1.
"""

from collections.abc import Sequence

import sympy as sp

from derive.closed.form import Interval, Rule
from derive.control.exponent import adjustment
from derive.control.safe import safety
from derive.equations.method import COSTS, SPECTRALLY_NEGATIVE, Feature
from derive.equations.problem import RUIN_EVER, Problem
from derive.fixed.long_run import LongRunBehaviour, long_run
from derive.record.steps import Record, equation


class NoRisk(Rule):
    name = "the removal of all risk"
    notes = ("all risk can be removed while the drift at zero is not negative, so the value is zero.",)
    handles = COSTS | SPECTRALLY_NEGATIVE | {Feature.CONTROLS, Feature.UPWARD, Feature.PENALTY}

    def matches(self, record: Record, problem: Problem) -> bool:
        return (safe := safety(record.facts).safe) is not None and safe.everywhere

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        safe = safety(record.facts).safe
        assert safe is not None
        record.step(
            "No risk", equation(sp.Symbol("level"), safe.level), equation(sp.Symbol("V")), self.notes[0].capitalize()
        )
        return [Interval(sp.S.Zero, sp.oo, sp.S.Zero, safe.controls)]


class Settled(Rule):
    name = "the long-run criterion"
    handles = RUIN_EVER

    def matches(self, record: Record, problem: Problem) -> bool:
        return long_run(record.facts).verdict.behaviour in (LongRunBehaviour.CERTAIN, LongRunBehaviour.IMPOSSIBLE)

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        return [
            Interval(sp.S.Zero, sp.oo, sp.Integer(long_run(record.facts).verdict.behaviour is LongRunBehaviour.CERTAIN))
        ]


class SingleExponential(Rule):
    name = "an exponential"
    handles = COSTS | {Feature.CONTROLS, Feature.DIFFUSION, Feature.UPWARD}

    def matches(self, record: Record, problem: Problem) -> bool:
        return adjustment(record.facts).active_set is not None

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        found, x = adjustment(record.facts), problem.x
        assert found.active_set is not None
        record.provisos += found.provisos
        rate = record.let(problem.aversion.name, found.coefficient)
        value = sp.exp(-rate * x) / (rate if problem.boundary.injects else 1)
        note = "Without downward jumps the surplus meets zero exactly, so the exponential bound is attained."
        record.step("Exponential", record.definition(rate), equation(sp.Symbol("V"), value), note)
        return [
            Interval(sp.S.Zero, sp.oo, value, found.policy if found.active_set.implicit else found.active_set.policy)
        ]
