"""From a model to its system, by dynamic programming:

    optimum over the controls of (V_t + A V - discount V) = 0,

with A the process's generator, under the criterion's boundary conditions. Everything else in `derive` and `numeric`
reads this system.
"""

from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from derive.criteria.criterion import player_of
from derive.equations.system import Equation, Optimisation, System
from derive.errors import UnsupportedError, located
from derive.language.unparse import unparse
from derive.laws.discrete import MarkovChain
from derive.model.expect import spelled_out, unfolded
from derive.model.facts import Facts, remembered
from derive.model.pieces import settled
from derive.model.states import regime_in_words
from derive.model.structure import TIME, Structure
from derive.process.process import dynamics_of, process_of
from derive.process.surplus import Jump, never_falls
from derive.process.terms import Coupling, Derivative, JumpIntegral, Source, Term


def unknown_function(facts: Facts) -> sp.FunctionClass:
    return sp.Function(facts.structure.fresh_name("V", "U"))


@remembered
def system_of(facts: Facts) -> System:
    """One equation for each regime."""
    equations, optimisations = [], []
    for regime in facts.regimes():
        with located(regime_in_words(regime.structure.regime)):
            equations.append(_equation(regime))
        if (player := player_of(regime)).controls:
            optimisations.append(Optimisation(equations[-1].unknown, player.controls, player.maximises))
    system = System(facts.structure.continuous, tuple(equations), tuple(optimisations))
    for equation in equations:
        for jump in (term for term in equation.terms if isinstance(term, JumpIntegral)):
            system.regime_after(equation, {state: state + change for state, change in jump.moves})
    return system


def _equation(facts: Facts) -> Equation:
    structure, criterion = facts.structure, player_of(facts).criterion
    process = process_of(structure)
    if not structure.further:
        _require_ruin_at_zero(facts)
    with located("dynamics"):
        terms = [part for term in process.terms for part in _at_values(facts, term)]
    if criterion.discount != 0:
        terms.append(Coupling(-criterion.discount))
    if criterion.running is not None:
        terms.append(Source(settled(facts, criterion.running)))
    variables = process.states
    if criterion.boundary.terminal is not None:
        terms.append(Derivative(sp.S.One, (TIME,)))
        variables += (TIME,)
    elif depends_on_time(structure):
        raise UnsupportedError("objective.horizon: a model that depends on the time t needs a horizon.")
    name = unknown_function(facts).name + (f"_{structure.label}" if structure.regime else "")
    return Equation(sp.Function(name)(*variables), tuple(terms), criterion.boundary, structure.regime)


def depends_on_time(structure: Structure) -> bool:
    objective = structure.objective
    parts = [dynamics_of(structure).written, objective.discount, objective.running, objective.at_ruin]
    parts += [state.dynamics.written for state in structure.further if state.dynamics is not None]
    parts += [rate for state in structure.further for row in state.generator for rate in row]
    parts += [bound for bounds in structure.controls.values() for bound in bounds]
    parts += [part for law in (*structure.laws.values(), *structure.counters.values()) for part in law.expressions()]
    return any(part is not None and part.has(TIME) for part in parts)


def is_ruin_at_zero(facts: Facts) -> bool:
    conditions, x = (regime.objective.ruined for regime in facts.structure.regimes), facts.structure.state
    return all(isinstance(ruined, sp.Rel) and ruined.canonical in (x < 0, x <= 0) for ruined in conditions)


def _require_ruin_at_zero(facts: Facts) -> None:
    ruined, x = facts.structure.objective.ruined, facts.structure.state
    if not is_ruin_at_zero(facts):
        raise UnsupportedError(
            f"objective.ruined: in continuous time ruin is {x} < 0, not {unparse(ruined)}. "
            "For another level, let the state be the surplus above that level."
        )


def _at_values(facts: Facts, written: Term) -> Iterator[Term]:
    """The term in the model's parameters, on the branches that their values pick; nothing if they switch it off."""

    def in_parameters(expression: sp.Expr) -> sp.Expr:
        if any(isinstance(law, MarkovChain) and expression.has(y) for y, law in facts.structure.laws.items()):
            if isinstance(written, JumpIntegral):
                raise UnsupportedError("a MarkovChain moves in steps; use it with `step`.")
        return settled(facts, spelled_out(facts, expression))

    term = written.mapped(in_parameters)
    if isinstance(term, JumpIntegral):
        yield from sources_of(facts, term)
    elif not (isinstance(term, Derivative) and len(term.variables) == 2 and facts.vanishes(2 * term.coefficient)):
        yield term


def sources_of(facts: Facts, jump: JumpIntegral) -> Iterator[JumpIntegral]:
    """Each value of a discrete claim, and each part of a mixture, is a source of jumps of its own."""
    states = [state for state, _ in jump.moves]
    for share, sizes in unfolded(facts, sp.Tuple(*(change for _, change in jump.moves))):
        changes = [settled(facts, size) for size in sizes]
        moves = [
            (state, change)
            for state, change in zip(states, changes, strict=True)
            if not never_falls(facts, Jump(share * jump.rate, -change))
        ]
        if moves:
            yield replace(jump, rate=share * jump.rate, moves=tuple(moves))


def survival_function(facts: Facts) -> sp.FunctionClass:
    return sp.Function(facts.structure.fresh_name("phi", "Phi"))


def ruin_function(facts: Facts) -> sp.FunctionClass:
    return sp.Function(facts.structure.fresh_name("psi", "Psi"))
