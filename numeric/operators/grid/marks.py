"""Where the equation has a kink or a jump that is known beforehand: along the surplus, and along a control."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, product

import numpy as np
import sympy as sp

from derive.criteria.boundary import Boundary
from derive.model.expect import spelled_out, support
from derive.model.facts import Facts
from derive.model.pieces import linear_parts, switches
from derive.process.terms import Derivative, JumpIntegral, Term

# Relative. A place this far from a mark is on one side of it, whatever the rounding.
BESIDE = sp.Rational(1, 10**12)
MOST_ATOMS, MOST_CORNERS = 6, 16


def ruinous_atoms(facts: Facts, terms: Sequence[Term], boundary: Boundary) -> list[sp.Expr]:
    """The surpluses from which a jump just reaches zero, if its size is a fixed one or a cap, at a control's bound.

    The equation jumps there, and the value has a kink. Without controls a fixed size is left out, as the grid lets it
    ruin from a share of a cell.
    """
    structure, sizes = facts.structure, {}
    for change in _changes(facts, terms) if boundary.absorbing is not None else ():
        bounds = {u: ends for u, ends in structure.controls.items() if change.has(u)}
        largest = {y: sp.oo for y in structure.laws if change.has(y)}
        for corner in islice(product(*bounds.values()), MOST_CORNERS) if structure.controls or largest else ():
            at = {u: spelled_out(facts, end) for u, end in zip(bounds, corner, strict=True)} | largest
            with suppress(ValueError):
                size = -change.xreplace(at)
                if size.free_symbols <= facts.values.keys() and not size.has(sp.oo, -sp.oo, sp.nan, sp.zoo):
                    sizes[facts.number(size)] = size
    return [sizes[number] for number in sorted(sizes) if 0 < number < np.inf][:MOST_ATOMS]


def marks_of(facts: Facts, terms: Sequence[Term], boundary: Boundary, control: sp.Symbol) -> list[sp.Expr]:
    """The values of a control at which the best may lie without being a stationary point."""
    zeros = switches(sp.Tuple(*(part for term in terms for part in term.expressions)), control)
    # Without diffusion, the best policy may hold the surplus still.
    slopes = [term for term in terms if isinstance(term, Derivative) and facts.structure.state in term.variables]
    if boundary.has_floor and all(len(term.variables) == 1 for term in slopes):
        zeros += [term.coefficient for term in slopes]
    if boundary.has_floor:
        zeros += _landings(facts, terms, boundary)
    marks = _roots(facts, zeros, control)
    # Where a coefficient jumps, the best value may be approached from one side only.
    steps = _roots(facts, _steps(terms), control)
    return list(sp.ordered(marks | {step * (1 + side * BESIDE) for step in steps for side in (-1, 1)}))


def _steps(terms: Sequence[Term]) -> list[sp.Expr]:
    """The functions at whose zeros a coefficient changes its formula."""
    return [test.lhs - test.rhs for term in terms for part in term.expressions for test in part.atoms(sp.Rel)]


def _changes(facts: Facts, terms: Sequence[Term]) -> list[sp.Expr]:
    return [dict(t.moves).get(facts.structure.state, sp.S.Zero) for t in terms if isinstance(t, JumpIntegral)]


def _landings(facts: Facts, terms: Sequence[Term], boundary: Boundary) -> Iterator[sp.Expr]:
    """Each vanishes where a capped or an extreme claim takes the surplus just to zero, or to a kink of the value."""
    x, laws, kinks = facts.structure.state, facts.structure.laws, ruinous_atoms(facts, terms, boundary)
    # The value has a kink too where a coefficient jumps with the surplus, as a premium does at a threshold.
    thresholds = _roots(facts, _steps(terms), x)
    kinks += [place for place in sp.ordered(thresholds) if place.free_symbols <= facts.values.keys()]
    # Under a penalty, a ruin that leaves no deficit may cost less than going on from zero.
    sides = (-1,) if boundary.absorbing is None or boundary.is_probability else (-1, 1)
    for change in _changes(facts, terms):
        sizes = [change, *(change.xreplace({cap: part}) for cap in change.atoms(sp.Min, sp.Max) for part in cap.args)]
        for y in (y for y in laws if change.has(y)):
            sizes += [change.xreplace({y: end}) for end in support(facts, laws[y]) if end != 0 and not end.is_infinite]
        yield from (x * (1 + side * BESIDE) + size for size in sizes for side in sides)
        yield from (x - kink + size for size in sizes for kink in kinks)


def _roots(facts: Facts, functions: Sequence[sp.Expr], control: sp.Symbol) -> set[sp.Expr]:
    """Of those that are linear in the control, and hold no claim."""
    lines = (linear_parts(function, control) for function in functions if not function.has(*facts.structure.laws))
    return {-line[0] / line[1] for line in lines if line is not None and line[1] != 0}
