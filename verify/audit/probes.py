"""Points at which a false claim is likeliest to fail: the ends of ranges, far values, and both sides of each switch."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import mpmath as mp
import numpy as np
import sympy as sp

from derive.algebra.exact import exact
from derive.algebra.walk import symbols_of
from derive.errors import RuinlabError
from derive.model.pieces import linear_parts
from verify.audit.points import FAR_STAND_INS, Point, distinct_parts, range_of, short
from verify.audit.symbols import with_exact_decimals

FAR_VARIABLES = (30, 1000, 10**6, sp.Rational(1, 10**4))
FAR_PARAMETERS = (10, sp.Rational(1, 10), -1, 0, 100, sp.Rational(1, 100))
MOST_SWITCHES, MOST_EVALUATIONS, STRETCHES = 12, 200, 14


def _allowed(point: Point, symbol: sp.Symbol, values: Sequence[sp.Expr], where: sp.Basic) -> Iterator[Point]:
    for value in dict.fromkeys(values):
        with suppress(RuinlabError):
            if value != point.coordinate(symbol) and is_within(moved := point.moved(symbol, value), where):
                yield moved


def is_within(point: Point, where: sp.Basic) -> bool:
    for symbol, value in point.variables.items():
        low, high = range_of(point, symbol, where)
        if not low - 1e-30 * abs(low) <= point.value(value) <= high + 1e-30 * abs(high):
            return False
    return bool(point.value(where))


def at_the_ends(point: Point, where: sp.Basic, far_out: bool) -> Iterator[Point]:
    """Each variable at zero, at each end of its range or just inside, and far out."""
    for symbol in point.variables:
        with suppress(RuinlabError):
            ends = range_of(point, symbol, where)
            finite = [float(end) for end in ends if mp.isfinite(end)]
            values = [sp.S.Zero, *(exact(end) for end in finite if float(f"{end:.12g}") == end)]
            values += [
                exact(float(f"{end + side * 1e-7 * abs(end):.12g}")) for end in finite if end for side in (1, -1)
            ]
            values += [
                sign * sp.S(far)
                for sign, end in zip((-1, 1), ends, strict=True)
                if mp.isinf(end)
                for far in (*FAR_VARIABLES, *(30 * unit for unit in point.case.units[1:])) * far_out
            ]
            yield from _allowed(point, symbol, values, where)


def along_each_variable(point: Point, where: sp.Basic) -> Iterator[Point]:
    """A claim may fail on one stretch of a variable only. Points with the same parameters cost little."""
    for symbol in point.variables:
        with suppress(RuinlabError):
            low, high = map(float, range_of(point, symbol, where))
            if np.isfinite(high - low):
                values = [*np.linspace(low, high, STRETCHES // 2)[1:-1]]
            else:
                sizes = np.outer([*map(float, point.case.units[:2])], np.geomspace(0.05, 50, STRETCHES)).ravel()
                values = [*(low + sizes if np.isfinite(low) else min(high, 0) - sizes)]
            yield from _allowed(point, symbol, [*map(short, values)], where)


def far_laws(point: Point, where: sp.Basic) -> Iterator[Point]:
    """Other laws in the place of one that is left open."""
    for law in FAR_STAND_INS if point.stand_ins else ():
        with suppress(RuinlabError):
            laws = dict.fromkeys(point.stand_ins, law)
            if is_within(moved := Point(point.case.replace(laws), point.variables, laws), where):
                yield moved


def far_parameters(point: Point, fixed: frozenset[str], where: sp.Basic, factors: int) -> Iterator[Point]:
    """One parameter at a time, with another size or sign."""
    for factor in FAR_PARAMETERS[:factors]:
        for symbol, value in point.case.facts.values.items():
            if symbol.name not in fixed:
                yield from _allowed(point, symbol, [short((value or sp.Rational(1, 20)) * factor)], where)


def around_switches(point: Point, relation: sp.Basic, fixed: frozenset[str] | None, where: sp.Basic) -> Iterator[Point]:
    """Where a condition changes, and just on each side. Parameters move too, unless `fixed` is None."""
    gaps = []
    for part in distinct_parts(relation)[:-1]:
        if isinstance(part, sp.Rel) or isinstance(part, sp.Min | sp.Max) and len(part.args) == 2:
            gaps.append(with_exact_decimals(part.args[0] - part.args[1]))
    movable = [*point.variables, *(s for s in point.case.facts.values if fixed is not None and s.name not in fixed)]
    for gap in list(dict.fromkeys(gaps))[:MOST_SWITCHES]:
        symbols = [symbol for symbol in movable if symbol in symbols_of(gap)]
        yield from islice((moved for symbol in symbols for moved in _on_the_switch(point, gap, symbol, where)), 4)
        for symbol in symbols:
            if (crossing := _crossing(point, gap, symbol)) is not None:
                sides = [exact(float(f"{crossing * (1 + step):.7g}")) for step in (1e-3, -1e-3, 0.1, -0.1)]
                found = list(_allowed(point, symbol, sides, where))
                if found := found + list(_with_its_fellows(point, symbol, sides[2:], movable, where)):
                    yield from found
                    break


def _with_its_fellows(
    point: Point, symbol: sp.Symbol, values: Sequence[sp.Expr], movable: Sequence[sp.Symbol], where: sp.Basic
) -> Iterator[Point]:
    """Under an assumption such as c < c1, one parameter can go far only if the other goes along."""
    facts = point.case.facts
    tied = (need.condition.free_symbols for need in facts.structure.requirements if need.condition.has(symbol))
    if len(fellows := set().union(*tied) & facts.values.keys() & set(movable)) > 1 and facts.values[symbol]:
        for value in values:
            with suppress(RuinlabError):
                case = point.case.replace({s: facts.values[s] * value / facts.values[symbol] for s in fellows})
                if is_within(moved := Point(case, point.variables, point.stand_ins), where):
                    yield moved


def _on_the_switch(point: Point, gap: sp.Expr, symbol: sp.Symbol, where: sp.Basic) -> Iterator[Point]:
    """A strict inequality, or an indicator, may be wrong there alone. Only an exact value will do.

    A switch at zero or beyond it is out of reach of the search by factors, so its two sides are taken here.
    """
    values = {**point.case.facts.values, **point.variables}
    if gap.is_rational_function() and symbols_of(gap) <= values.keys():
        rest = sp.numer(sp.together(gap.xreplace({s: value for s, value in values.items() if s != symbol})))
        if rest.is_polynomial(symbol) and (line := linear_parts(rest, symbol)) is not None and line[1] != 0:
            if (root := -line[0] / line[1]).is_Rational:
                is_beyond = root * values[symbol] <= 0
                beside = [root + side * (abs(root) or abs(values[symbol])) / 100 for side in (-1, 1) if is_beyond]
                yield from _allowed(point, symbol, [root, *beside], where)


def _crossing(point: Point, gap: sp.Expr, symbol: sp.Symbol) -> float | None:
    def is_positive(value: float) -> bool:
        return bool(Point(point.case, {**point.variables, symbol: exact(value)}).measure(gap, 30)[0] > 0)

    start = float(point.value(point.coordinate(symbol))) or 0.1
    for factor in (2, 0.5, 10, 0.1, 300, 0.003, 1e5, 1e-5):
        with suppress(RuinlabError):
            near, far, here = start, start * factor, is_positive(start)
            if is_positive(far) != here:
                for _ in range(18):
                    middle = float(np.sign(start) * np.sqrt(near * far))
                    near, far = (middle, far) if is_positive(middle) == here else (near, middle)
                return near
    return None


def least_margin(
    point: Point, fixed: frozenset[str] | None, where: sp.Basic, margin: Callable[[Point], float]
) -> Point:
    """Where Nelder and Mead's search, in the logarithms of the sizes, finds an inequality nearest to failing."""
    from scipy.optimize import minimize

    values = point.case.facts.values
    symbols = [
        s
        for s in (*point.variables, *(s for s in values if fixed is not None and s.name not in fixed))
        if point.coordinate(s)
    ]
    start = np.array([float(point.value(point.coordinate(symbol))) for symbol in symbols])

    def placed(logarithms: np.ndarray) -> Point:
        moved = dict(zip(symbols, map(short, start * np.exp(logarithms.clip(-14, 14))), strict=True))
        case = point.case.replace({symbol: value for symbol, value in moved.items() if symbol in values})
        return Point(case, {s: moved.get(s, value) for s, value in point.variables.items()}, point.stand_ins)

    def cost(logarithms: np.ndarray) -> float:
        with suppress(RuinlabError):
            if is_within(trial := placed(logarithms), where):
                return margin(trial)
        return 10.0

    if not symbols:
        return point
    simplex = np.vstack([np.zeros(len(symbols)), 0.7 * np.eye(len(symbols))])
    found = minimize(
        cost, simplex[0], method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": MOST_EVALUATIONS}
    )
    return placed(found.x) if found.fun < 10 else point


