"""All the conditions on one unknown, read in the forms that the methods know.

A condition of any other form is `foreign`. It becomes a feature that no method handles, so it is declined by name.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import sympy as sp

from derive.criteria.conditions import (
    SIZE,
    Absorbing,
    Condition,
    Obstacle,
    Reflecting,
    Terminal,
    Vanishing,
    injections,
    payments,
)

Kind = TypeVar("Kind", bound=Condition)


@dataclass(frozen=True)
class Payout:
    """An obstacle that pays dividends from the surplus."""

    obstacle: Obstacle
    state: sp.Symbol
    # That of a given barrier.
    level: sp.Expr | None
    # The share of a payment that counts, and the cost of making one.
    received: sp.Expr
    fixed_cost: sp.Expr


@dataclass(frozen=True)
class Injection:
    """An obstacle that makes good a deficit. If ruin is allowed as well, it is taken only where that is better."""

    obstacle: Obstacle
    state: sp.Symbol
    worth: sp.Expr


@dataclass(frozen=True)
class Boundary:
    conditions: tuple[Condition, ...]

    def all_of(self, kind: type[Kind]) -> list[Kind]:
        return [condition for condition in self.conditions if type(condition) is kind]

    @cached_property
    def absorbing(self) -> Absorbing | None:
        return next(iter(self.all_of(Absorbing)), None)

    @cached_property
    def terminal(self) -> Terminal | None:
        return next(iter(self.all_of(Terminal)), None)

    @cached_property
    def vanishes(self) -> bool:
        return bool(self.all_of(Vanishing))

    @cached_property
    def payout(self) -> Payout | None:
        for obstacle in self.all_of(Obstacle):
            state, level = obstacle.moves[0][0], None if obstacle.edge is None else obstacle.edge.level
            terms = obstacle.amount.diff(SIZE), -obstacle.amount.xreplace({SIZE: sp.S.Zero})
            if obstacle == payments(state, level, *terms):
                return Payout(obstacle, state, level, *terms)
        return None

    @cached_property
    def injection(self) -> Injection | None:
        for obstacle in self.all_of(Obstacle):
            state, worth = obstacle.moves[0][0], obstacle.amount.diff(SIZE)
            if obstacle == injections(state, worth, self.absorbing is None):
                return Injection(obstacle, state, worth)
        return None

    @cached_property
    def injects(self) -> bool:
        return self.injection is not None

    @cached_property
    def has_floor(self) -> bool:
        """Whether anything happens at zero. If not, the surplus may be negative."""
        return self.absorbing is not None or self.injects

    @cached_property
    def penalty(self) -> sp.Expr | None:
        return self.absorbing.payoff if self.absorbing is not None and self.absorbing.is_penalty else None

    @cached_property
    def is_probability(self) -> bool:
        """Whether the value is the chance of ruin, discounted or not."""
        return self.absorbing is not None and self.penalty is None and self.absorbing.payoff == 1

    @cached_property
    def foreign(self) -> tuple[Condition, ...]:
        """Those of an unknown type, a second one of a type, and those whose numbers the methods take for granted."""
        known: list[Condition] = [*self.all_of(Reflecting), *self.all_of(Vanishing)[:1]]
        if self.payout is not None:
            known.append(self.payout.obstacle)
        # Without dividends, the value is the injected capital itself.
        if self.injection is not None and (self.payout is not None or self.injection.worth == 1):
            known.append(self.injection.obstacle)
        if self.absorbing is not None:
            if self.payout is not None:
                is_known = self.absorbing.payoff == 0
            else:
                is_known = self.absorbing.is_penalty or self.is_probability
            if is_known:
                known.append(self.absorbing)
        # Where the value is that of ruin, injections or dividends, nothing counts after the horizon.
        if self.terminal is not None and (self.terminal.payoff == 0 or not (self.vanishes or self.payout)):
            known.append(self.terminal)
        return tuple(condition for condition in self.conditions if condition not in known)
