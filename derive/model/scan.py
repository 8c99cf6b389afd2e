"""A numerical test that an expression is nowhere positive on a region.

The region is a cube of shares between 0 and 1, of which the states and the controls are functions. The expression is
estimated on a grid in that cube with a bound on its rounding, and then more closely about each peak that comes near
zero. A scan is a question to `Facts`, so a remembered derivation repeats it for new values of the parameters.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial, reduce
from typing import Any

import numpy as np
import sympy as sp

from derive.algebra.estimate import Bounded, Estimates, Node, compiled, is_estimable
from derive.algebra.exact import exact
from derive.algebra.floats import Point, in_floats
from derive.algebra.nodes import Named
from derive.algebra.walk import UndefinedError, symbols_of
from derive.model.facts import Facts, Test

Array = Any
Formulas = Mapping[sp.Symbol, sp.Expr]
# Functions of time that are known by numbers alone, by their names.
Tables = Mapping[str, Callable[[float], float]]

# The points of a grid, along one axis and in all. An integral or a root is taken point by point, so it gets fewer.
MOST_ALONG, MOST_POINTS, MOST_SLOW_POINTS = 64, 40_000, 400
# How near the ends of each share the grid goes.
INSET = 1e-4
# The relative error that is allowed for in whatever is taken point by point.
SLOW_ERROR = 1e-9
# The expression counts as positive where it exceeds this many times its error.
MARGIN = 8
# The peaks that are looked at closely, and the points that then lie between a peak's two neighbours.
MOST_PEAKS, CLOSER = 24, 41
# Where double precision gives no value, up to this many points are taken in mpmath. That is not done in this outer
# part of a share, where an endless range overflows.
PRECISE_POINTS, OUTER = 16, 0.15
# With this power of the odds, a grid of shares spans sixteen orders of magnitude, and is still dense about the middle.
STRETCH = 4


@dataclass(frozen=True)
class Span:
    """The range of one variable. An infinite one is measured in the `unit`, from its finite end or its `centre`."""

    low: sp.Expr
    high: sp.Expr
    unit: sp.Expr = sp.S.One
    centre: sp.Expr = sp.S.Zero

    def at(self, share: sp.Expr) -> sp.Expr:
        odds = (share / (1 - share)) ** STRETCH
        if self.low == -sp.oo:
            return self.centre + self.unit * (odds - 1 / odds) if self.high == sp.oo else self.high - self.unit / odds
        return self.low + (self.unit * odds if self.high == sp.oo else (self.high - self.low) * share)

    def conditions(self, variable: sp.Symbol) -> list[sp.Basic]:
        ends = [(self.low, variable), (variable, self.high)]
        return [sp.Lt(*pair, evaluate=False) for pair in ends if not sp.Tuple(*pair).has(sp.oo, -sp.oo)]


class Scan(Test):
    """Scan(expression, shares, meanings, names): the last two are pairs of a symbol and its formula."""

    @cached_property
    def _split(self) -> "_Split":
        expression, shares, meanings, names = self.args
        return _Split(expression, shares.args, dict(meanings.args), dict(names.args))

    def passes(self, facts: Facts) -> bool | None:
        try:
            return self.counterexample(facts) is None
        except UndefinedError:
            return None

    def counterexample(self, facts: Facts, tables: Tables | None = None) -> Point | None:
        """The variables at a point where the expression is positive. UndefinedError if it has no value anywhere."""
        split, constants = self._split, {}
        for part, (source, node) in split.constants.items():
            value, error = facts.estimates[source]
            if not error <= SLOW_ERROR * abs(value):
                value = facts.given(split.names).number(part)
                error = np.spacing(abs(value)) if np.isfinite(value) else 0.0
            constants[node] = value, error
        with np.errstate(all="ignore"):
            shares = split.grid
            # Scans of one region share what they have in common, as a value and its slope do.
            kept = facts.at_these_values.setdefault((Scan, split.shares, shares[0].size), Estimates({}, arrays=True))
            estimates = split.estimated(shares, constants, tables or {}, kept)
            excess = split.excess(estimates, shares)
            if not (excess > 0).any():
                if (is_unknown := np.isnan(excess) & split.middle).any():
                    if (found := self._precisely(facts, shares, is_unknown)) is not None:
                        return found
                if not (closer := _about_peaks(shares, excess)):
                    return None
                estimates = split.estimated(closer, constants, tables or {})
                excess = split.excess(estimates, closer)
        if not (excess > 0).any():
            return None
        # SciPy's special functions can be far less accurate than is allowed for, so mpmath has the last word.
        suspect = split.point(estimates, excess)
        if tables or not split.slow or self._is_positive(facts, {share: suspect[share] for share in split.shares}):
            return suspect
        return self._precisely(facts, shares, np.ones([own.size for own in shares], bool))

    def passes_on_grid(self, parameters: Estimates) -> Array:
        split = self._split
        if len(split.shares) != 1 or split.slow:
            return False
        constants = {node: parameters[source] for source, node in split.constants.values()}
        shares = [split.grid[0][None]]
        excess = split.excess(split.estimated(shares, constants, {}), shares)
        is_clear = ((excess <= 0) | np.isnan(excess) & ~split.middle).all(axis=1) & ~_near_zero(excess, 1).any(axis=1)
        return is_clear[:, None]

    def _precisely(self, facts: Facts, shares: list[Array], is_unknown: Array) -> Point | None:
        places, has_value = np.argwhere(is_unknown), (self._split.middle & ~is_unknown).any()
        for place in places[:: 1 + len(places) // PRECISE_POINTS]:
            point = {s: float(own.flat[i]) for s, own, i in zip(self._split.shares, shares, place, strict=True)}
            with suppress(UndefinedError):
                if self._is_positive(facts, point):
                    return {symbol: self._at(facts, point).number(symbol) for symbol in self._split.meanings}
                has_value = True
        if not has_value:
            raise UndefinedError("the expression has no value on the region.")
        return None

    def _at(self, facts: Facts, shares: Point) -> Facts:
        places = {share: exact(place) for share, place in shares.items()}
        # The named constants are found once, and not anew for each point.
        named, used = facts.given(self._split.names), symbols_of(sp.Tuple(self.args[0], self.args[2]))
        constants = {name: named.value(name) for name in self._split.names if name in used}
        return facts.given({**dict(self.args[2].args), **constants, **places})

    def _is_positive(self, facts: Facts, shares: Point) -> bool:
        here, expression = self._at(facts, shares), self.args[0]
        size = sum(abs(here.value(term)) for term in sp.Add.make_args(expression))
        return bool(here.value(expression) > SLOW_ERROR * size)


class _Split:
    """An expression in three layers: constants, what is taken point by point, and what is estimated on arrays."""

    def __init__(self, expression: sp.Expr, shares: tuple[sp.Symbol, ...], meanings: Formulas, names: Formulas) -> None:
        self.shares, self._given = shares, meanings
        self._shares_in, self._layered = cache(self._shares_of), cache(self._in_layers)
        # What depends on no share is one more named constant.
        self.names = {**names, **{symbol: meanings[symbol] for symbol in meanings if not self._shares_in(symbol)}}
        self._varying = [*shares, *(symbol for symbol in meanings if symbol not in self.names)]
        self._constants: dict[sp.Expr, sp.Symbol] = {}
        # Each with the symbol that stands for it, and with what stands for each of its own symbols.
        self.slow: dict[sp.Expr, tuple[sp.Symbol, dict[sp.Symbol, sp.Expr]]] = {}
        self.meanings: dict[sp.Symbol, sp.Expr] = {}
        whole = self._layered(expression)
        self._node = cache(partial(compiled, points=tuple(self.meanings.items())))
        self._whole = self._node(whole)
        # For each constant, the node that estimates it from the parameters, and the one that takes that estimate.
        named = partial(compiled, points=tuple(self.names.items()))
        self.constants = {part: (named(part), self._node(symbol)) for part, symbol in self._constants.items()}

    def _shares_of(self, part: sp.Basic) -> frozenset[sp.Symbol]:
        symbols = symbols_of(part)
        inner = (self._shares_in(self._given[symbol]) for symbol in symbols & self._given.keys())
        return (symbols & set(self.shares)).union(*inner)

    def _in_layers(self, part: Any) -> sp.Basic:
        if part in self._given and part in self._varying:
            self.meanings[part] = self._layered(self._given[part])
            return part
        if part in self.shares or part.is_Atom and not part.is_Symbol:
            return part
        if isinstance(part, sp.Expr) and symbols_of(part).isdisjoint(self._varying):
            return self._constants.setdefault(part, _stand_in(part, tuple(self.names.items())))
        if part.is_Add or part.is_Mul:
            # All that is constant goes into one number, as each operation on arrays costs more than many on numbers.
            constant, varying = part.as_independent(*self._varying, as_Add=part.is_Add)
            parts = [*part.func.make_args(varying), *([] if constant == part.func.identity else [constant])]
            return part.func(*map(self._layered, parts), evaluate=False)
        if isinstance(part, Named):
            return self._layered(part.written_out())
        if isinstance(part, sp.Piecewise):
            return sp.Piecewise(*((self._layered(a), self._layered(b)) for a, b in part.args), evaluate=False)
        if is_estimable(part):
            return part.func(*map(self._layered, part.args), evaluate=False)
        inputs = {symbol: self._layered(symbol) for symbol in sp.ordered(symbols_of(part))}
        return self.slow.setdefault(part, (sp.Dummy(), inputs))[0]

    @cached_property
    def grid(self) -> list[Array]:
        """The values of each share, along an axis of its own."""
        slow_axes = max((len(self._shares_in(part)) for part in self.slow), default=0)
        count = min(MOST_ALONG, MOST_POINTS ** (1 / len(self.shares)), MOST_SLOW_POINTS ** (1 / max(slow_axes, 1)))
        along = np.linspace(INSET, 1 - INSET, 2 * int(count / 2))
        return list(np.ix_(*[along] * len(self.shares)))

    @cached_property
    def middle(self) -> Array:
        return reduce(np.logical_and, ((own > OUTER) & (own < 1 - OUTER) for own in self.grid))

    def estimated(
        self, shares: list[Array], constants: Mapping[Node, Bounded], tables: Tables, kept: Estimates | None = None
    ) -> Estimates:
        estimates = Estimates({}, arrays=True) if kept is None else kept
        for symbol, values in zip(self.shares, shares, strict=True):
            estimates[self._node(symbol)] = values, 0.0
        for node, (value, error) in constants.items():
            estimates[node] = np.float64(value), error
        for part, (symbol, inputs) in self.slow.items():
            arrays = [estimates[self._node(one)][0] for one in inputs.values()]
            values = _point_by_point(part, list(inputs), tables)(*arrays)
            estimates[self._node(symbol)] = values, SLOW_ERROR * np.abs(values)
        return estimates

    def excess(self, estimates: Estimates, shares: list[Array]) -> Array:
        """By how much the expression exceeds what rounding explains; NaN where that is not known."""
        value, error = estimates[self._whole]
        return np.where(np.isfinite(error), value - MARGIN * error, np.nan) + 0 * sum(shares)

    def point(self, estimates: Estimates, excess: Array) -> Point:
        """The middle one of those at which the expression is positive, as the first and the last are extreme."""
        places = np.argwhere(excess > 0)
        place = tuple(places[np.argmin(np.abs(places - np.median(places, axis=0)).sum(axis=1))])
        values = {symbol: estimates[self._node(symbol)][0] for symbol in (*self.shares, *self.meanings)}
        return {symbol: float(np.broadcast_to(value, excess.shape)[place]) for symbol, value in values.items()}


@lru_cache(maxsize=5000)
def _stand_in(constant: sp.Expr, names: tuple[tuple[sp.Symbol, sp.Expr], ...]) -> sp.Symbol:
    """The same in every scan, so that they can share their work."""
    return sp.Dummy()


def _point_by_point(part: sp.Expr, symbols: list[sp.Symbol], tables: Tables) -> Callable[..., Array]:
    if part.func.__name__ in tables:
        return np.vectorize(tables[part.func.__name__], otypes=[float])
    function = in_floats(part, symbols, lambda number: float(sp.N(number)))
    return np.vectorize(lambda *values: function(dict(zip(symbols, map(float, values), strict=True))), otypes=[float])


def _near_zero(excess: Array, axis: int) -> Array:
    """The inner points that are peaks along the axis, and so sharp that a positive part may lie beside them."""
    along = excess.swapaxes(axis, 0)
    left, middle, right = along[:-2], along[1:-1], along[2:]
    is_peak = (middle > left) & (middle >= right)
    return (is_peak & (middle + (middle - left) + (middle - right) > 0)).swapaxes(axis, 0)


def _about_peaks(shares: list[Array], excess: Array) -> list[Array]:
    """A short line of points across each such peak, as one flat array for each share."""
    lines = []
    for axis in range(excess.ndim):
        is_near = _near_zero(excess, axis)
        places = np.argwhere(is_near) if is_near.any() else ()
        for place in places[:: 1 + len(places) // MOST_PEAKS]:
            line = [np.full(CLOSER, own.flat[i]) for own, i in zip(shares, place, strict=True)]
            line[axis] = np.linspace(shares[axis].flat[place[axis]], shares[axis].flat[place[axis] + 2], CLOSER)
            lines.append(line)
    return [np.concatenate(parts) for parts in zip(*lines, strict=True)]
