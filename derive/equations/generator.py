"""The section of a derivation that shows the generator, as `derive.process.process` gives it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import sympy as sp

from derive.equations import building
from derive.equations.problem import equation_of, is_general
from derive.equations.system import Equation
from derive.language.expectation import Mean
from derive.laws import Composite
from derive.model.expect import law_formula, spelled_out, support
from derive.model.facts import Facts, remembered
from derive.model.structure import TIME
from derive.process.process import Process, dynamics_of, process_of
from derive.process.terms import JumpIntegral, Trial
from derive.record.regimes import in_regime, publish
from derive.record.steps import Record, Section, equation


def averaged(facts: Facts, expression: sp.Expr) -> sp.Expr:
    """The expectation over the random variables in the expression, written as integrals."""
    variables = [variable for variable in facts.structure.laws if expression.has(variable)]
    for variable in variables:
        if isinstance(law := facts.structure.laws[variable], Composite):
            parts = ((law_formula(facts, p), law_formula(facts, value)) for p, value in law.components())
            return sp.Add(*(p * averaged(facts, expression.xreplace({variable: value})) for p, value in parts))
    if any(facts.structure.laws[variable].sample for variable in variables):
        return Mean(expression)
    for i, variable in enumerate(variables):
        law = facts.structure.laws[variable]
        y = facts.structure.fresh("y" if len(variables) == 1 else f"y{i + 1}", "w")
        weighted = expression.xreplace({variable: y}) * law_formula(facts, law.density(y))
        expression = sp.Integral(weighted, (y, *support(facts, law)))
    return expression


def unknown_trial(facts: Facts, regime: Facts, one: Equation) -> Trial:
    """The unknown itself as the trial function of its equation, which shows that equation."""
    system = building.system_of(facts)
    unknowns = [other.unknown for other in system.equations]
    return system.trial(one, unknowns, lambda after: averaged(regime, spelled_out(regime, after)))


@remembered
def generator_section(facts: Facts) -> Section:
    record, system, generators = Record(facts, "The generator"), building.system_of(facts), []
    for number, regime in enumerate(facts.regimes()):
        first = next(system.equations[min(stake.weights)] for stake in system.stakes if stake.regime == number)
        trial = unknown_trial(facts, regime, first)
        if not is_general(facts):
            # In one state the generator is stated on a function of the surplus alone, with or without a horizon.
            trial = Trial(first.unknown.func(facts.structure.state), trial.mean)
        generators.append(spelled_out(regime, _by_ito(record, regime, trial)))
    publish(record, "generator", generators)
    return record.section


def _by_ito(record: Record, regime: Facts, trial: Trial) -> sp.Expr:
    structure, process = regime.structure, process_of(regime.structure)
    motions = [dynamics_of(structure).shown(structure.state)]
    motions += [state.dynamics.shown(state.symbol) for state in structure.further if state.dynamics is not None]
    if structure.constants:
        named = sp.Tuple(*(equation(*pair) for pair in structure.constants.items()))
        spelled = sp.Tuple(*(equation(name, spelled_out(regime, name)) for name in structure.constants))
        record.step(in_regime(regime, "Definitions"), named, spelled, "Expectations are taken under the given laws.")
    if products := _ito_table(process):
        note = "Between jumps. The product of two Brownian differentials is their correlation times dt."
        record.step(in_regime(regime, "Itô's table"), _joined(motions), _joined(products), note)
    jumps = tuple(part for jump in process.jumps for part in _by_outcome(regime, jump))
    unknown = trial.value
    return record.step(
        in_regime(regime, "Itô's formula"),
        _joined(motions),
        equation(sp.Function(f"A{unknown.func}")(*unknown.args), replace(process, jumps=jumps).generator(trial)),
        "The mean change per unit time: Brownian terms average to zero, and each jump to its rate.",
    ).rhs


def _joined(lines: list[sp.Eq]) -> sp.Basic:
    return lines[0] if len(lines) == 1 else sp.Tuple(*lines)


def _ito_table(process: Process) -> list[sp.Eq]:
    dt, *differentials = (sp.Symbol(f"d{name}", commutative=False) for name in (TIME, *process.states))
    pairs = combinations_with_replacement(range(len(process.states)), 2)
    covariances = ((i, k, process.covariance(i, k)) for i, k in pairs)
    return [equation(differentials[i] * differentials[k], c * dt) for i, k, c in covariances if c != 0]


def _by_outcome(facts: Facts, jump: JumpIntegral) -> Iterator[JumpIntegral]:
    """A jump of a finite-valued state is split by the regime that it leads to."""
    moved = jump.mapped(partial(spelled_out, facts))
    # A jump that cannot happen in this regime may lead out of the states' values.
    if facts.structure.regime and facts.vanishes(moved.rate):
        return
    if any(change.free_symbols for state, change in moved.moves if state in facts.structure.regime):
        yield from building.sources_of(facts, moved)
    else:
        yield jump


def shown_equation(facts: Facts) -> sp.Eq:
    """The system's equation, with its expectations written as integrals."""
    whole = equation_of(facts)
    return equation(whole.applied(Trial(whole.unknown, partial(averaged, facts))))
