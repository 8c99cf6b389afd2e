"""The HJB equation with its boundary conditions, the first- and second-order conditions, and each regime's equation."""

import sympy as sp

from derive.algebra.nodes import NamedMatrix
from derive.algebra.tidy import tidy
from derive.equations.generator import averaged, generator_section, unknown_function
from derive.equations.problem import Problem, control_problem
from derive.model.facts import Facts, remembered
from derive.model.structure import TIME
from derive.passes.active_sets import Regime, regimes
from derive.passes.elimination import hedged
from derive.passes.penalty import creeping_penalty, penalty_rate
from derive.process.surplus import Jump
from derive.record.steps import Extremum, Record, Section, Where, equation


def value_symbol(facts: Facts) -> sp.Expr:
    """V(x), or V(x, t) where there is a horizon."""
    problem = control_problem(facts)
    return unknown_function(facts)(problem.x, *[TIME] * (problem.horizon is not None))


def _other_terms(facts: Facts, jumps: tuple[Jump, ...]) -> sp.Expr:
    """The jumps, the discount and the passing of time."""
    problem, value = control_problem(facts), value_symbol(facts)
    after = [j.rate * (averaged(facts, value.subs(problem.x, problem.x - j.loss)) - value) for j in jumps]
    if problem.penalty is not None:
        after.append(penalty_rate(facts))
    return value.diff(TIME) + sp.Add(*after) - problem.discount * value


def in_derivatives(facts: Facts, expression: sp.Expr) -> sp.Expr:
    problem, value = control_problem(facts), value_symbol(facts)
    return expression.xreplace({problem.aversion: -value.diff(problem.x, 2) / value.diff(problem.x)})


def reduced_equation(facts: Facts, regime: Regime) -> sp.Eq:
    slope = value_symbol(facts).diff(control_problem(facts).x)
    local = sp.Add(*(-slope * in_derivatives(facts, term) for term in sp.Add.make_args(regime.local)))
    gains = (Jump(gain.rate, -gain.loss) for gain in control_problem(facts).process.gains)
    return equation(local + _other_terms(facts, (*regime.jumps, *gains)))


def boundary_conditions(facts: Facts) -> sp.Tuple:
    problem, value = control_problem(facts), value_symbol(facts)
    x, diffuses = problem.x, problem.process.variance != 0 or facts.holds(problem.process.drift < 0)
    if problem.kind == "utility":
        return sp.Tuple(equation(value.subs(TIME, problem.horizon), problem.utility))
    if problem.kind == "ruin":
        below, edge = equation(value, int(problem.penalty is None)), equation(value.subs(x, 0), creeping_penalty(facts))
    elif problem.kind == "dividends":
        below, edge = equation(value, 0), equation(value.subs(x, 0), 0)
    else:
        below, edge = equation(value, value.subs(x, 0) - x), equation(value.diff(x).subs(x, 0), -1)
    edge = Where(edge, sp.Symbol("variance") > 0) if problem.process.variance.has(*problem.bounds, x) else edge
    if problem.kind == "dividends":
        far = [equation(sp.Subs(value.diff(x), x, sp.oo if problem.barrier is None else problem.barrier), 1)]
    elif problem.horizon is not None:
        far = [equation(value.subs(x, sp.oo), 0), Where(equation(value.subs(TIME, problem.horizon), 0), x >= 0)]
    else:
        far = [equation(value.subs(x, sp.oo), 0)]
    return sp.Tuple(Where(below, x < 0), *[edge] * diffuses, *far)


MEANINGS = {
    "ruin": "the probability of ruin, discounted if there is a discount",
    "capital_injections": "the expected discounted capital that keeps the surplus from falling below zero",
    "utility": "the expected utility at the horizon. The surplus may pass below zero",
    "dividends": "the expected discounted dividends until ruin. The equation holds where none are paid",
    "penalty": "the expected discounted penalty at ruin. It is zero below zero, as the penalty has its own term",
}


