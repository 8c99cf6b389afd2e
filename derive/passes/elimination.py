"""Solve the first-order conditions of the controls that enter quadratically.

With R = -V''/V', the diffusion part of the HJB equation is -V' g, where g = a R - b for half the variance a and the
drift b. Whether V is a convex cost or a concave utility, the controls minimise g. Controls are eliminated one at a
time and substituted back, which solves their conditions jointly and leaves sums of squares in the coefficients.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy as sp

from derive.algebra.tidy import algebraically, hoist_constants, tidy
from derive.equations.problem import problem_of
from derive.errors import RuinlabError
from derive.model.facts import Facts, remembered
from derive.model.roots import coefficients_in
from derive.passes.vector import MatrixSystem, matrix_system


@dataclass(frozen=True)
class Reduction:
    """g, with some controls replaced by their `policy`. They are a minimum where all `curvatures` are positive."""

    local: sp.Expr
    policy: Mapping[sp.Symbol, sp.Expr]
    curvatures: tuple[sp.Expr, ...] = ()

    def fixing(self, facts: Facts, control: sp.Symbol, value: sp.Expr, local: sp.Expr | None = None) -> "Reduction":
        put = {control: value}
        policy = {
            u: gathered(facts, rule.xreplace(put), u) if rule.has(control) else rule for u, rule in self.policy.items()
        }
        local = gathered(facts, self.local.xreplace(put) if local is None else local)
        return Reduction(local, policy | put, tuple(curvature.xreplace(put) for curvature in self.curvatures))


def gathered(facts: Facts, expression: sp.Expr, control: sp.Symbol | None = None) -> sp.Expr:
    """Collected by powers of R and of the controls, without the terms that vanish at the parameters' values.

    Those decide the equation's type and where a bound is met. The rule of a `control` with no bounds keeps them.
    """
    problem = problem_of(facts)
    variables = [problem.aversion, *problem.bounds]
    shape, constants = hoist_constants(expression, variables)
    groups: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(algebraically(sp.expand, shape)):
        coefficient, monomial = term.as_independent(*variables, as_Add=False)
        groups[monomial] = groups.get(monomial, 0) + coefficient
    terms = ((monomial.xreplace(constants), tidy(sp.S(c).xreplace(constants))) for monomial, c in groups.items())
    is_free = control is not None and problem.bounds[control] == (-sp.oo, sp.oo)
    return sp.Add(*(monomial * c for monomial, c in terms if is_free or not facts.vanishes(c)))


def is_eliminable(facts: Facts, reduction: Reduction, control: sp.Symbol) -> bool:
    in_jumps = any(jump.rate.has(control) or jump.loss.has(control) for jump in problem_of(facts).process.jumps)
    if in_jumps or reduction.local.is_polynomial(control) is not True:
        return False
    return sp.degree(hoist_constants(reduction.local, [control])[0], control) <= 2


def eliminated(facts: Facts, reduction: Reduction, control: sp.Symbol) -> Reduction | None:
    """With the control at its stationary point; None if g is linear in it, so that there is none."""
    low, high = problem_of(facts).bounds[control]
    square, linear, constant = ([sp.S.Zero] * 2 + coefficients_in(reduction.local, control))[-3:]
    if facts.vanishes(square):
        return reduction.fixing(facts, control, sp.Min(sp.Max(0, low), high)) if facts.vanishes(linear) else None
    reduction = replace(reduction, curvatures=(*reduction.curvatures, 2 * square))
    stationary = gathered(facts, -linear / (2 * square), control)
    return reduction.fixing(facts, control, stationary, constant - linear**2 / (4 * square))


@dataclass(frozen=True)
class Hedged:
    """g after the unbounded controls have been eliminated, and their system if it is kept in matrices."""

    reduction: Reduction
    system: MatrixSystem | None


@remembered
def hedged(facts: Facts) -> Hedged:
    problem = problem_of(facts)
    reduction = Reduction(problem.process.diffusion * problem.aversion - problem.process.drift, {})
    if (system := matrix_system(facts)) is not None:
        reduction = Reduction(gathered(facts, system.reduced), system.policy, (problem.aversion,))
    for control, bounds in problem.bounds.items():
        if bounds == (-sp.oo, sp.oo) and control not in reduction.policy and is_eliminable(facts, reduction, control):
            if (solved := eliminated(facts, reduction, control)) is None:
                raise RuinlabError(
                    f"controls.{control}: the problem is ill-posed. {control} has no bounds, and adds drift without "
                    "adding risk that the other controls cannot remove, so the gain is unbounded."
                )
            reduction = solved
    return Hedged(reduction, system)
