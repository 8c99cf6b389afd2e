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
from derive.model.structure import TIME
from derive.process.process import process_of
from derive.process.surplus import Jump, never_falls
from derive.process.terms import Coupling, Derivative, JumpIntegral, Term


def unknown_function(facts: Facts) -> sp.FunctionClass:
    return sp.Function(facts.structure.fresh_name("V", "U"))


@remembered
def system_of(facts: Facts) -> System:
    process, player = process_of(facts.structure), player_of(facts)
    criterion = player.criterion
    _require_ruin_at_zero(facts)
    with located("dynamics"):
        terms = [part for term in process.terms for part in _at_values(facts, term)]
    if criterion.discount != 0:
        terms.append(Coupling(-criterion.discount))
    variables = process.states
    if criterion.boundary.terminal is not None:
        terms.append(Derivative(sp.S.One, (TIME,)))
        variables += (TIME,)
    unknown = unknown_function(facts)(*variables)
    optimisations = (Optimisation(unknown, player.controls, player.maximises),) if player.controls else ()
    return System(process.states, (Equation(unknown, tuple(terms), criterion.boundary),), optimisations)


def _require_ruin_at_zero(facts: Facts) -> None:
    ruined, x = facts.structure.objective.ruined, facts.structure.state
    if not (isinstance(ruined, sp.Rel) and ruined.canonical in (x < 0, x <= 0)):
        raise UnsupportedError(
            f"objective.ruined: in continuous time ruin is {x} < 0, not {unparse(ruined)}. "
            "For another level, let the state be the surplus above that level."
        )


def _at_values(facts: Facts, written: Term) -> Iterator[Term]:
    """The term in the model's parameters, on the branches that their values pick; nothing if they switch it off."""

    def in_parameters(expression: sp.Expr) -> sp.Expr:
        if expression.has(TIME):
            raise UnsupportedError("coefficients that depend on the time t are not supported.")
        if any(isinstance(law, MarkovChain) and expression.has(y) for y, law in facts.structure.laws.items()):
            if isinstance(written, JumpIntegral):
                raise UnsupportedError("a MarkovChain moves in steps; use it with `step`.")
        return settled(facts, spelled_out(facts, expression))

    term = written.mapped(in_parameters)
    if isinstance(term, JumpIntegral):
        yield from _sources(facts, term)
    elif not (isinstance(term, Derivative) and len(term.variables) == 2 and facts.vanishes(2 * term.coefficient)):
        yield term


def _sources(facts: Facts, jump: JumpIntegral) -> Iterator[JumpIntegral]:
    """Each value of a discrete claim, and each part of a mixture, is a source of jumps of its own."""
    states = [state for state, _ in jump.moves]
    for share, sizes in unfolded(facts, sp.Tuple(*(change for _, change in jump.moves))):
        changes = [settled(facts, size) for size in sizes]
        if not all(never_falls(facts, Jump(share * jump.rate, -change)) for change in changes):
            yield replace(jump, rate=share * jump.rate, moves=tuple(zip(states, changes, strict=True)))


def survival_function(facts: Facts) -> sp.FunctionClass:
    return sp.Function(facts.structure.fresh_name("phi", "Phi"))


def ruin_function(facts: Facts) -> sp.FunctionClass:
    return sp.Function(facts.structure.fresh_name("psi", "Psi"))
