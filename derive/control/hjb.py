"""The section on the HJB equations of any model: each player's equation in each regime, with its conditions."""

from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from derive.control.actions import inequality_steps, stated_together
from derive.control.optimality import optimality
from derive.control.reduced import left_side, reduce_by_controls
from derive.criteria.conditions import Absorbing, Condition, Edge
from derive.criteria.criterion import Player, players_of
from derive.equations import building
from derive.equations.generator import generator_section, unknown_trial
from derive.equations.problem import is_general
from derive.equations.system import Equation, Stake
from derive.model.facts import Facts, remembered
from derive.model.structure import derived_name
from derive.passes.penalty import creeping_penalty, penalty_rate
from derive.record.regimes import in_regime, publish
from derive.record.steps import Extremum, Record, Section, Where, equation

# A result's name and its expression. That of an equation is its left side, and then its statement follows.
Shown = tuple[str, sp.Basic] | tuple[str, sp.Basic, sp.Basic]


@remembered
def hjb_section(facts: Facts) -> Section:
    system = building.system_of(facts)
    record = Record(facts, "The HJB equation" if system.optimisations else "The equation for the value")
    results: dict[str, list[list[sp.Basic]]] = {}
    for number, regime in enumerate(facts.regimes()):
        stakes = zip((stake for stake in system.stakes if stake.regime == number), players_of(regime), strict=True)
        responses: dict[sp.Symbol, sp.Expr] = {}
        # A leader's conditions need the others' responses, so the leader comes last.
        for stake, player in sorted(stakes, key=lambda pair: pair[1].leads):
            for name, *shown in _Printer(record, regime, stake, player).results(responses):
                results.setdefault(name, []).append(shown)
    for name, by_regime in results.items():
        if len(by_regime) == len(facts.structure.regimes):
            publish(record, name, *zip(*by_regime, strict=True))
    if system.optimisations and not is_general(facts):
        reduce_by_controls(record, record.section.results["hjb"].shown)
    return record.section


