"""Regimes: each bounded control is either at its stationary point or on one of its bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import sympy as sp

from derive.equations.problem import control_problem
from derive.model.facts import Facts, Guard, remembered
from derive.model.pieces import settled
from derive.passes.elimination import Reduction, eliminated, hedged, is_eliminable
from derive.process.surplus import Jump, never_falls

MOST_REGIMES = 27
Point = Mapping[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class Regime:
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
def regimes(facts: Facts) -> tuple[Regime, ...]:
    """Empty if there are too many to list."""
    problem, start = control_problem(facts), hedged(facts).reduction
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
    if sp.prod(map(len, places)) > MOST_REGIMES:
        return ()
    found = []
    for choice in product(*places):
        held = {u: end for u, (_, end) in zip(remaining, choice, strict=True) if end is not None}
        label = "_".join(f"{u}_{name}" for u, (name, _) in zip(remaining, choice, strict=True) if name != "interior")
        if (regime := _regime(facts, label or "interior", held, remaining)) is not None:
            found.append(regime)
    return tuple(found)


def _regime(facts: Facts, label: str, held: Point, remaining: list[sp.Symbol]) -> Regime | None:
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
        Jump(j.rate.xreplace(held), settled(facts, j.loss.xreplace(held))) for j in control_problem(facts).process.jumps
    )
    return Regime(label, held, reduction, tuple(j for j in jumps if not never_falls(facts, j)), tuple(implicit))


def admissible(facts: Facts, regime: Regime, policy: Point, point: Point) -> bool:
    """Whether, at the point, the regime's free controls lie within their bounds and at a minimum."""
    bounds = control_problem(facts).bounds
    tests = [sp.Gt(curvature.xreplace(policy), 0, evaluate=False) for curvature in regime.reduction.curvatures]
    for control in (u for u in bounds if u not in regime.held and bounds[u] != (-sp.oo, sp.oo)):
        low, high = bounds[control]
        tests += [sp.Le(low, policy[control], evaluate=False), sp.Le(policy[control], high, evaluate=False)]
    return holds_at(facts, point, *tests)


def is_beaten(facts: Facts, regime: Regime, point: Point) -> bool:
    """Whether another regime of a diffusion does better at the point, or may, as it has no explicit rule."""
    return any(
        rival.implicit
        or (admissible(facts, rival, rival.policy, point) and holds_at(facts, point, less(rival.local, regime.local)))
        for rival in regimes(facts)
        if rival is not regime
    )


def holds_at(facts: Facts, point: Point, *tests: sp.Basic) -> bool:
    return all(facts.holds(Guard(test, *(sp.Tuple(*pair) for pair in point.items()))) for test in tests)


def less(first: sp.Expr | int, second: sp.Expr | int) -> sp.Basic:
    """A comparison that SymPy is not to attempt by itself."""
    return sp.Lt(first, second, evaluate=False)
