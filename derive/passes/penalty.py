"""The expected discounted penalty at ruin (Gerber and Shiu, On the Time Value of Ruin).

With w(surplus_before, deficit) the penalty, the jumps that ruin add omega(x) = sum of rate E[w(x, loss - x); loss > x]
to the equation. Ruin without a jump has no deficit, and is charged w(0, 0).
"""

import sympy as sp

from derive.algebra.exact import finite_at, has_infinity
from derive.algebra.tidy import algebraically
from derive.equations.problem import problem_of
from derive.errors import RuinlabError, located
from derive.model.expect import expectation
from derive.model.facts import Facts, remembered
from derive.model.pieces import settled
from derive.model.structure import DEFICIT
from derive.process.surplus import jump_tail


def charged(facts: Facts, before: sp.Expr, deficit: sp.Expr) -> sp.Expr:
    absorbing = problem_of(facts).boundary.absorbing
    assert absorbing is not None
    return absorbing.charged(before, deficit)


@remembered
def creeping_penalty(facts: Facts) -> sp.Expr:
    """w(0, 0), or zero where only a jump can ruin and the penalty has no value there."""
    process, before = problem_of(facts).process, sp.Dummy()
    level = finite_at(charged(facts, before, DEFICIT), DEFICIT, sp.S.Zero)
    if (value := None if level is None else finite_at(level, before, sp.S.Zero)) is not None:
        return value
    if process.variance != 0 or not facts.holds(process.drift > 0):
        raise RuinlabError("objective.penalty: the surplus can creep to zero, and the penalty has no value there.")
    return sp.S.Zero


@remembered
def penalty_rate(facts: Facts) -> sp.Expr:
    """omega(x)."""
    problem = problem_of(facts)
    x, total = problem.x, sp.S.Zero
    if problem.boundary.penalty is None:
        return jump_tail(facts, problem.process, x)
    with located("objective.penalty"):
        for jump in problem.process.jumps:
            ruinous = sp.Piecewise((charged(facts, x, jump.loss - x), jump.loss > x), (0, True))
            total += jump.rate * expectation(facts, settled(facts, ruinous))
        if has_infinity(total):
            raise RuinlabError("its expectation is infinite for these claims.")
    return sp.Add(*map(_merged, sp.Add.make_args(algebraically(sp.expand_mul, total))))


def _merged(term: sp.Expr) -> sp.Expr:
    """Exponentials that would overflow apart are joined, inside an integral if there is one."""
    integrals = [factor for factor in sp.Mul.make_args(term) if isinstance(factor, sp.Integral)]
    if len(integrals) == 1:
        # Measured from its lower limit, the variable leaves the deficit free of cancellation.
        ((y, low, high),) = integrals[0].limits
        inside = term / integrals[0] * integrals[0].function
        shifted = inside.xreplace({y: y + low}).replace(lambda part: part.is_Add, sp.expand_mul)
        return sp.Integral(_merged(shifted), (y, 0, high if high == sp.oo else high - low))
    powers = [factor for factor in sp.Mul.make_args(term) if isinstance(factor, sp.exp)]
    rest = sp.Mul(*(factor for factor in sp.Mul.make_args(term) if factor not in powers))
    return rest * sp.exp(algebraically(sp.expand, sp.Add(*(power.args[0] for power in powers))))
