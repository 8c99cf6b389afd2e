"""The HJB equation in the downward slope w = -V', as the numerical solver takes it.

    min over u of  -a w' - b w + integral from 0 to x of T(x - s) w(s) ds + outside - discount V  =  0

T(z) is the rate of jumps larger than z. `outside` is what jumps to below zero add: (1 - V(0)) T(x) for ruin, and the
mean shortfall for capital injections. Under a penalty it is omega(x) - V(0) T(x). Upward jumps, at the rate U(z) for
those larger than z, subtract the integral of U(z) w(x + z). All may depend on the state and on the controls.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy as sp

from derive.algebra.linear import linear_split
from derive.equations.problem import problem_of
from derive.model.facts import Facts, remembered
from derive.model.pieces import switches
from derive.passes.active_sets import active_sets
from derive.passes.elimination import hedged
from derive.process.surplus import Jump, integrated_jump_tail, jump_tail, loss_of


@dataclass(frozen=True)
class Choice:
    """How the controls are found: some by their first-order conditions, the rest by search."""

    searched: tuple[sp.Symbol, ...]
    # One set of rules for each active set, in the state, R = -V''/V' and the searched controls.
    rules: tuple[Mapping[sp.Symbol, sp.Expr], ...]
    # For a searched control, the values at which a cap or a deductible equals the surplus: kinks of the equation.
    kinks: Mapping[sp.Symbol, tuple[sp.Expr, ...]]


@dataclass(frozen=True)
class JumpTerms:
    z: sp.Symbol
    tail: sp.Expr
    integrated_tail: sp.Expr
    shortfall: sp.Expr
    breaks: tuple[sp.Expr, ...]


@remembered
def terms_of(facts: Facts, jumps: tuple[Jump, ...]) -> JumpTerms:
    problem, z = problem_of(facts), facts.structure.fresh("z", "zeta")
    process = replace(problem.process, jumps=jumps)
    losses = [(jump.rate, loss_of(facts, jump)) for jump in jumps]
    injected = problem.boundary.injects and jumps == problem.process.jumps
    return JumpTerms(
        z=z,
        tail=jump_tail(facts, process, z),
        integrated_tail=integrated_jump_tail(facts, process, z),
        shortfall=sp.Add(*(rate * loss.stop_loss(facts, z) for rate, loss in losses if injected)),
        breaks=tuple(dict.fromkeys(size for _, loss in losses for size in loss.breaks)),
    )


def jump_terms(facts: Facts) -> JumpTerms:
    return terms_of(facts, problem_of(facts).process.jumps)


@remembered
def choice(facts: Facts) -> Choice:
    problem = problem_of(facts)
    found = active_sets(facts)
    start = hedged(facts).reduction.policy
    implicit = (
        {u for active_set in found for u in active_set.implicit} if found else problem.bounds.keys() - start.keys()
    )
    searched = tuple(u for u in problem.bounds if u in implicit)
    rules = tuple(active_set.policy for active_set in found if not active_set.held.keys() & implicit) or (start,)
    kinks = {}
    for u in searched:
        lines = (linear_split(size, [u]) for size in jump_terms(facts).breaks if size.has(u))
        kinks[u] = tuple((problem.x - line.get(sp.S.One, 0)) / line[u] for line in lines if line is not None)
    return Choice(searched, rules, kinks)


def state_switches(facts: Facts) -> list[sp.Expr]:
    """The functions of the state alone at whose zeros a coefficient has a kink."""
    problem = problem_of(facts)
    known = {problem.x, *facts.structure.parameters}
    return [switch for switch in switches(problem.process.coefficients, problem.x) if switch.free_symbols <= known]
