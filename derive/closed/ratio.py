"""Without jumps or a discount, R(x) = -V''/V' solves an algebraic equation at each x, and V follows by quadratures.

R is the largest ratio of the drift to half the variance that the controls can reach (Pestien and Sudderth,
Continuous-Time Red and Black).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import sympy as sp
from sympy.core.symbol import Str

from derive.algebra.identity import is_zero
from derive.algebra.linear import linear_split
from derive.algebra.nodes import Named
from derive.algebra.tidy import hoist_constants
from derive.closed.form import Interval, NoClosedFormError, Rule
from derive.closed.linear import linear_coefficients
from derive.closed.switching import best_by_interval, bound_gaps, solutions
from derive.control.safe import safety
from derive.equations.method import Feature
from derive.equations.problem import Problem, problem_of
from derive.model.facts import Facts
from derive.model.roots import coefficients_in, upward_root
from derive.passes.active_sets import ActiveSet, active_sets, admissible, holds_at, less
from derive.record.steps import Record, Where, equation

FAR, NEAR = sp.Integer(10) ** 40, sp.Integer(10) ** -40


@dataclass(frozen=True)
class Option:
    active_set: ActiveSet
    aversion: sp.Expr
    policy: dict[sp.Symbol, sp.Expr]


def is_explicit_diffusion(facts: Facts) -> bool:
    found = active_sets(facts)
    return bool(found) and not any(active_set.implicit for active_set in found)


def abridged(record: Record, active_set: ActiveSet) -> ActiveSet:
    """With the long constants of its equation A R - (B + ...) - M/(2R) named. A name would hide a free control."""
    if active_set.implicit:
        return active_set
    problem = problem_of(record.facts)
    x, rate, total = problem.x, problem.aversion, sp.S.Zero
    for term in sp.Add.make_args(sp.collect(active_set.local, rate, evaluate=True)):
        coefficient, power = term.as_coeff_exponent(rate)
        if power in (1, -1) and not coefficient.has(x, rate):
            term = (
                record.short("A", coefficient) * rate
                if power == 1
                else -record.short("M", -2 * coefficient) / (2 * rate)
            )
        total += term
    constant, varying = total.as_independent(x, rate, as_Add=True)
    return replace(active_set, reduction=replace(active_set.reduction, local=varying - record.short("B", -constant)))


def _options(facts: Facts, found: Sequence[ActiveSet]) -> list[Option]:
    rate, options = problem_of(facts).aversion, []
    for active_set in found:
        cleared = (
            active_set.local
            if active_set.local.is_polynomial(rate)
            else sp.Add(*(rate * t for t in sp.Add.make_args(active_set.local)))
        )
        root = upward_root(cleared, rate)
        for aversion in [root] if root is not None else solutions(facts, active_set.local, rate):
            options.append(
                Option(
                    active_set, aversion, {u: rule.xreplace({rate: aversion}) for u, rule in active_set.policy.items()}
                )
            )
    return options


def _best_at(facts: Facts, options: list[Option], point: sp.Expr) -> Option | None:
    problem, best = problem_of(facts), None
    bounded = not sp.Tuple(*problem.bounds.values()).has(sp.oo, -sp.oo)
    for option in options:
        here = {problem.x: point, problem.aversion: option.aversion}
        # An unbounded control can push the ratio toward zero, so a negative one is then not the largest.
        tests = less(0, option.active_set.local.diff(problem.aversion)), less(-sp.oo if bounded else 0, option.aversion)
        if holds_at(facts, here, *tests) and admissible(facts, option.active_set, option.policy, here):
            if best is None or holds_at(facts, here, less(best.aversion, option.aversion)):
                best = option
    return best


def _levels(facts: Facts) -> list[sp.Expr]:
    problem = problem_of(facts)
    return [
        level
        for active_set in active_sets(facts)
        for _, _, gap in bound_gaps(facts, active_set, dict(active_set.policy))
        for aversion in solutions(facts, gap, problem.aversion)
        if aversion != 0
        for level in solutions(facts, active_set.local.xreplace({problem.aversion: aversion}), problem.x)
    ]


def _primitive(function: sp.Expr, x: sp.Symbol) -> sp.Expr | None:
    """Of a sum of polynomials, poles and roots of the form sqrt(L^2 + c) with L linear."""
    total = sp.S.Zero
    constant, varying = function.as_independent(x, as_Add=False)
    if varying.is_rational_function(x) and not varying.is_polynomial(x):
        shape, constants = hoist_constants(varying, [x])
        varying = sp.apart(shape, x).xreplace(constants)
    for term in sp.Add.make_args(varying):
        factor, part = term.as_independent(x, as_Add=False)
        base, exponent = part.as_base_exp()
        if part.is_polynomial(x):
            total += factor * sp.Add(
                *(c * x ** (n + 1) / (n + 1) for n, c in enumerate(reversed(coefficients_in(part, x))))
            )
        elif exponent == -1 and (line := linear_split(base, [x])):
            total += factor * sp.log(base**2) / (2 * line[x])
        elif exponent.is_Integer and (line := linear_split(base, [x])):
            total += factor * base ** (exponent + 1) / ((exponent + 1) * line[x])
        elif exponent == sp.S.Half and (c := base.as_independent(x, as_Add=True)[0]) != 0:
            line, power = (base - c).as_base_exp()
            if power != 2 or (parts := linear_split(line, [x])) is None:
                return None
            total += factor * (line * part + c * sp.log(line + part)) / (2 * parts[x])
        else:
            return None
    return constant * total if is_zero(constant * total.diff(x) - function) else None


def quadratures(record: Record, top: sp.Expr, value: sp.Expr, slope: sp.Expr) -> tuple[list[Interval], sp.Expr]:
    """Go down from `top`, where V and -V' are given, to zero. Returns the intervals, and -V'(0)."""
    facts = record.facts
    problem, options = problem_of(facts), _options(facts, active_sets(facts))
    x = problem.x
    z = facts.structure.fresh("z", "zeta")
    y = facts.structure.fresh("y", "w", "xi")
    found = best_by_interval(facts, sp.S.Zero, top, _levels(facts), lambda point: _best_at(facts, options, point))
    if not holds_at(facts, {x: NEAR}, less((x * found[0][2].aversion) ** 2, sp.Rational(1, 10**12))):
        raise NoClosedFormError("the surplus does not diffuse at zero, so the boundary condition there differs.")
    if top == sp.oo and not holds_at(facts, {x: FAR}, less(1 + sp.Rational(1, 10**9), x * found[-1][2].aversion)):
        raise NoClosedFormError("the integrals diverge: under no policy does the surplus escape to infinity.")
    intervals: list[Interval] = []
    for start, _, option in reversed(found):
        low = start if start == 0 else record.let(f"{x}_s", start)
        if low != 0:
            rules = sp.Tuple(*(equation(*pair) for pair in option.policy.items()))
            record.step("Switch level", rules, record.definition(low), "Here a control meets its bound.")
            if "switch_level" not in record.section.results:
                record.result("switch_level", low)
        siblings = [other for other in options if other.active_set is option.active_set]
        option = _options(facts, [abridged(record, option.active_set)])[siblings.index(option)]
        rho = option.aversion
        ratio = Where(equation(problem.aversion, rho), sp.And(sp.Le(low, x, evaluate=False), less(x, top)))
        record.step(
            "Ratio",
            equation(option.active_set.local),
            ratio,
            f"{problem.aversion} = -V''/V' solves the active set's equation.",
        )
        record.result(f"aversion.{option.active_set.label}", sp.Lambda(x, rho))
        primitive = _primitive(rho, x)
        label = Str(facts.structure.fresh_name(f"G_{len(intervals) + 1}" if len(found) > 1 else "G", "Q"))

        def decay(
            start: sp.Expr, end: sp.Expr, rho: sp.Expr = rho, primitive: sp.Expr | None = primitive, label: Str = label
        ) -> sp.Expr:
            if primitive is None:
                return sp.exp(-sp.Integral(rho.xreplace({x: y}), (y, start, end)))
            function = sp.Lambda(bound := sp.Dummy(x.name), primitive.xreplace({x: bound}))
            return sp.exp(Named(label, function, start) - Named(label, function, end))

        # -V' is known at the top of the interval or, for the outermost one, is taken as 1 at its bottom.
        anchor = low if top == sp.oo else top
        shape = value + slope * sp.Integral(decay(anchor, z), (z, x, top))
        intervals.insert(0, Interval(low, top, shape, option.policy, rho))
        value = shape.subs(x, low)
        slope = slope * (decay(anchor, low) if anchor != low else 1)
        top = low
    return intervals, slope


def normalised(record: Record, intervals: Sequence[Interval], slope: sp.Expr) -> list[Interval]:
    """Scaled to the boundary condition at zero, given -V'(0) before scaling."""
    problem = problem_of(record.facts)
    start = intervals[0].value.subs(problem.x, 0) if problem.boundary.is_probability else slope
    if start != 1:
        start = record.let("N", start)
        record.step(
            "Boundary condition", intervals[0].value, record.definition(start), f"The value is divided by {start}."
        )
    return [Interval(s.low, s.high, s.value / start, s.policy, s.aversion) for s in intervals]


class Ratio(Rule):
    name = "the ratio V'/V''"
    handles = {Feature.RUIN, Feature.INJECTIONS, Feature.CONTROLS, Feature.DIFFUSION, Feature.VARYING}

    def matches(self, record: Record, problem: Problem) -> bool:
        facts = record.facts
        if not is_explicit_diffusion(facts) or safety(facts).safe is not None:
            return False
        # A fixed policy with a linear drift and a constant variance needs no quadrature, and is left to a later rule.
        return bool(problem.bounds) or linear_coefficients(facts, active_sets(facts)[0]) is None

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        return normalised(record, *quadratures(record, sp.oo, sp.S.Zero, sp.S.One))
