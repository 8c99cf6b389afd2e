"""The Volterra equation of the second kind: phi(x) + integral from 0 to x of K(x, s) phi(s) ds = alpha(x).

It is derived for arbitrary coefficient functions; the model's coefficients go in next, and its law last.
"""

from dataclasses import replace

import sympy as sp

from derive.algebra.exact import finite_at
from derive.algebra.tidy import algebraically, tidy
from derive.equations.method import Feature
from derive.equations.problem import problem_of, surplus_of
from derive.fixed.equation import Origin, origin, truncated_generator
from derive.laws import Any
from derive.model.expect import spelled_out
from derive.model.facts import Facts, remembered
from derive.model.limits import End
from derive.model.pieces import settled, switches
from derive.passes.by_parts import CHARGED, LinearEquation, Notation, integrated, survival_equation
from derive.passes.penalty import creeping_penalty, penalty_rate
from derive.process.process import dynamics_of
from derive.process.surplus import Jump, Surplus, constant_in_state, loss_of
from derive.record.steps import Record, Section, equation

NAMES = ("kernel", "forcing")


@remembered
def volterra_section(facts: Facts) -> Section:
    process, names = surplus_of(facts), Notation.of(facts)
    record = Record(facts, "The Volterra equation")
    if reason := _not_volterra(facts):
        return record.refuse(reason, *NAMES)
    jumps = [Jump(*(constant_in_state(facts, part) for part in (jump.rate, jump.loss))) for jump in process.jumps]
    if any(jump.rate is None or jump.loss is None for jump in jumps):
        return record.refuse("the jumps depend on the state, so the kernel is not a closed expression.", *NAMES)
    process = replace(process, jumps=tuple(jumps))
    if reason := _roughness(facts, process):
        return record.refuse(reason, *NAMES)

    facts.truth(process.variance > 0)  # recorded, as it sets the equation's order
    current, problem = general_equation(record, names, process), problem_of(facts)
    charged = bool(problem.features & CHARGED)
    source = _integrated_penalty(facts, names, current.order) if charged else sp.S.Zero
    if problem.discount != 0:
        discounted = replace(current, local={**current.local, 0: current.local.get(0, 0) - problem.discount})
        record.step("Discounting", current.shown(), discounted.shown())
        current = discounted
    while current.order > 0:
        lowered = integrated(current)
        note = f"Integrate from 0 to {names.x}, by parts in each derivative, and exchange the double integral."
        record.step("Integration by parts", current.shown(), lowered.shown(), note)
        current = lowered
    if source != 0:
        whole = replace(current, known=current.known + source)
        note = "What the jumps that ruin are charged, integrated as often as the rest."
        record.step("The penalty", current.shown(), whole.shown(), note)
        current = whole
    leading = current.local[0]
    general = _stated(names, -current.known / leading, current.kernel / leading)
    note = f"The equation is {names.phi}({names.x}) + the integral of K {names.phi} = alpha."
    record.step("Second kind", current.shown(), general, note)

    unspecified = record.step(
        "The model's coefficients, for any law",
        general,
        _inserted(facts, names, general, _as_written(facts, process), any_law=True),
        "Fbar is a claim's tail, and H the integral of that tail from zero.",
    )
    kernel, forcing = given = _inserted(facts, names, general, process, any_law=False)
    if given != unspecified:
        record.step("The model's law", unspecified, given)
    record.result("kernel", sp.Lambda((names.x, names.s), kernel.rhs))
    if process.variance != 0 and origin(facts) is Origin.ABSORBING:
        start = creeping_penalty(facts) if charged else 0
        absorbed = equation(forcing.lhs, tidy(forcing.rhs.subs(names.initial[0], start)))
        forcing = record.step("Boundary condition", forcing, absorbed, f"{names.phi}(0) = {start}.")
    record.result("forcing", sp.Lambda(names.x, forcing.rhs))
    return record.section


def _not_volterra(facts: Facts) -> str | None:
    asked = problem_of(facts).features
    if Feature.UPWARD in asked:
        return "the equation is not of Volterra type: an upward jump makes the value depend on larger surpluses."
    if Feature.HORIZON in asked:
        return "with a horizon the equation is one in time and the surplus together."
    return None


def _integrated_penalty(facts: Facts, names: Notation, times: int) -> sp.Expr:
    x, s = names.x, names.s
    if (rate := penalty_rate(facts)) == 0:
        return rate
    return sp.Integral((x - s) ** (times - 1) * rate.xreplace({x: s}), (s, 0, x))


