"""The ends of the further states' ranges that the dynamics could cross. There the state is reflected."""

from collections.abc import Iterator

import sympy as sp

from derive.algebra.exact import finite_at
from derive.criteria.conditions import Reflecting
from derive.model.expect import spelled_out
from derive.model.facts import Facts, Guard
from derive.process.process import process_of


def reflections(facts: Facts) -> Iterator[Reflecting]:
    """In one regime, under any of the controls. An end at which ruin occurs is none."""
    structure = facts.structure
    for state in structure.further:
        if state.values or structure.dynamics is None:
            continue
        for outward, end in ((-1, state.low), (1, state.high)):
            is_floor = outward < 0 and structure.objective.ruined.has(state.symbol)
            if not (end.is_infinite or is_floor) and _could_cross(
                facts, state.symbol, spelled_out(facts, end), outward
            ):
                yield Reflecting(state.symbol, spelled_out(facts, end), outward)


def _could_cross(facts: Facts, state: sp.Symbol, end: sp.Expr, outward: int) -> bool:
    structure, process = facts.structure, process_of(facts.structure)

    def at_end(coefficient: sp.Expr) -> sp.Expr | None:
        # Facts would take the surplus to be positive.
        anywhere = {} if structure.objective.stops_at_zero else {structure.state: sp.Symbol("_surplus", real=True)}
        there = finite_at(spelled_out(facts, sp.S(coefficient)).xreplace(anywhere), state, end)
        powers = [] if there is None else [power for power in there.atoms(sp.Pow) if power.base == 0]
        if there is None or not all(holds(sp.Gt(power.exp, 0, evaluate=False)) for power in powers):
            return None
        return there.xreplace(dict.fromkeys(powers, sp.S.Zero))

    def holds(test: sp.Rel) -> bool:
        """The system shows the answer, so it need not be stated as a condition."""
        return facts.holds(Guard(test) if test.free_symbols <= facts.values.keys() else test)

    index = process.states.index(state)
    variance, drift = at_end(process.covariance(index, index)), at_end(process.drifts[index])
    others = map(at_end, (*process.drifts, *sp.flatten(process.volatilities)))
    # Where a coefficient is infinite, the equation itself ends, and no condition can be stated.
    if variance is None or drift is None or None in others:
        return False
    return not (facts.vanishes(variance) and holds(sp.Le(outward * drift, 0, evaluate=False)))
