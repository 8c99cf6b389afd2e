"""What happens at the edges of the states' ranges, and at the horizon."""

from dataclasses import dataclass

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

    def charged(self, before: sp.Expr, deficit: sp.Expr) -> sp.Expr:
        return self.payoff.xreplace({SURPLUS_BEFORE: before, DEFICIT: deficit})


@dataclass(frozen=True)
class Reflecting:
    """Capital injections: V(x) = V(0) - x below zero, and V'(0) = -1 wherever the state diffuses or drifts down."""

    state: sp.Symbol


@dataclass(frozen=True)
class Vanishing:
    """V tends to zero as the state grows, unless ruin is certain."""

    state: sp.Symbol


@dataclass(frozen=True)
class Barrier:
    """Dividends: V' = 1 from the `level` on. Where no level is given it is chosen, so that V'' = 0 there."""

    state: sp.Symbol
    level: sp.Expr | None


@dataclass(frozen=True)
class Terminal:
    """V is the `payoff` at the time `horizon`."""

    horizon: sp.Expr
    payoff: sp.Expr


Condition = Absorbing | Reflecting | Vanishing | Barrier | Terminal