def in_round_numbers(
    point: Point, home: Point, where: sp.Basic, fails: Callable[[Point], bool], parameters: bool
) -> Point:
    """A counterexample that a referee can redo: the model's own values where they serve, and else few digits."""
    for symbol in (*(point.case.facts.values if parameters else ()), *point.variables):
        if not (value := point.coordinate(symbol)).is_Rational:
            continue
        usual = [home.case.facts.values[symbol]] if symbol in home.case.facts.values else [sp.S.One, sp.S(2), sp.S.Half]
        for candidate in (*usual, *(exact(float(f"{float(value):.{digits}g}")) for digits in (1, 2, 3))):
            if candidate == value:
                break
            if (moved := next(_allowed(point, symbol, [candidate], where), None)) is not None and fails(moved):
                point = moved
                break
    return point


def nearby(point: Point, fixed: frozenset[str] | None) -> Point:
    """With everything a little off, so that what holds at isolated values alone can be told from the rest."""
    values = {} if fixed is None else {s: v for s, v in point.case.facts.values.items() if s.name not in fixed}
    for i, (symbol, value) in enumerate([*values.items(), *point.variables.items()]):
        for side in (1, -1):
            with suppress(RuinlabError):
                size = float(point.value(value))
                point = point.moved(symbol, exact(float(f"{size + side * (abs(size) or 1) * (3 + i) * 1e-4:.9g}")))
                break
    return point
