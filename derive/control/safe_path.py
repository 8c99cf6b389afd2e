"""Ruin within a horizon, where some controls remove all risk and leave the drift b0 + b1 x with b0 < 0.

The surplus is then safe from the level L(t) on, where L' = b0 + b1 L and L(T) = 0. The value has a kink there, which
moves with time, and a fixed grid would smear it. In the share z = x/L(t) the kink stands still, at 1:

    dz = (dx - z L' dt)/L.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy as sp

from derive.algebra.linear import linear_split
from derive.control.safe import riskless_policies
from derive.equations.method import Feature
from derive.equations.problem import features_of, problem_of
from derive.model.facts import Facts
from derive.model.structure import TIME, Dynamics
from derive.process.process import dynamics_of

NEEDED = {Feature.RUIN, Feature.HORIZON, Feature.CONTROLS}
ALLOWED = {Feature.DISCOUNT, Feature.JUMPS, Feature.DIFFUSION, Feature.VARYING, Feature.SAMPLE}
# The path ends this share of the horizon later, so that it is never zero. A higher path is safe too.
DELAY = sp.Rational(1, 10**9)


@dataclass(frozen=True)
class SafePath:
    level: sp.Expr
    # L', and the controls that keep the surplus safe.
    speed: sp.Expr
    controls: Mapping[sp.Symbol, sp.Expr]


def safe_path(facts: Facts) -> SafePath | None:
    if not NEEDED <= features_of(facts) <= NEEDED | ALLOWED:
        return None
    problem, paths = problem_of(facts), []
    assert problem.horizon is not None
    if any(part.has(problem.x) for counter in facts.structure.counters.values() for part in counter.expressions()):
        return None
    left = problem.horizon * (1 + DELAY) - TIME
    for controls, drift in riskless_policies(facts):
        if (parts := linear_split(drift, [problem.x])) is None:
            continue
        start, interest = parts.get(sp.S.One, sp.S.Zero), parts.get(problem.x, sp.S.Zero)
        if not facts.holds(start < 0):
            return None
        level = -start * left if facts.vanishes(interest) else start * (sp.exp(-interest * left) - 1) / interest
        paths.append(SafePath(level, start + interest * level, controls))
    return min(paths, key=lambda path: facts.number(path.level.xreplace({TIME: 0})), default=None)


def in_shares(facts: Facts, path: SafePath) -> Facts:
    """The same model, in which the state's symbol stands for the share z."""
    structure, x, level = facts.structure, facts.structure.state, path.level
    dynamics = dynamics_of(structure)

    def in_money(expression: sp.Expr) -> sp.Expr:
        return expression.xreplace({x: x * level})

    shares = Dynamics(
        dynamics.written,
        (in_money(dynamics.drift) - x * path.speed) / level,
        {noise: in_money(size) / level for noise, size in dynamics.volatilities.items()},
        {counter: in_money(size) / level for counter, size in dynamics.jumps.items()},
        dynamics.correlations,
    )
    bounds = {u: (in_money(low), in_money(high)) for u, (low, high) in structure.controls.items()}
    return facts.about(replace(structure, dynamics=shares, controls=bounds, memory={}))
