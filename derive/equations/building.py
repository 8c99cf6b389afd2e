"""From a model to its system, by dynamic programming:

    optimum over the controls of (V_t + A V - discount V) = 0,

with A the process's generator, under the criterion's boundary conditions. Everything else in `derive` and `numeric`
reads this system.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import sympy as sp

from derive.criteria.boundary import Boundary
from derive.criteria.conditions import Reflecting, Terminal
from derive.criteria.criterion import Player, players_of
from derive.equations.embedding import embedded, is_committed
from derive.equations.system import Equation, Optimisation, Stake, System
from derive.errors import UnsupportedError, located
from derive.language.unparse import unparse
from derive.laws.discrete import MarkovChain
from derive.model.expect import spelled_out, unfolded
from derive.model.facts import Facts, remembered
from derive.model.pieces import settled
from derive.model.states import regime_in_words
from derive.model.structure import TIME, Structure, derived_name
from derive.process.process import dynamics_of, process_of
from derive.process.surplus import Jump, never_falls
from derive.process.terms import Coupling, Derivative, JumpIntegral, Source, Spread, Term


def unknown_function(facts: Facts) -> sp.FunctionClass:
    return sp.Function(facts.structure.fresh_name("V", "U"))


@remembered
def system_of(facts: Facts) -> System:
    """For each regime and each player, an equation for the value or for each of its parts."""
    if is_committed(facts):
        players_of(facts.regimes()[0])  # refuses the keys that do not belong
        return system_of(embedded(facts))
    equations: list[Equation] = []
    stakes, optimisations = [], []
    for number, regime in enumerate(facts.regimes()):
        for player in players_of(regime):
            with located(regime_in_words(regime.structure.regime)):
                parts = _equations(regime, player)
            stakes.append(stake := Stake(player.name, number, dict(enumerate((w for w, _ in parts), len(equations)))))
            equations += [equation for _, equation in parts]
            optimisations.append(Optimisation(stake, player.adversary, not player.maximises, is_adversary=True))
            optimisations.append(Optimisation(stake, player.controls, player.maximises, leads=player.leads))
    chosen = sorted((one for one in optimisations if one.bounds), key=lambda one: (not one.is_adversary, one.leads))
    system = System(facts.structure.continuous, tuple(equations), tuple(chosen), tuple(stakes))
    for equation in equations:
        for jump in (term for term in equation.terms if isinstance(term, JumpIntegral)):
            system.regime_after(equation, {state: state + change for state, change in jump.moves})
    return system


def _equations(facts: Facts, player: Player) -> list[tuple[sp.Expr, Equation]]:
    """Each with its unknown's weight in the player's value."""
    structure, criterion = facts.structure, player.criterion
    process = process_of(structure)
    if not structure.further:
        _require_ruin_at_zero(facts)
    with located("dynamics"):
        generator = tuple(part for term in process.terms for part in _at_values(facts, term))
    discount = [Coupling(-criterion.discount)] if criterion.discount != 0 else []
    running = [] if criterion.running is None else [Source(settled(facts, criterion.running))]
    terminal = criterion.boundary.terminal
    if terminal is None and depends_on_time(structure):
        raise UnsupportedError("objective.horizon: a model that depends on the time t needs a horizon.")
    ageing = [] if terminal is None else [Derivative(sp.S.One, (TIME,))]
    variables = process.states if terminal is None else (*process.states, TIME)

    def equation(quantity: str, letter: str, terms: Sequence[Term], boundary: Boundary) -> Equation:
        unknown = sp.Function("_".join(filter(None, (letter, player.name, structure.label))))(*variables)
        name = derived_name(quantity, player.name)
        return Equation(unknown, (*generator, *terms, *ageing), boundary, structure.regime, name)

    if criterion.aversion is None or terminal is None:
        return [(sp.S.One, equation("value", unknown_function(facts).name, [*discount, *running], criterion.boundary))]
    # The variance of the payoff grows as its conditional mean moves.
    nothing = Boundary((Terminal(terminal.horizon, sp.S.Zero), *criterion.boundary.all_of(Reflecting)))
    spread = Spread(generator, derived_name("mean", player.name))
    parts = [
        (sp.S.One, equation("mean", structure.fresh_name("g", "G"), [], criterion.boundary)),
        (-criterion.aversion / 2, equation("variance", structure.fresh_name("Var", "w"), [spread], nothing)),
    ]
    if running:
        parts.append((sp.S.One, equation("total", structure.fresh_name("L", "R"), running, nothing)))
    return parts


def depends_on_time(structure: Structure) -> bool:
    parts = [dynamics_of(structure).written]
    for objective in (party.objective for party in structure.parties):
        parts += [objective.discount, objective.running, objective.at_ruin]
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
