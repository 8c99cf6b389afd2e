"""A candidate for the value: formulas, piece by piece, whichever method found them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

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
    # -V''/V', if the numbers will be computed from that.
    aversion: sp.Expr | None = None


@dataclass(frozen=True)
class Candidate:
    # The time where there is a horizon, and otherwise the surplus.
    variable: sp.Symbol
    # In ascending order. Without a floor or a horizon there is one, from -inf to inf.
    pieces: tuple[Piece, ...]
    # For each regime, what must be positive for the formulas to hold, such as the wealth under a power utility.
    domains: tuple[tuple[sp.Expr, ...], ...] = ()
    # For each regime, what must not be negative for the mean after a jump to exist; it may hold the controls.
    margins: tuple[tuple[sp.Expr, ...], ...] = ()
    # For each regime, the others' controls in terms of a leader's.
    responses: tuple[Formulas, ...] = ()
    # If so, the value does not vanish far out.
    is_ruin_certain: bool = False
    # For the tests, where formulas are slow to evaluate: the coefficients at a time, and some named constants.
    trajectory: Callable[[float], Mapping[sp.Symbol, float]] | None = None
    stand_ins: Formulas = field(default_factory=dict)


class Ending(Protocol):
    @property
    def high(self) -> sp.Expr: ...


def piecewise(variable: sp.Symbol, ranges: Sequence[Ending], parts: Sequence[sp.Expr]) -> sp.Expr:
    """One formula from a part for each of the ranges, which are in ascending order."""
    pieces = [(part, sp.Lt(variable, s.high, evaluate=False)) for s, part in zip(ranges[:-1], parts, strict=False)]
    pieces = [piece for piece, following in zip(pieces, parts[1:], strict=True) if piece[0] != following]
    return sp.Piecewise(*pieces, (parts[-1], True), evaluate=False) if pieces else parts[-1]