def general_equation(record: Record, names: Notation, process: Surplus) -> LinearEquation:
    general = survival_equation(names, diffuses=process.variance != 0, jumps=bool(process.jumps))
    record.step(
        "General form",
        equation(truncated_generator(record.facts, process, names.phi)),
        general.shown(),
        f"{names.a} is half the variance and {names.b} the drift. {names.T}(z) is the rate of jumps larger than z, "
        f"{names.nu} = -{names.T}', and {names.J} is the integral of {names.T} from zero. "
        f"{names.s} is the surplus after a jump.",
    )
    return general


def _stated(names: Notation, forcing: sp.Expr, kernel: sp.Expr) -> sp.Tuple:
    return sp.Tuple(
        equation(sp.Function("K")(names.x, names.s), kernel), equation(sp.Function("alpha")(names.x), forcing)
    )


def _as_written(facts: Facts, process: Surplus) -> Surplus:
    """The process with the drift in the model's own named constants."""
    drift = dynamics_of(facts.structure).drift
    is_whole = not switches(drift, process.state) and spelled_out(facts, drift) == process.drift
    return replace(process, drift=drift) if is_whole else process


def _inserted(facts: Facts, names: Notation, general: sp.Tuple, process: Surplus, any_law: bool) -> sp.Tuple:
    x, z = names.x, sp.Dummy("z")
    losses = [(jump.rate, loss_of(facts, jump)) for jump in process.jumps]
    if any_law:
        losses = [(rate, replace(loss, law=loss.law and Any(loss.law.variable, {}))) for rate, loss in losses]
    tail = sp.Add(*(rate * loss.tail(facts, z) for rate, loss in losses))
    integrated_tail = sp.Add(*(rate * loss.integrated_tail(facts, z) for rate, loss in losses))
    functions = {
        names.a: sp.Lambda(x, _piecewise(process.diffusion)),
        names.b: sp.Lambda(x, _piecewise(process.drift)),
        names.T: sp.Lambda(z, tail),
        names.J: sp.Lambda(z, integrated_tail),
    }

    a, b = (End(facts, sp.S.Zero).branch(coefficient) for coefficient in (process.diffusion, process.drift))
    at_zero = {
        term.subs(x, 0): meaning.subs(x, 0)
        for term, meaning in ((names.a(x), a), (names.a(x).diff(x), a.diff(x)), (names.b(x), b))
    }

    def insert(formula: sp.Expr) -> sp.Expr:
        formula = formula.xreplace(at_zero)
        for function, meaning in functions.items():
            formula = formula.replace(function, meaning)
        return formula.replace(lambda part: isinstance(part, sp.Derivative), lambda part: part.doit(deep=False))

    def ratio(formula: sp.Expr) -> sp.Expr:
        top, bottom = (insert(side) for side in sp.fraction(formula))
        half, bottom = bottom.as_content_primitive()
        forms = [top, sp.collect(algebraically(sp.expand, top), [x, names.s], tidy)]
        return min(forms, key=sp.count_ops) / bottom / half

    kernel, forcing = (ratio(statement.rhs) for statement in general)
    return _stated(names, forcing, kernel)


def _piecewise(coefficient: sp.Expr) -> sp.Expr:
    """Branch by branch, a derivative has no step functions in it."""
    return coefficient.replace(lambda part: isinstance(part, sp.Min | sp.Max), lambda part: part.rewrite(sp.Piecewise))


def _roughness(facts: Facts, process: Surplus) -> str | None:
    """Why the integrations by parts are not valid, if they are not."""
    x, zero = process.state, End(facts, sp.S.Zero)
    if facts.vanishes(process.drift) and process.variance == 0:
        return "with neither drift nor diffusion the equation is not of the second kind."
    diffusion = _piecewise(process.diffusion)
    needed = {"drift": _piecewise(process.drift), "variance": diffusion, "variance's slope": diffusion.diff(x)}
    for name, function in needed.items():
        if function.has(x) and finite_at(zero.branch(function), x, sp.S.Zero) is None:
            return f"the {name} is unbounded at zero, so the equation cannot be integrated from there."
        for switch in switches(function, x):
            if not _continuous(facts, settled(facts, spelled_out(facts, function)), switch):
                return f"the {name} may jump where {switch} = 0, so the kernel would hold a point mass."
    return None


def _continuous(facts: Facts, function: sp.Expr, switch: sp.Expr) -> bool:
    x = facts.structure.state
    known, switch = facts.pin(function), facts.pin(switch)
    if not switch.is_rational_function(x) or switch.free_symbols - {x}:
        return False
    numerator = sp.Poly(sp.numer(sp.together(switch)).evalf(60), x)
    nudge = sp.Float("1e-40", 60)
    for root in (root for root in numerator.nroots(n=60, maxsteps=200) if root.is_real and root > 0):
        left, right, apart = (known.xreplace({x: root * f}).evalf(30) for f in (1 - nudge, 1 + nudge, 2))
        if not (abs(left - right) <= (abs(left) + abs(right) + abs(apart)) * 1e-18):
            return False
    return True
