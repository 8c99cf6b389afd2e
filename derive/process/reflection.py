"""The ends of the further states' ranges that the dynamics would cross. There the state is reflected."""

import sympy as sp

from derive.model.expect import spelled_out
from derive.model.facts import SAMPLE, Facts, Guard
from derive.process.process import process_of


def reflecting_ends(facts: Facts) -> list[tuple[sp.Symbol, sp.Expr]]:
    """In one regime. An end at which a coefficient is infinite, or at which ruin occurs, is none."""
    structure, process, found = facts.structure, process_of(facts.structure), []
    coefficients = [*process.drifts, *sp.flatten(process.volatilities)]
    # A state that stays inside when nothing is invested is trusted to stay inside under the best policy too.
    mildest = {u: sp.Max(low, sp.Min(0, high)) for u, (low, high) in structure.controls.items()}

    def is_above(bound: sp.Expr, part: sp.Expr, state: sp.Symbol, end: sp.Expr) -> bool:
        """At that end, with arbitrary values for the other states."""
        test = sp.Lt(bound, spelled_out(facts, sp.S(part)), evaluate=False)
        points = dict.fromkeys(sp.ordered(test.free_symbols - facts.values.keys()), SAMPLE) | {state: end}
        return facts.holds(Guard(test, *(sp.Tuple(*pair) for pair in points.items())))

    for state in (state for state in structure.further if not state.values):
        i, y = process.states.index(state.symbol), state.symbol
        for outward, written in ((-1, state.low), (1, state.high)):
            if written.is_infinite or (outward < 0 and structure.objective.ruined.has(y)):
                continue
            end = spelled_out(facts, written)
            pushes = (sp.S(push).xreplace(mildest) for push in (process.covariance(i, i), outward * process.drifts[i]))
            if any(is_above(sp.S.Zero, push, y, end) for push in pushes):
                if all(is_above(-sp.oo, -(part**2), y, end) for part in coefficients):
                    found.append((y, written))
    return found