class _Printer:
    """For one player in one regime."""

    def __init__(self, record: Record, regime: Facts, stake: Stake, player: Player) -> None:
        self._record, self._regime, self._stake, self._player = record, regime, stake, player
        facts, system = record.facts, building.system_of(record.facts)
        self._equations = {index: system.equations[index] for index in stake.weights}
        self._first = self._equations[min(stake.weights)]
        # In one state a penalty is a term of its own, and many controls stand in matrices.
        self._is_one_state = not is_general(facts)
        self._sides = {
            index: left_side(facts) if self._is_one_state else one.applied(unknown_trial(facts, regime, one))
            for index, one in self._equations.items()
        }

    def _title(self, words: str) -> str:
        return in_regime(self._regime, f"{words} for {self._player.name}" if self._player.name else words)

    def results(self, responses: dict[sp.Symbol, sp.Expr]) -> Iterator[Shown]:
        record, player = self._record, self._player
        best = hjb = self._stake.combined(self._sides)
        for controls, maximises in ((player.adversary, not player.maximises), (player.controls, player.maximises)):
            if controls:
                best = Extremum(sp.Symbol("sup" if maximises else "inf"), sp.Tuple(*controls), best)
        if len(self._equations) == 1:
            self._single_equation(best)
        else:
            yield from self._parts_of_the_value(best)
        yield derived_name("hjb", player.name), hjb, equation(best)
        if self._is_one_state and self._first.boundary.penalty is not None:
            yield self._penalty_term()
        conditions = sp.Tuple(*(part for one in self._equations.values() for part in self._conditions(one)))
        if conditions:
            note = "The condition at zero holds where the surplus diffuses there, or drifts down."
            record.step(
                self._title("Boundary conditions"), hjb, conditions, note if self._first.boundary.has_floor else ""
            )
        yield derived_name("boundary_conditions", player.name), conditions
        payout = self._first.boundary.payout
        if payout is not None and (payout.level is None or self._is_one_state):
            inequality, fit = inequality_steps(record, self._regime, self._first.unknown, best, payout.obstacle)
            yield "variational_inequality", inequality
            yield "smooth_fit", fit
        if (player.controls or player.adversary) and not self._is_one_state:
            yield from optimality(record, self._title, hjb, player, responses)

    def _generator(self) -> sp.Basic:
        if self._is_one_state:
            return generator_section(self._record.facts).steps[-1].output
        return sp.Function(f"A{self._first.unknown.func}")(*self._first.unknown.args)

    def _single_equation(self, best: sp.Expr) -> None:
        boundary = self._first.boundary
        note = f"{self._first.unknown.func} is {self._player.criterion.meaning}."
        if self._is_one_state and boundary.penalty is not None:
            note += " It is zero below zero, as the penalty has its own term."
        if boundary.has_floor and boundary.terminal is not None and boundary.terminal.payoff == 0:
            note += " Nothing after the horizon counts."
        rule = "Dynamic programming" if isinstance(best, Extremum) else "Martingale condition"
        self._record.step(self._title(rule), self._generator(), equation(best), note)

    def _parts_of_the_value(self, best: sp.Expr) -> Iterator[Shown]:
        equations = self._equations
        value = equation(sp.Symbol("V"), self._stake.combined({k: one.unknown for k, one in equations.items()}))
        parts = ", ".join(f"{one.unknown.func} the {one.name.partition('.')[0]}" for one in equations.values())
        shown = sp.Tuple(value, *map(equation, self._sides.values()))
        note = f"Under the equilibrium controls, with {parts}."
        self._record.step(self._title("The parts of the value"), self._generator(), shown, note)
        note = "No change of the controls for an instant gains anything, given that the later ones stay as they are."
        self._record.step(self._title("The extended HJB equation"), value, equation(best), note)
        for index, one in equations.items():
            yield f"hjb.{one.name}", self._sides[index], equation(self._sides[index])

    def _penalty_term(self) -> Shown:
        facts, x = self._record.facts, self._regime.structure.state
        omega = equation(sp.Function(facts.structure.fresh_name("omega", "Omega"))(x), penalty_rate(facts))
        note = "The penalty that jumps incur per unit time. If ruin is certain, the value need not vanish far out."
        shown = self._record.step("The penalty's term", self._first.boundary.penalty, omega, note)
        return "penalty_rate", sp.Lambda(x, shown.rhs)

    def _conditions(self, one: Equation) -> Iterator[sp.Basic]:
        boundary, unknown = one.boundary, one.unknown
        for condition in boundary.conditions:
            if boundary.injection is not None and boundary.absorbing is not None:
                # Ruin and an injection share one edge, where the better of the two is taken.
                if condition is boundary.injection.obstacle:
                    beyond, at_edge = stated_together(unknown, condition, boundary.absorbing)
                    yield beyond
                    yield from self._where_crossed(one, boundary.absorbing.edge, at_edge)
                if condition in (boundary.injection.obstacle, boundary.absorbing):
                    continue
            beyond, at_edge = self._as_shown(condition)
            if condition is boundary.terminal and boundary.has_floor:
                yield Where(condition.at_edge(unknown), self._regime.structure.state >= 0)
            else:
                yield from beyond.stated(unknown)
            if (payout := boundary.payout) is not None and condition is payout.obstacle and payout.level is None:
                # A large enough surplus is always paid from.
                yield equation(sp.Subs(unknown.diff(payout.state), payout.state, sp.oo), payout.received)
            if condition.edge is not None and condition.edge.outward:
                yield from self._where_crossed(one, condition.edge, at_edge.at_edge(unknown))

    def _as_shown(self, condition: Condition) -> tuple[Condition, Condition]:
        """Beyond its edge, and at it. A penalty that is a term of the equation is due only on creeping to zero."""
        if self._is_one_state and isinstance(condition, Absorbing) and condition.is_penalty:
            creeping = creeping_penalty(self._record.facts)
            return replace(condition, payoff=sp.S.Zero), replace(condition, payoff=creeping)
        return condition, condition

    def _where_crossed(self, one: Equation, edge: Edge, statement: sp.Basic) -> Iterator[sp.Basic]:
        """The statement, if the state diffuses at the edge or drifts across it."""
        facts, state = self._regime, edge.variable
        diffusion, outflow = one.coefficient(state, state), edge.outward * one.coefficient(state)
        if diffusion.free_symbols - facts.values.keys() and state == facts.structure.state:
            yield Where(statement, sp.Symbol("variance") > 0)
        elif diffusion != 0 or state != facts.structure.state or facts.holds(outflow > 0):
            yield statement
