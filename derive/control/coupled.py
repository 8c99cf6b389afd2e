"""The sections on the generator and the HJB equation of any model: several states, regimes, time and running terms.

In each regime, with H the sum of the equation's terms, the controls solve dH/du = 0 or sit on a bound. Those that enter
quadratically solve one linear system. Its right side has the myopic part, in V_x, and a hedging part for each further
state v, in V_xv. None of this needs a closed form.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import sympy as sp

from derive.algebra.linear import linear_split
from derive.algebra.tidy import algebraically, tidy
from derive.criteria.boundary import Absorbing, Barrier, Condition, Reflecting, Terminal, Vanishing
from derive.criteria.criterion import player_of
from derive.equations import building
from derive.equations.generator import averaged
from derive.equations.system import Equation, Optimisation, System
from derive.model.expect import spelled_out
from derive.model.facts import Facts, remembered
from derive.model.states import regime_in_words
from derive.model.structure import TIME
from derive.process.process import Process, dynamics_of, process_of
from derive.process.terms import JumpIntegral, Trial
from derive.record.steps import Extremum, Record, Section, Where, equation

# More controls than these are left in their linear system, as its solution would fill pages.
MOST_SOLVED = 4


def publish(record: Record, name: str, parts: Sequence[sp.Basic]) -> None:
    """A result for each regime, under its label, and all of them together."""
    structure = record.facts.structure
    for regime, part in zip(structure.readings, parts, strict=False):
        record.result(f"{name}.{regime.label}", part)
    record.result(name, sp.Tuple(*parts) if structure.readings else parts[0])


def by_regime(facts: Facts, parts: Sequence[sp.Expr]) -> sp.Lambda:
    """A derived function of the surplus, the further states and the time, from its formula in each regime."""
    structure = facts.structure
    tests = [sp.And(*(sp.Eq(*pair) for pair in regime.regime.items())) for regime in structure.regimes]
    body = (
        parts[0]
        if len(set(parts)) == 1
        else sp.Piecewise(*zip(parts, [*tests[:-1], True], strict=True), evaluate=False)
    )
    return sp.Lambda((*structure.states, *([] if structure.objective.horizon is None else [TIME])), body)


def in_regime(facts: Facts, words: str) -> str:
    return f"{words}, {regime_in_words(facts.structure.regime)}" if facts.structure.regime else words


def _trial(facts: Facts, system: System, equation: Equation) -> Trial:
    unknowns = [other.unknown for other in system.equations]
    return system.trial(equation, unknowns, lambda after: averaged(facts, spelled_out(facts, after)))


@remembered
def generators_section(facts: Facts) -> Section:
    record, system, generators = Record(facts, "The generator"), building.system_of(facts), []
    for regime, model_equation in zip(facts.regimes(), system.equations, strict=True):
        structure, process = regime.structure, process_of(regime.structure)
        motions = [dynamics_of(structure).shown(structure.state)]
        motions += [state.dynamics.shown(state.symbol) for state in structure.further if state.dynamics is not None]
        if structure.constants:
            named = sp.Tuple(*(equation(*pair) for pair in structure.constants.items()))
            spelled = sp.Tuple(*(equation(name, spelled_out(regime, name)) for name in structure.constants))
            record.step(
                in_regime(regime, "Definitions"), named, spelled, "Expectations are taken under the given laws."
            )
        if products := _ito_table(process):
            note = "Between jumps. The product of two Brownian differentials is their correlation times dt."
            record.step(in_regime(regime, "Itô's table"), sp.Tuple(*motions), sp.Tuple(*products), note)
        # A jump that cannot happen in this regime may lead out of the states' values.
        jumps = tuple(jump for jump in process.jumps if not regime.vanishes(spelled_out(regime, jump.rate)))
        parts = (part for jump in jumps for part in _by_outcome(regime, jump))
        generator = replace(process, jumps=tuple(parts)).generator(_trial(regime, system, model_equation))
        unknown = model_equation.unknown
        shown = record.step(
            in_regime(regime, "Itô's formula"),
            sp.Tuple(*motions),
            equation(sp.Function(f"A{unknown.func}")(*unknown.args), generator),
            "The mean change per unit time: Brownian terms average to zero, and each jump to its rate.",
        )
        generators.append(spelled_out(regime, shown.rhs))
    publish(record, "generator", generators)
    return record.section


def _ito_table(process: Process) -> list[sp.Eq]:
    dt, *differentials = (sp.Symbol(f"d{name}", commutative=False) for name in (TIME, *process.states))
    pairs = combinations_with_replacement(range(len(process.states)), 2)
    covariances = ((i, k, process.covariance(i, k)) for i, k in pairs)
    return [equation(differentials[i] * differentials[k], c * dt) for i, k, c in covariances if c != 0]


def _by_outcome(facts: Facts, jump: JumpIntegral) -> Iterator[JumpIntegral]:
    """A jump of a finite-valued state is split by the regime that it leads to."""
    moved = jump.mapped(partial(spelled_out, facts))
    if any(change.free_symbols for state, change in moved.moves if state in facts.structure.regime):
        yield from building.sources_of(facts, moved)
    else:
        yield jump


@remembered
def coupled_hjb_section(facts: Facts) -> Section:
    system = building.system_of(facts)
    record = Record(facts, "The HJB equation" if system.optimisations else "The equation for the value")
    results: dict[str, list[sp.Basic]] = {}
    for regime, model_equation in zip(facts.regimes(), system.equations, strict=True):
        for name, part in _one_regime(record, regime, system, model_equation):
            results.setdefault(name, []).append(part)
    for name, parts in results.items():
        if len(parts) == len(system.equations):
            publish(record, name, parts)
    return record.section


def _one_regime(
    record: Record, facts: Facts, system: System, model_equation: Equation
) -> Iterator[tuple[str, sp.Basic]]:
    chosen, unknown = system.optimisation_of(model_equation), model_equation.unknown
    hjb = model_equation.applied(_trial(facts, system, model_equation))
    best = hjb
    if chosen is not None:
        best = Extremum(sp.Symbol("sup" if chosen.maximises else "inf"), sp.Tuple(*chosen.bounds), hjb)
    record.step(
        in_regime(facts, "Martingale condition" if chosen is None else "Dynamic programming"),
        sp.Function(f"A{unknown.func}")(*unknown.args),
        equation(best),
        f"{unknown.func} is {player_of(facts).criterion.meaning.partition('. It is zero')[0]}.",
    )
    yield "hjb", hjb
    conditions = sp.Tuple(*(_stated(facts, unknown, condition) for condition in model_equation.boundary.conditions))
    if conditions:
        record.step(in_regime(facts, "Boundary conditions"), hjb, conditions)
    yield "boundary_conditions", conditions
    if chosen is not None:
        yield from _optimality(record, facts, hjb, chosen)


def _stated(facts: Facts, unknown: sp.Expr, condition: Condition) -> sp.Basic:
    x = facts.structure.state
    match condition:
        case Terminal(horizon, payoff):
            return equation(unknown.subs(TIME, horizon), payoff)
        case Absorbing(_, payoff):
            return Where(equation(unknown, payoff), facts.structure.objective.ruined)
        case Reflecting():
            return Where(equation(unknown, unknown.subs(x, 0) - x), x < 0)
        case Vanishing():
            return equation(unknown.subs(x, sp.oo), 0)
        case Barrier(_, level):
            return equation(sp.Subs(unknown.diff(x), x, sp.oo if level is None else level), 1)


def _optimality(record: Record, facts: Facts, hjb: sp.Expr, chosen: Optimisation) -> Iterator[tuple[str, sp.Basic]]:
    slopes = {control: _by_derivative(hjb.diff(control)) for control in chosen.bounds}
    shown = record.step(
        in_regime(facts, "First-order conditions"),
        hjb,
        sp.Tuple(*map(equation, slopes.values())),
        f"The derivative in {', then '.join(map(str, slopes))}. A control whose solution breaks a bound sits on it.",
    )
    for control, condition in zip(slopes, shown, strict=True):
        yield f"foc.{control}", condition.lhs
    if len(slopes) > MOST_SOLVED:
        return
    hessian = sp.Matrix([[_by_derivative(slope.diff(control)) for control in slopes] for slope in slopes.values()])
    active = [i for i in range(len(slopes)) if any(hessian.row(i))]
    if rules := _stationary(slopes, hessian):
        note = "The linear conditions, solved jointly. Terms in a mixed derivative hedge against a further state."
        record.step(in_regime(facts, "Stationary point"), shown, sp.Tuple(*(equation(*r) for r in rules.items())), note)
        yield from ((f"stationary.{control}", rule) for control, rule in rules.items())
    # The leading minors alternate in sign at a maximum, and are all positive at a minimum.
    minors = [tidy(hessian.extract(active[:n], active[:n]).det(method="berkowitz")) for n in range(1, len(active) + 1)]
    tests = [(sp.Lt if chosen.maximises and n % 2 else sp.Gt)(m, 0, evaluate=False) for n, m in enumerate(minors, 1)]
    if tests:
        note = "The leading minors of the Hessian in the controls."
        record.step(in_regime(facts, "Second-order condition"), shown, sp.Tuple(*tests), note)
    yield "second_order", sp.Tuple(*tests)


def _stationary(slopes: Mapping[sp.Symbol, sp.Expr], hessian: sp.Matrix) -> dict[sp.Symbol, sp.Expr]:
    """For the controls whose conditions are linear in all the controls."""
    controls = list(slopes)
    places = [i for i in range(len(controls)) if hessian[i, i] != 0 and not hessian.row(i).has(*controls)]
    linear = [controls[i] for i in places]
    block = hessian.extract(places, places)
    if not places or (determinant := tidy(block.det(method="berkowitz"))) == 0:
        return {}
    rest = sp.Matrix([-slopes[control].xreplace(dict.fromkeys(linear, 0)) for control in linear])
    tops = block.adjugate(method="berkowitz") * rest
    return {control: _over(top, determinant) for control, top in zip(linear, tops, strict=True)}


def _by_derivative(expression: sp.Expr) -> sp.Expr:
    """Collected by the derivatives of the value."""
    derivatives = list(sp.ordered(expression.atoms(sp.Derivative)))
    if expression.has(sp.Integral, sp.Subs) or (parts := linear_split(*_hidden(expression, derivatives))) is None:
        return expression
    names = dict(zip(_hidden(expression, derivatives)[1], derivatives, strict=True))
    return sp.Add(*(tidy(coefficient) * names.get(key, 1) for key, coefficient in parts.items()))


def _hidden(expression: sp.Expr, derivatives: list[sp.Expr]) -> tuple[sp.Expr, list[sp.Symbol]]:
    names = [sp.Symbol(f"_d{i}") for i in range(len(derivatives))]
    return expression.xreplace(dict(zip(derivatives, names, strict=True))), names


def _over(top: sp.Expr, bottom: sp.Expr) -> sp.Expr:
    """The quotient, with one term for each ratio of derivatives: the myopic demand, and each hedging demand."""
    groups: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(algebraically(sp.expand, top)):
        coefficient, derivatives = term.as_independent(sp.Derivative, as_Add=False)
        groups[derivatives] = groups.get(derivatives, 0) + coefficient
    return sp.Add(*(tidy(tidy(coefficient) * derivatives / bottom) for derivatives, coefficient in groups.items()))
