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
from derive.closed.form import NoClosedFormError, Rule, Stretch
from derive.closed.walk import bound_gaps, solutions, walk
from derive.control.safe import safety
from derive.equations.problem import Problem, control_problem
from derive.model.facts import Facts
from derive.model.roots import coefficients_in, upward_root
from derive.passes.active_sets import Regime, admissible, holds_at, less, regimes
from derive.record.steps import Record, Where, equation

FAR, NEAR = sp.Integer(10) ** 40, sp.Integer(10) ** -40


@dataclass(frozen=True)
class Option:
    regime: Regime
    aversion: sp.Expr
    policy: dict[sp.Symbol, sp.Expr]


def is_explicit_diffusion(facts: Facts) -> bool:
    problem, found = control_problem(facts), regimes(facts)
    plain = problem.kind != "utility" and not problem.process.jumps
    return plain and bool(found) and not any(regime.implicit for regime in found)


def abridged(record: Record, regime: Regime) -> Regime:
    """With the long constants of its equation A R - (B + ...) - M/(2R) named. A name would hide a free control."""
    if regime.implicit:
        return regime
    problem = control_problem(record.facts)
    x, rate, total = problem.x, problem.aversion, sp.S.Zero
    for term in sp.Add.make_args(sp.collect(regime.local, rate, evaluate=True)):
        coefficient, power = term.as_coeff_exponent(rate)
        if power in (1, -1) and not coefficient.has(x, rate):
            term = (
                record.short("A", coefficient) * rate
                if power == 1
                else -record.short("M", -2 * coefficient) / (2 * rate)
            )
        total += term
    constant, varying = total.as_independent(x, rate, as_Add=True)
    return replace(regime, reduction=replace(regime.reduction, local=varying - record.short("B", -constant)))


def _options(facts: Facts, found: Sequence[Regime]) -> list[Option]:
    rate, options = control_problem(facts).aversion, []
    for regime in found:
        cleared = (
            regime.local
            if regime.local.is_polynomial(rate)
            else sp.Add(*(rate * t for t in sp.Add.make_args(regime.local)))
        )
        root = upward_root(cleared, rate)
        for aversion in [root] if root is not None else solutions(facts, regime.local, rate):
            options.append(
                Option(regime, aversion, {u: rule.xreplace({rate: aversion}) for u, rule in regime.policy.items()})
            )
    return options


def _best_at(facts: Facts, options: list[Option], point: sp.Expr) -> Option | None:
    problem, best = control_problem(facts), None
    bounded = not sp.Tuple(*problem.bounds.values()).has(sp.oo, -sp.oo)
    for option in options:
        here = {problem.x: point, problem.aversion: option.aversion}
        # An unbounded control can push the ratio toward zero, so a negative one is then not the largest.
        tests = less(0, option.regime.local.diff(problem.aversion)), less(-sp.oo if bounded else 0, option.aversion)
        if holds_at(facts, here, *tests) and admissible(facts, option.regime, option.policy, here):
            if best is None or holds_at(facts, here, less(best.aversion, option.aversion)):
                best = option
    return best


def _levels(facts: Facts) -> list[sp.Expr]:
    problem = control_problem(facts)
    return [
        level
        for regime in regimes(facts)
        for _, _, gap in bound_gaps(facts, regime, dict(regime.policy))
        for aversion in solutions(facts, gap, problem.aversion)
        if aversion != 0
        for level in solutions(facts, regime.local.xreplace({problem.aversion: aversion}), problem.x)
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


def quadratures(record: Record, top: sp.Expr, value: sp.Expr, slope: sp.Expr) -> tuple[list[Stretch], sp.Expr]:
    """Go down from `top`, where V and -V' are given, to zero. Returns the stretches, and -V'(0)."""
    facts = record.facts
    problem, options = control_problem(facts), _options(facts, regimes(facts))
    x, z, y = problem.x, facts.structure.fresh("z", "zeta"), facts.structure.fresh("y", "w", "xi")
    found = walk(facts, sp.S.Zero, top, _levels(facts), lambda point: _best_at(facts, options, point))
    if not holds_at(facts, {x: NEAR}, less((x * found[0][2].aversion) ** 2, sp.Rational(1, 10**12))):
        raise NoClosedFormError("the surplus does not diffuse at zero, so the boundary condition there differs.")
    if top == sp.oo and not holds_at(facts, {x: FAR}, less(1 + sp.Rational(1, 10**9), x * found[-1][2].aversion)):
        raise NoClosedFormError("the integrals diverge: under no policy does the surplus escape to infinity.")
    stretches: list[Stretch] = []
    for start, _, option in reversed(found):
        low = start if start == 0 else record.let(f"{x}_s", start)
        if low != 0:
            record.step("Switch level", sp.Tuple(), record.definition(low), "Here a control meets its bound.")
            if "switch_level" not in record.section.results:
                record.result("switch_level", low)
        siblings = [other for other in options if other.regime is option.regime]
        option = _options(facts, [abridged(record, option.regime)])[siblings.index(option)]
        rho = option.aversion
        ratio = Where(equation(problem.aversion, rho), sp.And(sp.Le(low, x, evaluate=False), less(x, top)))
        record.step(
            "Ratio", equation(option.regime.local), ratio, f"{problem.aversion} = -V''/V' solves the regime's equation."
        )
        record.result(f"aversion.{option.regime.label}", sp.Lambda(x, rho))
        primitive = _primitive(rho, x)
        label = Str(facts.structure.fresh_name(f"G_{len(stretches) + 1}" if len(found) > 1 else "G", "Q"))

        def decay(
            start: sp.Expr, end: sp.Expr, rho: sp.Expr = rho, primitive: sp.Expr | None = primitive, label: Str = label
        ) -> sp.Expr:
            if primitive is None:
                return sp.exp(-sp.Integral(rho.xreplace({x: y}), (y, start, end)))
            function = sp.Lambda(bound := sp.Dummy(x.name), primitive.xreplace({x: bound}))
            return sp.exp(Named(label, function, start) - Named(label, function, end))

        # -V' is known at the top of the stretch or, for the outermost one, is taken as 1 at its bottom.
        anchor = low if top == sp.oo else top
        shape = value + slope * sp.Integral(decay(anchor, z), (z, x, top))
        stretches.insert(0, Stretch(low, top, shape, option.policy, rho))
        value, slope, top = shape.subs(x, low), slope * (decay(anchor, low) if anchor != low else 1), low
    return stretches, slope


def normalised(record: Record, stretches: Sequence[Stretch], slope: sp.Expr) -> list[Stretch]:
    """Scaled to the boundary condition at zero, given -V'(0) before scaling."""
    problem = control_problem(record.facts)
    start = stretches[0].value.subs(problem.x, 0) if problem.kind == "ruin" else slope
    if start != 1:
        start = record.let("N", start)
        record.step(
            "Boundary condition", stretches[0].value, record.definition(start), f"The value is divided by {start}."
        )
    return [Stretch(s.low, s.high, s.value / start, s.policy, s.aversion) for s in stretches]


class Ratio(Rule):
    name = "the ratio V'/V''"

    def matches(self, record: Record, problem: Problem) -> bool:
        return problem.discount == 0 and is_explicit_diffusion(record.facts) and safety(record.facts).safe is None

    def apply(self, record: Record, problem: Problem) -> Sequence[Stretch]:
        return normalised(record, *quadratures(record, sp.oo, sp.S.Zero, sp.S.One))
