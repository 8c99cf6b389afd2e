"""A candidate for the value: formulas, piece by piece, whichever method found them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import sympy as sp

Formulas = Mapping[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class Piece:
    """From `low` to `high` in the candidate's variable."""

    low: sp.Expr
    high: sp.Expr
    # The unknown of each equation of the system, and the controls in each regime.
    values: tuple[sp.Expr, ...]
    policies: tuple[Formulas, ...]
    # Symbols in those formulas that stand for functions of time alone: a trial solution's coefficients, each with its
    # formula and with its derivative by its ODE; and the levels of its controls, in terms of the coefficients.
    coefficients: Formulas = field(default_factory=dict)
    rates: Formulas = field(default_factory=dict)
    levels: Formulas = field(default_factory=dict)
    # Where an action is taken at once, the surplus that it leaves. Elsewhere the equation holds.
    landing: sp.Expr | None = None


@dataclass(frozen=True)
class Candidate:
    # The time where there is a horizon, and otherwise the surplus.
    variable: sp.Symbol
    # In ascending order. Without a floor or a horizon there is one, from -inf to inf.
    pieces: tuple[Piece, ...]
    # For each regime, what must be positive for the formulas to hold, such as the wealth under a power utility.
    domains: tuple[tuple[sp.Expr, ...], ...] = ()
