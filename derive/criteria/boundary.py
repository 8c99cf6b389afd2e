"""What happens at the edges of the states' ranges, and at the horizon."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import sympy as sp

from derive.model.structure import DEFICIT, SURPLUS_BEFORE


@dataclass(frozen=True)
class Absorbing:
    """Ruin: the process stops when the state falls below zero, and the `payoff` is due.

    The payoff may depend on the deficit and on the surplus before ruin. V(0) is the payoff without either, wherever
    the state diffuses at zero or drifts down.
    """

    state: sp.Symbol
    payoff: sp.Expr
    # Whether the model states the payoff, so that the value is no probability.
    is_penalty: bool = False
    # Further states whose fall below a level is ruin too, with these levels.
    others: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()

    @property
    def floors(self) -> tuple[tuple[sp.Symbol, sp.Expr], ...]:
        return (self.state, sp.S.Zero), *self.others

    def charged(self, before: sp.Expr, deficit: sp.Expr) -> sp.Expr:
        return self.payoff.xreplace({SURPLUS_BEFORE: before, DEFICIT: deficit})


@dataclass(frozen=True)
class Reflecting:
    """Capital injections: V(x) = V(0) - x below zero, and V'(0) = -1 wherever the state diffuses or drifts down.

    That is for a cost. In general each unit injected adds its `worth` to the value. If the boundary is absorbing as
    well, capital is injected only where that is better than ruin.
    """

    state: sp.Symbol
    worth: sp.Expr = sp.S.One


@dataclass(frozen=True)
class Vanishing:
    """V tends to zero as the state grows, unless ruin is certain."""

    state: sp.Symbol


@dataclass(frozen=True)
class Barrier:
    """Dividends: V' = `received` from the `level` on. Where no level is given, the payments are chosen."""

    state: sp.Symbol
    level: sp.Expr | None
    # The share of a payment that counts, and the cost of making one.
    received: sp.Expr = sp.S.One
    fixed_cost: sp.Expr = sp.S.Zero


@dataclass(frozen=True)
class Terminal:
    """V is the `payoff` at the time `horizon`."""

    horizon: sp.Expr
    payoff: sp.Expr


Condition = Absorbing | Reflecting | Vanishing | Barrier | Terminal

Kind = TypeVar("Kind", bound=Condition)


@dataclass(frozen=True)
class Boundary:
    """All the conditions on one unknown. What the value means follows from them."""

    conditions: tuple[Condition, ...]

    def _find(self, kind: type[Kind]) -> Kind | None:
        return next((condition for condition in self.conditions if isinstance(condition, kind)), None)

    @cached_property
    def absorbing(self) -> Absorbing | None:
        return self._find(Absorbing)

    @cached_property
    def barrier(self) -> Barrier | None:
        return self._find(Barrier)

    @cached_property
    def terminal(self) -> Terminal | None:
        return self._find(Terminal)

    @cached_property
    def reflecting(self) -> Reflecting | None:
        return self._find(Reflecting)

    @cached_property
    def is_reflecting(self) -> bool:
        return self.reflecting is not None

    @cached_property
    def vanishes(self) -> bool:
        return self._find(Vanishing) is not None

    @cached_property
    def has_floor(self) -> bool:
        """Whether anything happens at zero. If not, the surplus may be negative."""
        return self.absorbing is not None or self.is_reflecting

    @cached_property
    def penalty(self) -> sp.Expr | None:
        return self.absorbing.payoff if self.absorbing is not None and self.absorbing.is_penalty else None

    @cached_property
    def is_probability(self) -> bool:
        """Whether the value is the chance of ruin, discounted or not."""
        return self.absorbing is not None and self.penalty is None and self.absorbing.payoff == 1
