"""The conditions for paying dividends and for injecting capital, as the report states them.

With H the left side of the equation, k the share of a payment that counts and K its fixed cost,

    max(H, k - V') = 0    or, where K > 0,    max(H, sup over payments z of [V(x - z) + k z - K] - V(x)) = 0.
"""

import sympy as sp

from derive.criteria.boundary import Barrier
from derive.model.facts import Facts
from derive.record.steps import Extremum, Record, Where, equation

MAX = sp.Function("max")


def rescue_conditions(value: sp.Expr, x: sp.Symbol, worth: sp.Expr, diffuses: bool) -> list[sp.Basic]:
    """Below zero the better of an injection and ruin; and the same at zero, where the surplus can creep there."""
    start = value.subs(x, 0)
    below = Where(equation(value, MAX(start - worth * x, 0)), x < 0)
    return [below, equation(MAX(sp.Subs(value.diff(x), x, 0) + worth, -start))] if diffuses else [below]


def inequality_steps(
    record: Record, facts: Facts, value: sp.Expr, best: sp.Expr, payout: Barrier
) -> tuple[sp.Eq, sp.Tuple]:
    """The variational inequality, and the conditions at the levels where paying starts and stops."""
    x, share, structure = payout.state, payout.received, facts.structure
    amount, level, landing = structure.fresh("z", "xi"), structure.fresh("B", "b"), structure.fresh("a", "A")

    def derivative(order: int, at: sp.Symbol) -> sp.Expr:
        return sp.Subs(value.diff(x, order), x, at)

    if payout.fixed_cost == 0:
        rule, paying = "Variational inequality", share - value.diff(x)
        fit = [equation(derivative(1, level), share), equation(derivative(2, level))]
        words = "The second holds at the top of a range in which one waits, unless that range is the single point zero."
    else:
        after = value.subs(x, x - amount) + share * amount - payout.fixed_cost
        rule, paying = "Quasi-variational inequality", Extremum(sp.Symbol("sup"), sp.Tuple(amount), after) - value
        profit = share * (level - landing) - payout.fixed_cost
        fit = [equation(value.subs(x, level), value.subs(x, landing) + profit)]
        fit += [equation(derivative(1, at), share) for at in (level, landing)]
        words = f"A payment takes the surplus from {level} down to {landing}. The last is dropped if {landing} = 0."
    note = "At each surplus it is best either to wait or to pay. This holds for the value under the optimal strategy."
    inequality = record.step(rule, best, equation(MAX(best, paying)), note)
    return inequality, record.step("Smooth fit", inequality, sp.Tuple(*fit), words)
