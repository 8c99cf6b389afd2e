"""Closed forms for the random walk: a step x - W with independent losses W, and no horizon.

If the deficit at ruin has a law that does not depend on the start, optional stopping gives

    psi(x) = exp(-R x) / E exp(R deficit).

That is so for exponential and for geometric claims. If W takes finitely many multiples of a unit, up to m of them, psi
solves a linear recursion. It is then a sum of the powers of the m roots inside the unit circle, and is 1 at the m
levels below zero.
"""

import math
from dataclasses import dataclass

import sympy as sp

from derive.algebra.linear import linear_split
from derive.algebra.nodes import OtherRoots, OverRoots, Root
from derive.algebra.tidy import tidy
from derive.algebra.walk import UndefinedError
from derive.closed.form import NoClosedFormError
from derive.discrete.lundberg import long_run_in_steps, surely
from derive.discrete.period import Period, period
from derive.errors import UnsupportedError
from derive.fixed.long_run import LongRunBehaviour
from derive.laws import Compound
from derive.laws.continuous import Exponential
from derive.laws.discrete import Constant
from derive.model.expect import expectation, law_formula, unfolded
from derive.model.facts import Facts, Guard, remembered
from derive.record.steps import Record, Section, equation

HIGHEST_DEGREE = 16
CLOSE = sp.Rational(1, 10**25)
Losses = list[tuple[sp.Expr, sp.Expr]]


@dataclass(frozen=True)
class RandomWalk:
    """`value` is a formula in the surplus or, on a lattice, in `level`: how many units can be lost without ruin."""

    section: Section
    value: sp.Expr | None = None
    unit: sp.Expr | None = None
    level: sp.Symbol | None = None


@remembered
def random_walk(facts: Facts) -> RandomWalk:
    record = Record(facts, "The closed form")
    try:
        return _solved(record, period(facts))
    except (NoClosedFormError, UnsupportedError, UndefinedError) as reason:
        return RandomWalk(Record(facts, "The closed form").refuse(f"there is no closed form: {reason}", "value"))


def _solved(record: Record, one: Period) -> RandomWalk:
    facts = record.facts
    is_walk = one.horizon is None and one.chain is None and one.growth is not None and facts.vanishes(one.growth - 1)
    if not is_walk or long_run_in_steps(facts).verdict.behaviour is not LongRunBehaviour.POSSIBLE:
        raise NoClosedFormError("the rules are for a random walk with a net profit, and no interest or horizon.")
    losses = [(p, sp.expand(loss)) for p, loss in unfolded(facts, one.loss) if not facts.vanishes(p)]
    level = record.unused("n")
    value, unit = (_without_memory if one.continuous else _on_a_lattice)(record, one, losses, level)
    surplus = one.x
    if unit is not None:
        surplus = sp.ceiling(one.x / unit) - 1 if one.ruined_at_zero else sp.floor(one.x / unit)
        record.step("The level", one.x, equation(level, surplus), "So many units can be lost without ruin.")
    formula = value.xreplace({level: surplus})
    if unit is not None and one.ruined_at_zero:
        formula = sp.Piecewise((formula, one.x > 0), (_after_a_step(facts, losses, value, level, unit, -1), True))
    _prove(record, one, losses, value, level, unit)
    record.result("value", sp.Lambda(one.x, formula))
    return RandomWalk(record.section, record.spell(value), unit, level)


def _unit(facts: Facts, sizes: list[sp.Expr]) -> tuple[sp.Expr, list[int]]:
    """The largest unit of which all sizes are multiples, and those multiples."""
    reference = next(size for size in sizes if not facts.vanishes(size))
    ratios = [facts.at_values(size / reference) for size in sizes]
    if not all(ratio.is_Rational for ratio in ratios):
        raise NoClosedFormError("the losses have no common unit.")
    for size, ratio in zip(sizes, ratios, strict=True):
        facts.vanishes(sp.expand(size - ratio * reference))
    parts = math.lcm(*(ratio.q for ratio in ratios)) * (facts.sign(reference) or 1)
    return reference / parts, [int(ratio * parts) for ratio in ratios]


