"""Steps and results that have one part for each regime."""

from collections.abc import Sequence

import sympy as sp

from derive.model.facts import Facts
from derive.model.states import regime_in_words
from derive.model.structure import TIME
from derive.record.steps import Record


def publish(record: Record, name: str, parts: Sequence[sp.Basic], statements: Sequence[sp.Basic] = ()) -> None:
    """A result for each regime, under its label, and all of them together."""
    readings = record.facts.structure.readings
    for number, regime in enumerate(readings):
        record.result(f"{name}.{regime.label}", parts[number], statement=statements[number] if statements else None)

    def joined(items: Sequence[sp.Basic]) -> sp.Basic:
        return sp.Tuple(*items) if readings else items[0]

    record.result(name, joined(parts), statement=joined(statements) if statements else None)


def by_regime(facts: Facts, parts: Sequence[sp.Expr]) -> sp.Lambda:
    """A derived function of the surplus, the further states and the time, from its formula in each regime."""
    structure = facts.structure
    tests = [sp.And(*(sp.Eq(*pair) for pair in regime.regime.items())) for regime in structure.regimes]
    body = (
        parts[0]
        if len(set(parts)) == 1
        else sp.Piecewise(*zip(parts, [*tests[:-1], True], strict=True), evaluate=False)
    )
    return sp.Lambda((*structure.states, *([] if structure.objective.horizon is None else [TIME])), body)


def in_regime(facts: Facts, words: str) -> str:
    return f"{words}, {regime_in_words(facts.structure.regime)}" if facts.structure.regime else words
