"""Active sets: each bounded control is either at its stationary point or on one of its bounds.

With R = -V''/V', the controls minimise g = a R - b plus the jumps' term. An active set holds some controls on their
bounds, eliminates the others where their conditions are linear, and keeps the g that is left.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import sympy as sp

from derive.equations.problem import problem_of
from derive.model.facts import Facts, Guard, remembered
from derive.model.pieces import settled
from derive.passes.elimination import Reduction, eliminated, hedged, is_eliminable
from derive.process.surplus import Jump, never_falls

MOST_ACTIVE_SETS = 27
Point = Mapping[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class ActiveSet:
    label: str
    held: Mapping[sp.Symbol, sp.Expr]
    reduction: Reduction
    jumps: tuple[Jump, ...]
    # The interior controls that have no explicit rule, as they enter the jumps or are not quadratic.
    implicit: tuple[sp.Symbol, ...]

    @property
    def local(self) -> sp.Expr:
        return self.reduction.local

    @property
    def policy(self) -> Mapping[sp.Symbol, sp.Expr]:
        return self.reduction.policy


@remembered
def active_sets(facts: Facts) -> tuple[ActiveSet, ...]:
    """Empty if there are too many to list."""
    problem, start = problem_of(facts), hedged(facts).reduction
    remaining = [control for control in problem.bounds if control not in start.policy]
    places = [
        [
            ("interior", None),
            *(
                (n, end)
                for n, end in zip(("low", "high"), problem.bounds[u], strict=True)
                if end not in (-sp.oo, sp.oo)
            ),
        ]
        for u in remaining
    ]
    if sp.prod(map(len, places)) > MOST_ACTIVE_SETS:
        return ()
    found = []
    for choice in product(*places):
        held = {u: end for u, (_, end) in zip(remaining, choice, strict=True) if end is not None}
        label = "_".join(f"{u}_{name}" for u, (name, _) in zip(remaining, choice, strict=True) if name != "interior")
        if (active_set := _active_set(facts, label or "interior", held, remaining)) is not None:
            found.append(active_set)
    return tuple(found)


def _active_set(facts: Facts, label: str, held: Point, remaining: list[sp.Symbol]) -> ActiveSet | None:
    reduction: Reduction | None = hedged(facts).reduction
    implicit = []
    for control in sorted(remaining, key=lambda u: u not in held):
        if reduction is None:
            break
        if control in held:
            reduction = reduction.fixing(facts, control, held[control])
        elif is_eliminable(facts, reduction, control):
            reduction = eliminated(facts, reduction, control)
        else:
            implicit.append(control)
    if reduction is None:
        return None
    jumps = (
        Jump(j.rate.xreplace(held), settled(facts, j.loss.xreplace(held))) for j in problem_of(facts).process.jumps
    )
    return ActiveSet(label, held, reduction, tuple(j for j in jumps if not never_falls(facts, j)), tuple(implicit))


def admissible(facts: Facts, active_set: ActiveSet, policy: Point, point: Point) -> bool:
    """Whether, at the point, the active set's free controls lie within their bounds and at a minimum."""
    bounds = problem_of(facts).bounds
    tests = [sp.Gt(curvature.xreplace(policy), 0, evaluate=False) for curvature in active_set.reduction.curvatures]
    for control in (u for u in bounds if u not in active_set.held and bounds[u] != (-sp.oo, sp.oo)):
        low, high = bounds[control]
        tests += [sp.Le(low, policy[control], evaluate=False), sp.Le(policy[control], high, evaluate=False)]
    return holds_at(facts, point, *tests)


def holds_at(facts: Facts, point: Point, *tests: sp.Basic) -> bool:
    return all(facts.holds(Guard(test, *(sp.Tuple(*pair) for pair in point.items()))) for test in tests)


def less(first: sp.Expr | int, second: sp.Expr | int) -> sp.Basic:
    """A comparison that SymPy is not to attempt by itself."""
    return sp.Lt(first, second, evaluate=False)
