"""The conditions on a value function V, beside its equation.

    Absorbing    V = payoff           once a state has fallen below its floor
    Reflecting   V_y = 0              at an end of the range of y
    Vanishing    V -> 0               as the states grow
    Terminal     V = payoff           at the horizon
    Obstacle     V against the value of an action that is taken at an instant

Like a term, a condition states itself and can be applied to a trial function. That is the only place where its meaning
is written down.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import sympy as sp

from derive.language.unparse import unparse
from derive.model.structure import DEFICIT, SURPLUS_BEFORE, TIME
from derive.process.terms import Moves
from derive.record.steps import Extremum, Where, equation

# The size of a payment or of an injection.
SIZE = sp.Dummy("z", positive=True)


@dataclass(frozen=True)
class Edge:
    """Where a condition holds: a level of one state, or of the time."""

    variable: sp.Symbol
    level: sp.Expr
    # If it is -1 or 1, the condition holds only where the state would cross the level that way.
    outward: int = 0


@dataclass(frozen=True)
class Condition(ABC):
    @property
    @abstractmethod
    def description(self) -> str:
        """For the message of a method that declines it."""

    @property
    def title(self) -> str:
        """For a verification, where its numbers go without saying."""
        return self.description

    @property
    @abstractmethod
    def edge(self) -> Edge | None:
        """None if it is for the chooser to say where."""

    @abstractmethod
    def residual(self, value: sp.Expr) -> sp.Expr:
        """Of a function of the states and the time. It must be zero at the edge."""

    def stated(self, unknown: sp.Expr) -> list[sp.Basic]:
        """As a report shows it."""
        return [self.at_edge(unknown)]

    def at_edge(self, unknown: sp.Expr) -> sp.Eq:
        """With the unknown on the left, and what is given on the right."""
        assert self.edge is not None
        given, sought = self.residual(unknown).as_independent(unknown, as_Add=True)
        if sought.could_extract_minus_sign():
            given, sought = -given, -sought
        variable, level = self.edge.variable, self.edge.level
        left = sp.Subs(sought, variable, level) if sought.has(sp.Derivative) else sought.subs(variable, level)
        return equation(left, -given.subs(variable, level))


@dataclass(frozen=True)
class Absorbing(Condition):
    """Ruin: the process stops when the state falls below zero, and the `payoff` is due.

    The payoff may depend on the deficit and on the surplus before ruin. Both are zero if the state creeps to its floor.
    """

    state: sp.Symbol
    payoff: sp.Expr
    # Whether the model states the payoff, so that the value is no probability.
    is_penalty: bool = False
    # Further states whose fall below a level is ruin too, with these levels.
    others: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()
    title = "the condition at ruin"

    @property
    def description(self) -> str:
        return f"the payoff {unparse(self.payoff)} at ruin"

    @property
    def edge(self) -> Edge:
        return Edge(self.state, sp.S.Zero, -1)

    @property
    def floors(self) -> tuple[tuple[sp.Symbol, sp.Expr], ...]:
        return (self.state, sp.S.Zero), *self.others

    def charged(self, before: sp.Expr, deficit: sp.Expr) -> sp.Expr:
        return self.payoff.xreplace({SURPLUS_BEFORE: before, DEFICIT: deficit})

    def residual(self, value: sp.Expr) -> sp.Expr:
        return value - self.charged(sp.S.Zero, sp.S.Zero)

    def stated(self, unknown: sp.Expr) -> list[sp.Basic]:
        return [Where(equation(unknown, self.payoff), sp.Or(*(state < level for state, level in self.floors)))]


@dataclass(frozen=True)
class Reflecting(Condition):
    """A further state is held within its range, at no cost."""

    state: sp.Symbol
    end: sp.Expr
    outward: int

    @property
    def description(self) -> str:
        return f"the reflection of {self.state} at {unparse(self.end)}"

    @property
    def edge(self) -> Edge:
        return Edge(self.state, self.end, self.outward)

    def residual(self, value: sp.Expr) -> sp.Expr:
        return value.diff(self.state)

    def stated(self, unknown: sp.Expr) -> list[sp.Basic]:
        """It says nothing beyond its edge."""
        return []


@dataclass(frozen=True)
class Vanishing(Condition):
    """V tends to zero far from ruin, unless ruin is certain."""

    state: sp.Symbol
    # The further states that can be ruined.
    others: tuple[sp.Symbol, ...] = ()

    @property
    def description(self) -> str:
        return "the condition at infinity"

    @property
    def edge(self) -> Edge:
        return Edge(self.state, sp.oo)

    def residual(self, value: sp.Expr) -> sp.Expr:
        return value

    def stated(self, unknown: sp.Expr) -> list[sp.Basic]:
        return [equation(unknown.subs(dict.fromkeys((self.state, *self.others), sp.oo)))]


@dataclass(frozen=True)
class Terminal(Condition):
    horizon: sp.Expr
    payoff: sp.Expr
    title = "the condition at the horizon"

    @property
    def description(self) -> str:
        return f"the payoff {unparse(self.payoff)} at the horizon"

    @property
    def edge(self) -> Edge:
        return Edge(TIME, self.horizon)

    def residual(self, value: sp.Expr) -> sp.Expr:
        return value - self.payoff


@dataclass(frozen=True)
class Obstacle(Condition):
    """An action that is taken at an instant. It moves the states and adds an `amount` to the total, by its `size`.

    Its residual is what it gains. That is zero where it is taken and, unless it is forced, never a gain for the chooser
    where it is allowed.
    """

    name: str
    moves: Moves
    amount: sp.Expr
    size: sp.Symbol
    # It is allowed beyond this edge, or anywhere if there is none. A forced action is taken as soon as it is allowed.
    beyond: Edge | None = None
    is_forced: bool = False

    @property
    def description(self) -> str:
        return f"the {self.name} with the amount {unparse(self.amount.xreplace({self.size: sp.Symbol('size')}))}"

    @property
    def title(self) -> str:
        return f"the condition for {self.name}"

    @property
    def edge(self) -> Edge | None:
        return self.beyond

    @property
    def is_singular(self) -> bool:
        """Whether the move and the amount are proportional to the size, so that small actions make up a large one."""
        parts = (self.amount, *(change for _, change in self.moves))
        return all(sp.expand(part - self.size * part.diff(self.size)) == 0 for part in parts)

    def taken(self, value: sp.Expr, size: sp.Expr) -> sp.Expr:
        """The value of taking it now."""
        after = value.xreplace({state: state + change for state, change in self.moves})
        return (after + self.amount).xreplace({self.size: size})

    def residual(self, value: sp.Expr) -> sp.Expr:
        """For a singular action it is per unit of size; for any other it holds the size."""
        if not self.is_singular:
            return self.taken(value, self.size) - value
        slopes = (change.diff(self.size) * value.diff(state) for state, change in self.moves)
        return sp.Add(self.amount.diff(self.size), *slopes)

    def best_gain(self, unknown: sp.Expr, size: sp.Symbol) -> sp.Expr:
        """As a report shows it, beside the equation in the variational inequality."""
        if self.is_singular:
            return self.residual(unknown)
        return Extremum(sp.Symbol("sup"), sp.Tuple(size), self.taken(unknown, size)) - unknown

    def back_to_edge(self, value: sp.Expr) -> sp.Expr:
        """The value beyond the edge, if the action takes the state straight back there."""
        assert self.beyond is not None
        state, level = self.beyond.variable, self.beyond.level
        size = (level - state) / dict(self.moves)[state].diff(self.size)
        return value.subs(state, level) + self.amount.xreplace({self.size: size})

    def stated(self, unknown: sp.Expr) -> list[sp.Basic]:
        if self.beyond is None:
            return []
        state, level = self.beyond.variable, self.beyond.level
        region = state < level if self.beyond.outward < 0 else state > level
        return [Where(equation(unknown, self.back_to_edge(unknown)), region)]


def payments(state: sp.Symbol, barrier: sp.Expr | None, received: sp.Expr, fixed_cost: sp.Expr) -> Obstacle:
    """Dividends, of which the share `received` counts. All above a barrier is paid; without one, they are chosen."""
    edge = None if barrier is None else Edge(state, barrier, 1)
    return Obstacle("dividends", ((state, -SIZE),), received * SIZE - fixed_cost, SIZE, edge, barrier is not None)


def injections(state: sp.Symbol, worth: sp.Expr, is_forced: bool) -> Obstacle:
    """Capital that makes good a deficit. Each unit adds its `worth` to the total."""
    return Obstacle("injections", ((state, SIZE),), worth * SIZE, SIZE, Edge(state, sp.S.Zero, -1), is_forced)
