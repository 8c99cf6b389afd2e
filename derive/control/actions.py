"""The conditions for an action that is chosen, as the report states them.

With H the left side of the equation, and G what the best action of one kind gains, max(H, G) = 0. For dividends of
which the share k counts, G is k - V' or, with a fixed cost K, the sup over payments z of V(x - z) + k z - K - V(x).
"""

import sympy as sp

from derive.criteria.conditions import Absorbing, Obstacle
from derive.model.facts import Facts
from derive.record.steps import Record, Where, equation

MAX = sp.Function("max")


def stated_together(value: sp.Expr, rescue: Obstacle, ruin: Absorbing) -> tuple[sp.Basic, sp.Basic]:
    """Below zero the better of an injection and ruin; and the same at zero, for a surplus that can creep there."""
    x = ruin.state
    below = Where(equation(value, MAX(rescue.back_to_edge(value), ruin.payoff)), x < 0)
    at_zero = rescue.at_edge(value)
    return below, equation(MAX(at_zero.lhs - at_zero.rhs, -ruin.residual(value).subs(x, 0)))


def inequality_steps(
    record: Record, facts: Facts, value: sp.Expr, best: sp.Expr, action: Obstacle
) -> tuple[sp.Eq, sp.Tuple]:
    """The variational inequality, and the conditions at the levels where paying starts and stops."""
    structure, x = facts.structure, facts.structure.state
    level, landing = structure.fresh("B", "b"), structure.fresh("a", "A")

    def derivative(order: int, at: sp.Symbol) -> sp.Expr:
        return sp.Subs(value.diff(x, order), x, at)

    share = action.amount.diff(action.size)
    if action.is_singular:
        rule = "Variational inequality"
        fit = [equation(derivative(1, level), share), equation(derivative(2, level))]
        words = "The second holds at the top of a range in which one waits, unless that range is the single point zero."
    else:
        rule = "Quasi-variational inequality"
        fit = [equation(value.subs(x, level), action.taken(value, x - landing).subs(x, level))]
        fit += [equation(derivative(1, at), share) for at in (level, landing)]
        words = f"A payment takes the surplus from {level} down to {landing}. The last is dropped if {landing} = 0."
    note = "At each surplus it is best either to wait or to pay. This holds for the value under the optimal strategy."
    inequality = record.step(rule, best, equation(MAX(best, action.best_gain(value, structure.fresh("z", "xi")))), note)
    return inequality, record.step("Smooth fit", inequality, sp.Tuple(*fit), words)
