"""Whether a control acts through a curve of the model's own shape, such as a response that is slow to start.

The Hamiltonian may then have a narrow peak anywhere in the control's range, and a search needs a fine scan. Controls
that act through each other, as in a product, may gain together where none gains alone, and are scanned together.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import combinations

import numpy as np
import sympy as sp

from derive.algebra.signs import Sign
from derive.model.facts import Facts
from derive.process.process import process_of
from derive.process.terms import Derivative, JumpIntegral, Source, Term
from derive.verification.far.region import EVERYWHERE, Region
from numeric.compile.lambdify import Array, vectorised

# Of a range, and of a control's unit.
FINE_SHARES = np.linspace(0, 1, 41)
FINE_MULTIPLES = 2.0 ** np.arange(-7, 7.1, 1 / 3)
# A curve of one control is cheap to read, so it is read at sizes a thousandth apart, whatever the control's unit.
ALL_SIZES = np.exp(np.arange(-21, 28, 1e-3))
MOST_LANDMARKS = 24
# The most trials in a scan of several controls together.
JOINT_TRIALS = 200


@lru_cache(maxsize=1024)
def is_quadratic(coefficient: sp.Expr, control: sp.Symbol) -> bool:
    return bool(coefficient.is_polynomial(control)) and not coefficient.diff(control, 2).has(control)


def is_shaped(facts: Facts, terms: Iterable[Term], control: sp.Symbol) -> bool:
    """A cap on a claim is no such curve, nor is a utility that bends one way. Their searches have their own care."""
    laws = facts.structure.laws
    written = sp.Tuple(*(part for term in process_of(facts.structure).terms for part in term.expressions))
    if any(cap.has(control) and cap.has(*laws) for cap in written.atoms(sp.Min, sp.Max, sp.Piecewise)):
        return False
    for term in terms:
        parts = [part for part in term.expressions if part.has(control)]
        if isinstance(term, JumpIntegral):
            if (term.rate.has(control) and len(parts) > 1) or any(_is_mixed(part, control, control) for part in parts):
                return True
        elif not all(is_quadratic(part, control) for part in parts):
            if not isinstance(term, Source) or not _bends_one_way(facts, term.amount, control):
                return True
    return False


def _bends_one_way(facts: Facts, amount: sp.Expr, control: sp.Symbol) -> bool:
    if amount.has(sp.Min, sp.Max, sp.Piecewise, sp.Abs):
        return False
    ranges = dict.fromkeys(amount.free_symbols - facts.values.keys(), EVERYWHERE)
    if facts.structure.controls[control][0] == 0:
        ranges[control] = sp.S.Zero, sp.oo
    # A factor that is free of the control cannot turn the bend round along its range.
    bend = sp.powsimp(sp.factor_terms(amount.diff(control, 2))).as_independent(control, as_Add=False)[1]
    return any(Region(facts, ranges).proves(bend, sign, (control,)) for sign in (Sign.NONNEGATIVE, Sign.NONPOSITIVE))


def landmarks(facts: Facts, terms: Iterable[Term], control: sp.Symbol) -> Array:
    """The peaks, troughs and shoulders of the curves through which the control acts, the nearest to zero first."""
    parts = (part for term in terms for part in term.expressions)
    curves = {curve for part in parts for curve in _curves(part, control, set(facts.values))}
    places, found = np.r_[-ALL_SIZES[::-1], ALL_SIZES], [np.empty(0)]
    low, high = (facts.number(end) if end.is_number else None for end in facts.structure.controls[control])
    places = places[(places >= (-np.inf if low is None else low)) & (places <= (np.inf if high is None else high))]
    for curve in sp.ordered(curves):
        is_smooth = not curve.has(sp.Min, sp.Max, sp.Piecewise, sp.Abs)
        for shape in (curve, curve.diff(control, 2)) if is_smooth else (curve,):
            found.append(_turns(places, vectorised(facts, shape, control)(places)))
    turns = np.unique(np.concatenate(found))
    return turns[np.argsort(np.abs(turns))][:MOST_LANDMARKS]


def _curves(part: sp.Expr, control: sp.Symbol, constants: set[sp.Symbol]) -> Iterator[sp.Expr]:
    """The largest parts that depend on the control alone."""
    if not part.has(control) or (isinstance(part, sp.Expr) and is_quadratic(part, control)):
        return
    if not (others := part.free_symbols - constants - {control}):
        if isinstance(part, sp.Expr):
            yield part
        return
    for inner in part.as_independent(*others) if part.is_Add or part.is_Mul else ():
        if not inner.has(*others):
            yield from _curves(inner, control, constants)
    for inner in part.args:
        yield from _curves(inner, control, constants)


def _turns(places: Array, values: Array) -> Array:
    """Where the values turn from rising to falling or back, by more than rounding."""
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        moving = np.flatnonzero(np.abs(steps) > 1e-11 * np.abs(values[1:]))
    return places[moving[1:][np.diff(np.sign(steps[moving])) != 0]]


def entangled(terms: Iterable[Term], controls: Sequence[sp.Symbol]) -> list[sp.Symbol]:
    """Controls that act through each other. A variance is convex in its controls, and a jump has its own search."""
    parts = [
        part
        for term in terms
        if not isinstance(term, JumpIntegral) and not (isinstance(term, Derivative) and len(term.variables) > 1)
        for part in term.expressions
    ]
    pairs = [pair for pair in combinations(controls, 2) if any(_is_mixed(part, *pair) for part in parts)]
    return [control for control in controls if any(control in pair for pair in pairs)]


@lru_cache(maxsize=1024)
def _is_mixed(part: sp.Expr, first: sp.Symbol, second: sp.Symbol) -> bool:
    return bool(part.has(first) and part.has(second) and part.diff(first).has(second))


def joint_trials(ends: Sequence[tuple[Array, Array]], units: Sequence[float]) -> Array:
    """Every combination of a few values of each control, shaped (control, trial, ...)."""
    count = max(int(JOINT_TRIALS ** (1 / len(ends))), 2)
    shares, tables = np.linspace(0, 1, count), []
    for (low, high), unit in zip(ends, units, strict=True):
        nearest = np.clip(0, low, high)
        # A wide range is crossed in multiples of the unit, on each side of zero that it has.
        sides = [side for side, end in ((1, high), (-1, low)) if np.any(end != nearest)] or [1]
        sizes = np.resize(np.outer(np.geomspace(1 / 16, 16, count // len(sides)), sides), count) * unit
        even = [low + share * (high - low) for share in shares]
        wide = [np.clip(nearest + size, low, high) for size in sizes]
        tables.append(np.where(high - low <= 16 * unit, even, wide))
    picks = np.indices((count,) * len(ends)).reshape(len(ends), -1)
    return np.array(np.broadcast_arrays(*(table[pick] for table, pick in zip(tables, picks, strict=True))))
