"""Where one piece of a candidate holds, in one regime: as conditions for the algebra, and as a cube for the tests."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import sympy as sp

from derive.algebra.flows import Propagated, Solved
from derive.algebra.walk import UndefinedError
from derive.equations.system import Equation
from derive.model.expect import spelled_out
from derive.model.facts import Facts
from derive.model.pieces import linear_parts
from derive.model.scan import Span
from derive.model.structure import TIME
from derive.process.process import process_of
from derive.verification.candidate import Candidate, Piece


@dataclass(frozen=True)
class Extent:
    piece: Piece
    regime: int
    spans: Mapping[sp.Symbol, Span]
    # The variables that are held at an edge, or that are given in terms of others.
    held: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    # Each expression that must be positive, with the variable that stands for it.
    wealths: Mapping[sp.Expr, sp.Symbol] = field(default_factory=dict)

    @property
    def policy(self) -> Mapping[sp.Symbol, sp.Expr]:
        return self.piece.policies[self.regime]

    @property
    def conditions(self) -> list[sp.Basic]:
        return [part for variable, span in self.spans.items() for part in span.conditions(variable)]

    def on_edge(self, variable: sp.Symbol, level: sp.Expr) -> "Extent":
        spans = {other: span for other, span in self.spans.items() if other != variable}
        return replace(self, spans=spans, held={**self.held, variable: level})

    def with_spans(self, spans: Mapping[sp.Symbol, Span]) -> "Extent":
        return replace(self, spans={**self.spans, **spans})

    def with_coefficients(self, expression: sp.Expr) -> sp.Expr:
        """Their formulas are put in. Inside a flow a coefficient's name is a variable of its ODE, and stays."""
        flows = {flow: flow for flow in expression.atoms(Solved)}
        return expression.xreplace({**self.piece.coefficients, **flows})

    def inside(self, expression: sp.Basic) -> sp.Basic:
        """In the variables that have a span."""
        expression = expression.xreplace(self.wealths)
        for variable, level in self.held.items():
            expression = at(expression, variable, level)
        return expression


def extent_of(facts: Facts, candidate: Candidate, piece: Piece, regime: int, equation: Equation) -> Extent:
    view, constants = facts.regimes()[regime], set(facts.structure.parameters)
    structure = view.structure
    x, spans = structure.state, {structure.state: Span(-sp.oo, sp.oo)}
    for state in (state for state in structure.further if not state.values):
        low, high, start = (spelled_out(facts, part) for part in (state.low, state.high, state.start or sp.S.Zero))
        spans[state.symbol] = Span(low, high, _unit(facts, [start]), start)
    for part in _never_negative(view):
        for state in (state for state in spans if part.free_symbols - constants == {state}):
            line = linear_parts(part, state)
            if line is not None and spans[state].low == -sp.oo and facts.number(line[1]) > 0:
                spans[state] = replace(spans[state], low=-line[0] / line[1])
    if equation.boundary.has_floor:
        low, high = (piece.low, piece.high) if candidate.variable == x else (sp.S.Zero, sp.oo)
        spans[x] = Span(low, high, _unit(facts, _lengths(piece, x, low, equation)) if high == sp.oo else sp.S.One)
    if candidate.variable == TIME:
        spans[TIME] = Span(piece.low, piece.high)
    extent = Extent(piece, regime, spans)
    for wealth in candidate.domains[regime] if candidate.domains else ():
        extent = _in_wealth(extent, wealth)
    return extent


def _never_negative(facts: Facts) -> list[sp.Expr]:
    """Where one of these is negative the model itself has no meaning, whatever range its states declare."""
    process = process_of(facts.structure)
    powers = sp.Tuple(*sp.flatten(process.volatilities)).atoms(sp.Pow)
    parts = [power.base for power in sp.ordered(powers) if not power.exp.is_Integer]
    parts += [jump.rate for jump in process.jumps]
    parts += [high - low for low, high in facts.structure.controls.values() if not (high - low).has(sp.oo)]
    return [spelled_out(facts, sp.S(part)) for part in parts]


def _lengths(piece: Piece, x: sp.Symbol, low: sp.Expr, equation: Equation) -> list[sp.Expr]:
    """Distances over which the value may change, the most telling first."""
    if (terminal := equation.boundary.terminal) is not None:
        return [sp.sqrt(equation.coefficient(x, x).xreplace({x: low}) * terminal.horizon)]
    value = piece.values[0]
    if piece.aversion is not None:
        return [low, at(1 / piece.aversion, x, low)]
    slope, bend = value.diff(x), value.diff(x, 2)
    return [low, *(at(top / bottom, x, low) for top, bottom in ((value, slope), (slope, bend)) if bottom != 0)]


def _unit(facts: Facts, choices: Iterable[sp.Expr]) -> sp.Expr:
    for choice in choices:
        with suppress(UndefinedError, TypeError):
            if 0 < abs(facts.number(choice)) < float("inf"):
                return sp.Abs(choice, evaluate=False)
    return sp.S.One


def _in_wealth(extent: Extent, wealth: sp.Expr) -> Extent:
    """The wealth takes the place of the first state in which it is linear."""
    for state in (state for state in extent.spans if state != TIME and wealth.has(state)):
        if wealth == state:
            return extent.with_spans({state: replace(extent.spans[state], low=sp.S.Zero)})
        if (line := linear_parts(wealth, state)) is not None:
            name = sp.Dummy("wealth", positive=True)
            moved = extent.on_edge(state, (name - line[0]) / line[1]).with_spans({name: Span(sp.S.Zero, sp.oo)})
            return replace(moved, wealths={**extent.wealths, wealth: name})
    return extent


def at(expression: sp.Expr, variable: sp.Symbol, point: sp.Expr) -> sp.Expr:
    """The expression at the point, without the integrals and the flows whose range is then empty."""
    moved = expression.subs(variable, point)
    empty = {part: sp.S.Zero for part in moved.atoms(sp.Integral) if part.limits[0][1] == part.limits[0][2]}
    empty |= {flow: flow.args[3][flow.args[0]] for flow in moved.atoms(Solved) if flow.args[2] == flow.args[4]}
    empty |= {flow: flow.args[2].rows[flow.args[0]][0] for flow in moved.atoms(Propagated) if flow.args[3] == 0}
    return moved.xreplace(empty)