@remembered
def hjb_section(facts: Facts) -> Section:
    problem, value = control_problem(facts), value_symbol(facts)
    record, x = Record(facts, "The HJB equation" if problem.bounds else "The equation for the value"), problem.x
    coefficients = hedged(facts).system or problem.process
    rest = _other_terms(facts, problem.process.signed_jumps)
    hjb = coefficients.diffusion * value.diff(x, 2) + coefficients.drift * value.diff(x) + rest
    best = Extremum(sp.Symbol("sup" if problem.maximises else "inf"), sp.Tuple(*problem.bounds), hjb)
    record.step(
        "Dynamic programming" if problem.bounds else "Martingale condition",
        generator_section(facts).steps[-1].output,
        equation(best if problem.bounds else hjb),
        f"{value.func} is {MEANINGS[problem.kind if problem.penalty is None else 'penalty']}."
        + " Only ruin before the horizon counts." * ("horizon" in problem.extras),
    )
    record.result("hjb", hjb)
    if problem.penalty is not None:
        omega = equation(sp.Function(facts.structure.fresh_name("omega", "Omega"))(x), penalty_rate(facts))
        note = "The penalty that jumps incur per unit time. If ruin is certain, the value need not vanish far out."
        record.result("penalty_rate", sp.Lambda(x, record.step("The penalty's term", problem.penalty, omega, note).rhs))
    note = (
        "The condition at zero holds where the surplus diffuses there, or drifts down."
        if problem.kind != "utility"
        else ""
    )
    record.result("boundary_conditions", record.step("Boundary conditions", hjb, boundary_conditions(facts), note))
    if problem.bounds:
        _first_order_conditions(record, problem, hjb)
        _regimes(record, problem, hjb)
    return record.section


def _first_order_conditions(record: Record, problem: Problem, hjb: sp.Expr) -> None:
    facts, x = record.facts, problem.x
    value, system = value_symbol(facts), hedged(facts).system
    process, rest = problem.process, _other_terms(facts, problem.process.signed_jumps)
    conditions = {}
    for u in problem.bounds:
        if system is not None and u in system.controls:
            diffusion, drift = system.gradients[u]
        else:
            diffusion, drift = tidy(process.diffusion.diff(u)), tidy(process.drift.diff(u))
        conditions[u] = diffusion * value.diff(x, 2) + drift * value.diff(x) + rest.diff(u)
        record.result(f"foc.{u}", conditions[u])
    if system is not None and system.tables:
        record.step("Matrices", hjb, sp.Tuple(*map(_written_out, system.tables)), "The coefficients of the controls.")
    note = "The derivative in " + ", then ".join(map(str, problem.bounds)) + "." if system is None else ""
    record.step("First-order conditions", hjb, sp.Tuple(*map(equation, conditions.values())), note)


def _written_out(table: NamedMatrix) -> sp.Eq:
    return equation(sp.Symbol(table.args[0].name), sp.ImmutableMatrix(table.rows))


def _regimes(record: Record, problem: Problem, hjb: sp.Expr) -> None:
    facts = record.facts
    if not (found := regimes(facts)):
        record.refuse("there are too many combinations of bounds to list the regimes.", "reduced")
    slope = value_symbol(facts).diff(problem.x)
    for regime in found:
        rules = {u: in_derivatives(facts, regime.policy[u]) for u in problem.bounds if u in regime.policy}
        free = {u: rule for u, rule in rules.items() if u not in regime.held}
        if free and not regime.held:
            stationary = sp.Tuple(*(equation(*pair) for pair in free.items()))
            record.step("Stationary point", hjb, stationary, "The conditions that are linear, solved jointly.")
            for u, rule in free.items():
                record.result(f"stationary.{u}", rule)
            # -V' g is minimised for a cost, where V' < 0, and maximised for a utility, where V' > 0.
            sign = sp.Lt if problem.maximises else sp.Gt
            curved = [
                sign(tidy(-slope * in_derivatives(facts, c)), 0, evaluate=False) for c in regime.reduction.curvatures
            ]
            note = "The pivots of the Hessian in the controls, in the order of elimination."
            record.result("second_order", record.step("Second-order condition", stationary, sp.Tuple(*curved), note))
        reduced = reduced_equation(facts, regime)
        open_controls = ", ".join(map(str, regime.implicit))
        record.step(
            "Regime: " + (", ".join(f"{u} = {end}" for u, end in regime.held.items()) or "no control on a bound"),
            hjb,
            sp.Tuple(*(equation(*pair) for pair in free.items() if regime.held), reduced),
            f"{open_controls} must solve its first-order condition, which is not linear." if open_controls else "",
        )
        record.result(f"reduced.{regime.label}", reduced)