def _on_a_lattice(record: Record, one: Period, losses: Losses, level: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    unit, steps = _unit(record.facts, [loss for _, loss in losses])
    if max(steps) - min(steps) > HIGHEST_DEGREE:
        raise NoClosedFormError(f"the losses span more than {HIGHEST_DEGREE} of their common unit.")
    z, most = record.unused("z"), max(steps)
    # The root z = 1 is divided out term by term, since the probabilities sum to 1.
    terms = (
        p * sp.cancel((z ** (most - step) - z**most) / (1 - z)) for (p, _), step in zip(losses, steps, strict=True)
    )
    polynomial = sp.Poly(-sp.Add(*terms), z)
    note = "The powers of its roots solve the recursion. Only those inside the unit circle fall to zero."
    given = record.step("The characteristic equation", one.loss, equation(polynomial.as_expr()), note)
    if polynomial.degree() == 1:
        value = tidy(-polynomial.nth(0) / polynomial.nth(1)) ** (level + 1)
    elif most == 1:
        value = record.let(z.name, Root(sp.Lambda(z, polynomial.as_expr()), sp.S.Zero, sp.S.One)) ** (level + 1)
    else:
        # z = (1 + s)/(1 - s) maps the left half-plane onto the disc. The weights are Lagrange's.
        s = record.unused("s")
        mapped = sp.Add(*(c * (1 + s) ** n * (1 - s) ** (polynomial.degree() - n) for (n,), c in polynomial.terms()))
        coefficients = sp.Poly(mapped, s).all_coeffs()
        while record.facts.vanishes(coefficients[0]):
            coefficients.pop(0)
        term = ((1 + s) / (1 - s)) ** (level + most) * (1 - s) ** (most - 1) * OtherRoots(s, *coefficients)
        value = OverRoots(sp.Lambda(s, term), *coefficients)
    note = "It is 1 at each level below zero that one loss can reach."
    return record.step("A sum of powers", given, equation(sp.Symbol("psi"), value), note).rhs, unit


def _without_memory(record: Record, one: Period, losses: Losses, level: sp.Symbol) -> tuple[sp.Expr, sp.Expr | None]:
    facts = record.facts
    claim, size, rests = _ruinous_claim(facts, one, losses)
    law, found = facts.structure.laws[claim], long_run_in_steps(facts).section.results.get("adjustment_coefficient")
    if found is None:
        raise NoClosedFormError("there is no adjustment coefficient.")
    rate, unit = record.let(facts.structure.fresh("R", "gamma").name, found.expression), None
    if isinstance(law, Exponential):
        distance = one.x
    elif isinstance(law, Compound) and isinstance(law.claim, Constant) and facts.vanishes(law.count.size - 1):
        unit, steps = _unit(facts, [size * law_formula(facts, law.claim.scalar("value")), *rests])
        if steps[0] != 1:
            raise NoClosedFormError("the premium is no multiple of the claims' unit.")
        distance = (level + 1) * unit
    else:
        raise NoClosedFormError("the claims are neither exponential nor geometric.")
    value = tidy(1 / expectation(facts, sp.exp(rate * size * claim))) * sp.exp(-rate * distance)
    note = "The claims have no memory, so the deficit at ruin has the law of a claim."
    shown = equation(sp.Symbol("psi"), value)
    return record.step("Optional stopping at ruin", record.definition(rate), shown, note).rhs, unit


def _ruinous_claim(facts: Facts, one: Period, losses: Losses) -> tuple[sp.Symbol, sp.Expr, list[sp.Expr]]:
    """The one variable that can bring a loss, its factor, and the rest of each loss, which is never positive."""
    found, rests = set(), []
    for _, loss in losses:
        for y, size in (linear_split(loss, one.continuous) or {}).items():
            if y != 1 and facts.holds(size > 0):
                found.add((y, size))
                loss = sp.expand(loss - size * y)
        rests.append(loss)
    if len(found) != 1 or not surely(facts, one, [sp.Le(rest, 0, evaluate=False) for rest in rests]):
        raise NoClosedFormError("the loss is not one claim less a premium.")
    return *found.pop(), rests


def _after_a_step(facts: Facts, losses: Losses, value: sp.Expr, level: sp.Symbol, unit: sp.Expr, start: int) -> sp.Expr:
    """The mean of the value after one period, as 1 less the mean survival over the levels that can be reached."""
    survival = []
    for p, loss in losses:
        claims = [y for y in facts.structure.laws if loss.has(y)]
        top = start - int(facts.at_values(loss.xreplace(dict.fromkeys(claims, 0)) / unit))
        if not claims:
            survival += [p * (1 - value.subs(level, top))] if top >= 0 else []
            continue
        if top > 50 * HIGHEST_DEGREE:
            raise NoClosedFormError("the premium is too many of the claims' units.")
        mean = law_formula(facts, facts.structure.laws[claims[0]].count.mean)  # type: ignore[attr-defined]
        survival += [p * mean**k / (1 + mean) ** (k + 1) * (1 - value.subs(level, top - k)) for k in range(top + 1)]
    return 1 - sp.Add(*survival)


def _prove(record: Record, one: Period, losses: Losses, value: sp.Expr, level: sp.Symbol, unit: sp.Expr | None) -> None:
    """Both sides are sums of a few exponentials, so they agree everywhere if they do at more points than that."""
    facts = record.facts
    if unit is None:
        landing = sp.Piecewise((1, one.step < 0), (value.subs(one.x, one.step), True))
        following, length = expectation(facts, landing), 1 / next(iter(record.names))
        pairs = [tuple(side.subs(one.x, k * length) for side in (value, following)) for k in (sp.S.Half, 1, 2)]
    else:
        starts = range(HIGHEST_DEGREE + 1 if value.has(OverRoots) else 3)
        pairs = [(value.subs(level, n), _after_a_step(facts, losses, value, level, unit, n)) for n in starts]
    if not all(facts.holds(Guard(sp.Lt(sp.Abs(a - b, evaluate=False), CLOSE, evaluate=False))) for a, b in pairs):
        raise NoClosedFormError("the formula fails the first-step equation.")
    note = "The formula is its own mean after one period, to 25 digits at these values, and it falls to zero."
    record.step("Check by substitution", equation(sp.Symbol("psi"), value), equation(sp.Symbol("residual")), note)
