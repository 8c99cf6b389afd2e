"""The terms of one equation of the system, sorted by type and compiled. They serve every grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from derive.criteria.boundary import Boundary
from derive.equations.system import System
from derive.errors import UnsupportedError
from derive.model.facts import Facts
from derive.model.pieces import switches
from derive.model.structure import DEFICIT, SURPLUS_BEFORE, TIME, VALUE
from derive.process.terms import Coupling, Derivative, JumpIntegral, RenewalJump, Source, Spread, Term
from numeric.operators.grid.claims import Claim, Growth
from numeric.operators.grid.formula import Formula
from numeric.operators.grid.gauge import AFTER, AMOUNT, Gauge

# The rule over a jump's claims is a product, so its cost is a power of their number.
MOST_CLAIMS = 3


class Jump:
    def __init__(self, facts: Facts, system: System, index: int, term: JumpIntegral, gauges: Sequence[Gauge]) -> None:
        equation, states = system.equations[index], system.states
        boundary, gauge = equation.boundary, gauges[index]
        self.rate = Formula(facts, term.rate)
        # By axis.
        self.changes = {states.index(state): Formula(facts, change) for state, change in term.moves if state in states}
        # The equation whose unknown gives the value after the jump.
        self.target = system.regime_after(equation, {state: state + change for state, change in term.moves})
        moves = sp.Tuple(*(change for _, change in term.moves))
        laws = [law for y, law in facts.structure.laws.items() if moves.has(y)]
        if len(laws) > MOST_CLAIMS:
            raise UnsupportedError(f"one jump may hold at most {MOST_CLAIMS} continuous claims, not {len(laws)}.")
        # A sample goes first, as its range cannot be cut.
        laws.sort(key=lambda law: law.sample is None)
        payoffs = sp.Tuple(gauge.value, gauge.terminal or 0, boundary.penalty or 0, moves)
        growth = Growth.EXPONENTIAL if payoffs.has(sp.exp) or not gauge.is_identity else Growth.POWER
        self.claims = [Claim(facts, law, Growth.BOUNDED if boundary.is_probability else growth) for law in laws]
        claims = [law.variable for law in laws]
        self.kinks = _kinks(facts, moves, claims)
        self.is_linear = all(_is_linear(change, claims) for change in moves)
        self.charge = Formula(facts, _charge(boundary, states, dict(term.moves)))
        self.charge_kinks = _kinks(facts, self.charge.expression, claims)
        gain = gauge.per_slope(gauges[self.target].value.xreplace({AMOUNT: AFTER}) - gauge.value)
        self.gain, self.gain_by_own, self.gain_by_after = (
            Formula(facts, part) for part in (gain, gain.diff(AMOUNT), gain.diff(AFTER))
        )
        self.is_plain = gain == AFTER - AMOUNT
        self.needs_positive = gauges[self.target].is_positive
        formulas = [*self.changes.values(), self.charge, *(part for claim in self.claims for part in claim.formulas)]
        self.controls = [u for u in facts.structure.controls if any(formula.holds(u) for formula in formulas)]
        self.is_controlled = bool(self.controls)
        self.is_timed = any(formula.holds(TIME) for formula in formulas)


def _kinks(facts: Facts, expression: sp.Basic, claims: Sequence[sp.Symbol]) -> list[tuple[Formula, bool]]:
    """The functions of the claims at whose zeros it has kinks, each with whether it is linear between its own."""
    found = dict.fromkeys(switch for claim in claims for switch in switches(expression, claim))
    return [(Formula(facts, switch), _is_linear(switch, claims)) for switch in found]


def _is_linear(function: sp.Expr, claims: Sequence[sp.Symbol]) -> bool:
    smooth = function.replace(
        lambda e: isinstance(e, sp.Min | sp.Max), lambda e: sp.Add(*(sp.Dummy() * a for a in e.args))
    )
    return not any(smooth.diff(claim).has(claim) for claim in claims)


def _charge(boundary: Boundary, states: Sequence[sp.Symbol], changes: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
    """What is due if the jump ends in ruin, in the states before it."""
    if boundary.absorbing is None:
        return sp.S.Zero
    after = {state: state + change for state, change in changes.items()}
    shortfalls = [level - after.get(state, state) for state, level in boundary.absorbing.floors]
    deficit = sp.Max(*shortfalls) if len(shortfalls) > 1 else shortfalls[0]
    return boundary.absorbing.payoff.xreplace({**after, SURPLUS_BEFORE: states[0], DEFICIT: deficit})


@dataclass(frozen=True)
class Generator:
    # By axis, and by pair of axes.
    drifts: list[Formula]
    diffusions: dict[tuple[int, int], Formula]
    jumps: list[Jump]

    @property
    def coefficients(self) -> list[Formula]:
        return [*self.drifts, *self.diffusions.values(), *(jump.rate for jump in self.jumps)]


def generator_of(facts: Facts, system: System, index: int, terms: Sequence[Term], gauges: Sequence[Gauge]) -> Generator:
    """It raises on a term that it does not know."""
    states, jumps = system.states, []
    coefficients: dict[tuple[int, ...], sp.Expr] = {}
    for term in terms:
        if isinstance(term, Derivative) and len(term.variables) <= 2 and set(term.variables) <= set(states):
            axes = tuple(sorted(map(states.index, term.variables)))
            coefficients[axes] = coefficients.get(axes, 0) + term.coefficient
        elif isinstance(term, JumpIntegral) and not isinstance(term, RenewalJump):
            jumps.append(Jump(facts, system, index, term, gauges))
        else:
            raise UnsupportedError(f"the grid cannot discretise {term.description}.")
    drifts = [Formula(facts, coefficients.get((i,), 0)) for i in range(len(states))]
    diffusions = {(axes[0], axes[1]): Formula(facts, part) for axes, part in coefficients.items() if len(axes) == 2}
    return Generator(drifts, diffusions, [jump for jump in jumps if not jump.rate.is_zero])


class Terms:
    def __init__(self, facts: Facts, system: System, index: int, gauges: Sequence[Gauge]) -> None:
        equation, stake, self.gauge = system.equations[index], system.stake_of(index), gauges[index]
        self.index, self.regime, self.name, self.boundary = index, stake.regime, equation.name, equation.boundary
        self.weight = Formula(facts, stake.weights[index] * self.gauge.direction)
        value, moving = self.gauge.value, []
        # The terms that hold no derivative. A value of several parts stays a variable of its own in a source.
        rest, whole = value.diff(TIME), value if len(stake.weights) == 1 else VALUE
        # Each other unknown whose variance accrues here, with the generator that moves it.
        self.spreads: list[tuple[int, Generator]] = []
        for term in equation.terms:
            if isinstance(term, Coupling):
                rest += term.coefficient * value
            elif isinstance(term, Source):
                rest += term.amount.xreplace({VALUE: whole})
            elif isinstance(term, Spread):
                other = next(k for k in stake.weights if system.equations[k].name == term.of)
                self.spreads.append((other, generator_of(facts, system, other, term.generator, gauges)))
            elif term != Derivative(sp.S.One, (TIME,)):
                moving.append(term)
        self.generator = generator_of(facts, system, index, moving, gauges)
        rest, bend = self.gauge.per_slope(rest), self.gauge.bend
        self.rest, self.rest_slope = Formula(facts, rest), Formula(facts, rest.diff(AMOUNT))
        self.bend, self.bend_slope = Formula(facts, bend), Formula(facts, bend.diff(AMOUNT))
        self.value, self.slope = Formula(facts, value), Formula(facts, value.diff(AMOUNT))
        self.value_per_slope = Formula(facts, self.gauge.per_slope(value))
        self.discount = Formula(facts, -sp.Add(*(t.coefficient for t in equation.terms if isinstance(t, Coupling))))
        self.terminal = Formula(facts, self.gauge.terminal or sp.S.Zero)
        # What is due where a state creeps through its floor.
        self.charge = Formula(facts, _charge(self.boundary, system.states, {}))
        absorbing, barrier, rescue = self.boundary.absorbing, self.boundary.payout, self.boundary.injection
        floors = absorbing.floors if absorbing else ((rescue.state, sp.S.Zero),) if rescue else ()
        self.floors = {system.states.index(state): facts.number(level) for state, level in floors}
        # What a unit of injected capital adds to the value, and what a unit of dividends does.
        self.injection = None if rescue is None else Formula(facts, rescue.worth)
        self.received = None if barrier is None else Formula(facts, barrier.received)
        self.fixed_cost = None if barrier is None else Formula(facts, barrier.fixed_cost)
