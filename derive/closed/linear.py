"""An active set with no free control has the linear equation a V'' + b V' = discount V.

For a constant a and a linear b it is solved by exponentials or by Hh, the repeated integral of the normal tail.
"""

import sympy as sp

from derive.algebra.linear import linear_split
from derive.algebra.nodes import Hh
from derive.algebra.tidy import tidy
from derive.closed.form import NoClosedFormError
from derive.equations.problem import problem_of
from derive.model.facts import Facts
from derive.model.roots import upward_root
from derive.passes.active_sets import ActiveSet
from derive.record.steps import Record, equation


def linear_coefficients(facts: Facts, active_set: ActiveSet) -> tuple[sp.Expr, sp.Expr, sp.Expr] | None:
    """(a, m, c) if the active set's equation is a V'' + (m x + c) V' = discount V, with a positive."""
    problem = problem_of(facts)
    parts = linear_split(active_set.local, [problem.aversion, problem.x])
    if parts is None or not facts.holds(parts.get(problem.aversion, sp.S.Zero) > 0):
        return None
    return parts[problem.aversion], -parts.get(problem.x, sp.S.Zero), tidy(-parts.get(sp.S.One, sp.S.Zero))


def basis(record: Record, a: sp.Expr, m: sp.Expr, c: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The solution that decays as x grows, and one that does not."""
    facts = record.facts
    problem, sign = problem_of(facts), facts.sign(m)
    x, discount, rate = problem.x, problem.discount, problem.aversion
    if sign == 0:
        root = record.let("q", upward_root(a * rate**2 - c * rate - discount, rate))
        pair, m, names = (sp.exp(-root * x), sp.exp((root - c / a) * x)), sp.S.Zero, [root]
    elif sign == 1 or (sign == -1 and discount != 0):
        order = discount / m if sign == 1 else -discount / m - 1
        centre = record.let(f"{x}_0", tidy(-c / m))
        spread = record.let("s", sp.sqrt(tidy(sign * a / m)))
        z, names = (x - centre) / spread, [centre, spread]
        weight = 1 if sign == 1 else sp.exp(z**2 / 2)
        pair = weight * Hh(order, z), weight * Hh(order, -z)
    else:
        raise NoClosedFormError(
            "the drift turns downward, and without a discount the value is not finite and decaying."
        )
    record.step(
        "Linear equation",
        equation(a * sp.Symbol("V''") + (m * x + c) * sp.Symbol("V'") - discount * sp.Symbol("V")),
        sp.Tuple(*map(record.definition, names), *pair),
        "A solution that decays, and a second one."
        + (" Hh(n, z) is the integral of (t - z)^n exp(-t^2/2)/n! over t > z." if sign else ""),
    )
    if sign == 0 and discount == 0 and facts.vanishes(c):
        raise NoClosedFormError("the equation is degenerate.")
    return pair


def power_series(record: Record, a: sp.Expr, m: sp.Expr, c: sp.Expr, value: sp.Expr) -> None:
    """The same solution about the zero of the drift, where its even and odd parts separate."""
    facts = record.facts
    if facts.sign(m) == 0:
        return
    problem, k = problem_of(facts), facts.structure.fresh("k", "j", "n")
    x = problem.x
    w = sp.Dummy(positive=True)
    term = sp.Function(facts.structure.fresh_name("p", "P"))
    # The coefficient of w^k, where w is the distance from that zero.
    lower, upper = w**k, w ** (k + 2)
    staying = tidy(sp.powsimp(sp.expand((m * w * lower.diff(w) - problem.discount * lower) / w**k)))
    falling = tidy(sp.powsimp(sp.expand(a * upper.diff(w, 2) / w**k)))
    ratio, centre = tidy(-staying / falling), tidy(-c / m)
    even, odd = value.subs(x, centre), value.diff(x).subs(x, centre)
    series = sp.Sum(term(k) * (x - centre) ** k, (k, 0, sp.oo))
    record.step(
        "Power series",
        value,
        sp.Tuple(equation(sp.Symbol("V"), series), equation(term(k + 2), ratio * term(k))),
        f"{term}(0) and {term}(1) are the constants of its even and its odd part.",
    )
    record.result("series_ratio", sp.Lambda(k, ratio))
    record.result("constant.even", even)
    record.result("constant.odd", odd)
