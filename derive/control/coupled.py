"""The sections on the generator and the HJB equations of any model, with its states, regimes and players."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement

import sympy as sp

from derive.control.optimality import optimality
from derive.control.payments import inequality_steps, rescue_conditions
from derive.criteria.boundary import Absorbing, Barrier, Condition, Reflecting, Terminal, Vanishing
from derive.criteria.criterion import Player, players_of
from derive.equations import building
from derive.equations.generator import averaged
from derive.equations.system import Equation, Stake, System
from derive.model.expect import spelled_out
from derive.model.facts import Facts, remembered
from derive.model.states import regime_in_words
from derive.model.structure import TIME, derived_name
from derive.process.process import Process, dynamics_of, process_of
from derive.process.reflection import reflecting_ends
from derive.process.terms import JumpIntegral, Trial
from derive.record.steps import Extremum, Record, Section, Where, equation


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
    for number, regime in enumerate(facts.regimes()):
        model_equation = system.equations[number * len(system.equations) // len(facts.structure.regimes)]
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
    for number, regime in enumerate(facts.regimes()):
        # A leader's conditions need the others' responses, so the leader comes last.
        stakes = zip((stake for stake in system.stakes if stake.regime == number), players_of(regime), strict=True)
        responses: dict[sp.Symbol, sp.Expr] = {}
        for stake, player in sorted(stakes, key=lambda pair: pair[1].leads):
            for name, part in _one_stake(record, regime, system, stake, player, responses):
                results.setdefault(name, []).append(part)
    for name, parts in results.items():
        if len(parts) == len(facts.structure.regimes):
            publish(record, name, parts)
    return record.section


def _one_stake(
    record: Record, facts: Facts, system: System, stake: Stake, player: Player, responses: dict[sp.Symbol, sp.Expr]
) -> Iterator[tuple[str, sp.Basic]]:
    equations = {index: system.equations[index] for index in stake.weights}
    sides = {index: one.applied(_trial(facts, system, one)) for index, one in equations.items()}
    best = hjb = stake.combined(sides)
    for controls, maximises in ((player.adversary, not player.maximises), (player.controls, player.maximises)):
        if controls:
            best = Extremum(sp.Symbol("sup" if maximises else "inf"), sp.Tuple(*controls), best)

    def title(words: str) -> str:
        return in_regime(facts, f"{words} for {player.name}" if player.name else words)

    unknown, meaning = equations[min(equations)].unknown, player.criterion.meaning.partition(". It is zero")[0]
    generator = sp.Function(f"A{unknown.func}")(*unknown.args)
    if len(equations) == 1:
        rule = "Martingale condition" if best is hjb else "Dynamic programming"
        record.step(title(rule), generator, equation(best), f"{unknown.func} is {meaning}.")
    else:
        value = equation(sp.Symbol("V"), stake.combined({k: one.unknown for k, one in equations.items()}))
        parts = ", ".join(f"{one.unknown.func} the {one.name.partition('.')[0]}" for one in equations.values())
        note = f"Under the equilibrium controls, with {parts}."
        record.step(title("The parts of the value"), generator, sp.Tuple(value, *map(equation, sides.values())), note)
        note = "No change of the controls for an instant gains anything, given that the later ones stay as they are."
        record.step(title("The extended HJB equation"), value, equation(best), note)
        yield from ((f"hjb.{one.name}", sides[index]) for index, one in equations.items())
    yield derived_name("hjb", player.name), hjb
    conditions = sp.Tuple(
        *(part for one in equations.values() for part in (*_conditions(facts, one), *_walls(facts, one)))
    )
    if conditions:
        record.step(title("Boundary conditions"), hjb, conditions)
    yield derived_name("boundary_conditions", player.name), conditions
    if (payout := player.criterion.boundary.barrier) is not None and payout.level is None:
        shown = inequality_steps(record, facts, unknown, best, payout)
        yield from zip(("variational_inequality", "smooth_fit"), shown, strict=True)
    if player.controls or player.adversary:
        yield from optimality(record, title, hjb, player, responses)


def _conditions(facts: Facts, one: Equation) -> list[sp.Basic]:
    boundary = one.boundary
    if boundary.reflecting is None or boundary.absorbing is None:
        return [_stated(facts, one.unknown, condition) for condition in boundary.conditions]
    others = (c for c in boundary.conditions if c not in (boundary.reflecting, boundary.absorbing))
    rescue = rescue_conditions(one.unknown, facts.structure.state, boundary.reflecting.worth, False)
    return [*rescue, *(_stated(facts, one.unknown, condition) for condition in others)]


def _walls(facts: Facts, one: Equation) -> list[sp.Basic]:
    """Where a further state is reflected, the value has no slope in it."""
    return [equation(sp.Subs(one.unknown.diff(state), state, end)) for state, end in reflecting_ends(facts)]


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
            # Far from the ruin of every party.
            ruined = facts.structure.objective.ruined.free_symbols & {*facts.structure.continuous}
            return equation(unknown.subs(dict.fromkeys({x, *ruined}, sp.oo)), 0)
        case Barrier(_, level, received):
            return equation(sp.Subs(unknown.diff(x), x, sp.oo if level is None else level), received)
