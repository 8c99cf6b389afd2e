"""Exact objects that a system of ODEs defines. Each is one component, counted from 0, of the system's solution."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import mpmath as mp
import sympy as sp

from derive.algebra.nodes import Implicit, NamedMatrix
from derive.algebra.walk import UndefinedError, Value, Walk, real, symbols_of

Numbers = tuple[Any, ...]
MOST_STEPS, MOST_VISITED = 3000, 200


def _numbers(walk: Walk, expressions: Any) -> Numbers:
    return tuple(real(walk(expression)) for expression in expressions)


def _constants(walk: Walk, function: sp.Lambda) -> Numbers:
    return tuple((symbol, walk(symbol)) for symbol in sp.ordered(symbols_of(function)))


def _field(function: sp.Lambda, constants: Numbers) -> Callable[..., mp.matrix]:
    outer = Walk(dict(constants))
    return lambda *point: mp.matrix(
        _numbers(Walk(dict(zip(function.variables, point, strict=True)), outer), function.expr)
    )


class Component(Implicit):
    def __new__(cls, index: int, *arguments: sp.Basic) -> "Component":
        return super().__new__(cls, sp.Integer(index), *arguments)

    def all_components(self, count: int) -> list[sp.Expr]:
        return [self.func(i, *self.args[1:]) for i in range(count)]


class Solved(Component):
    """Solved(i, Lambda((t, *y), rates), end, values, time): y' = rates, with y(end) = values."""

    def computed(self, walk: Walk) -> Value:
        index, field, end, values, time = self.args
        constants, goal = _constants(walk, field), real(walk(time))
        visited = _visited(field, constants, real(walk(end)), _numbers(walk, values), mp.mp.prec)
        if goal not in visited:
            # A search for a root asks for many times that lie close together.
            nearest = min(visited, key=lambda known: abs(known - goal))
            state = _integrated(_field(field, constants), nearest, visited[nearest], goal)
            if len(visited) > MOST_VISITED:
                visited.popitem()
            visited[goal] = state
        return visited[goal][int(index)]

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr | None:
        index, field, end, values, time = self.args
        if symbol in sp.Tuple(field, end, values).free_symbols:
            return None
        return field(time, *self.all_components(len(values)))[index] * time.diff(symbol)

    def _sympystr(self, printer: Any) -> str:
        return f"solved({printer._print(self.args[1].variables[1 + self.args[0]])}, {printer._print(self.args[4])})"

    def _latex(self, printer: Any) -> str:
        return self._sympystr(printer).replace("solved", r"\operatorname{solved}", 1)


@lru_cache(maxsize=32)
def _visited(
    field: sp.Lambda, constants: Numbers, end: mp.mpf, values: Numbers, precision: int
) -> dict[Any, mp.matrix]:
    """The times at which one solution is known so far."""
    return {end: mp.matrix(values)}


def _integrated(rates: Callable[..., mp.matrix], time: mp.mpf, state: mp.matrix, goal: mp.mpf) -> mp.matrix:
    """By extrapolating the midpoint rule. Like an integral, it is taken to fewer digits than the rest."""
    bits, step = min(mp.mp.prec - 10, max(mp.mp.prec - 50, 70)), goal - time
    for _ in range(MOST_STEPS):
        if time == goal:
            return state
        is_last = abs(step) >= abs(goal - time)
        step = goal - time if is_last else step
        if (found := _extrapolated(rates, time, state, step, bits)) is None:
            step /= 3
        else:
            time, state, step = goal if is_last else time + step, found, 1.4 * step
    raise UndefinedError("the ODEs need too many steps")


def _extrapolated(rates: Callable[..., mp.matrix], time: mp.mpf, state: mp.matrix, step: mp.mpf, bits: int) -> Any:
    """The state after one step, or None if the step is too long."""
    first, row = rates(time, *state), list[mp.matrix]()
    for level in range(1, bits // 6 + 1):
        short = step / (2 * level)
        before, now = state, state + short * first
        for i in range(1, 2 * level):
            before, now = now, before + 2 * short * rates(time + i * short, *now)
            if any(isinstance(entry, mp.mpc) or mp.mag(entry) > 10_000 for entry in now):
                return None
        improved = [now]
        for k, coarser in enumerate(row, 1):
            improved.append(improved[-1] + (improved[-1] - coarser) / (mp.mpf(level) ** 2 / (level - k) ** 2 - 1))
        row = improved
        if level > 2 and all(
            abs(best - other) <= mp.ldexp(abs(best) + abs(start), -bits)
            for best, other, start in zip(row[-1], row[-2], state, strict=True)
        ):
            return row[-1]
    return None


class Equilibrium(Component):
    """Equilibrium(i, Lambda(y, rates), near): where the rates vanish, by Newton's method from the point `near`."""

    def computed(self, walk: Walk) -> Value:
        index, field, near = self.args
        return _equilibrium(field, _constants(walk, field), _numbers(walk, near), mp.mp.prec)[int(index)]

    def _sympystr(self, printer: Any) -> str:
        return f"equilibrium({printer._print(self.args[1].variables[self.args[0]])})"

    def _latex(self, printer: Any) -> str:
        return self._sympystr(printer).replace("equilibrium", r"\operatorname{equilibrium}", 1)


@lru_cache(maxsize=64)
def _equilibrium(field: sp.Lambda, constants: Numbers, near: Numbers, precision: int) -> mp.matrix:
    rates, point = _field(field, constants), mp.matrix(near)
    for _ in range(30):
        here, slopes = rates(*point), mp.matrix(len(near))
        for i in range(len(near)):
            moved = point.copy()
            moved[i] += mp.ldexp(abs(point[i]) or 1, -precision // 3)
            slopes[:, i] = (rates(*moved) - here) / (moved[i] - point[i])
        point -= (change := mp.lu_solve(slopes, here))
        if all(abs(c) <= mp.ldexp(abs(p), -precision // 2) for c, p in zip(change, point, strict=True)):
            return point
    raise UndefinedError("the equations have no solution near the point given")


class LinearFlow(Component):
    """A solution of y' = M y, with the matrix as its first argument after the index and the point as its last."""

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr | None:
        index, matrix, *_, point = self.args
        if symbol in sp.Tuple(*self.args[:-1]).free_symbols:
            return None
        pairs = zip(matrix.rows[index], self.all_components(len(matrix.rows)), strict=True)
        return sp.Add(*(entry * component for entry, component in pairs)) * point.diff(symbol)

    def _entries(self, walk: Walk) -> Numbers:
        return tuple(_numbers(walk, row) for row in self.args[1].rows)


class Propagated(LinearFlow):
    """Propagated(i, M, start, s): the matrix exponential exp(M s) times the vector `start`."""

    def computed(self, walk: Walk) -> Value:
        index, _, start, span = self.args
        return (_exponential(self._entries(walk), real(walk(span)), mp.mp.prec) * walk(start))[int(index)]

    def _sympystr(self, printer: Any) -> str:
        index, matrix, start, span = map(printer._print, (self.args[0] + 1, *self.args[1:]))
        return f"(expm({matrix}*({span})) @ {start})_{index}"

    def _latex(self, printer: Any) -> str:
        index, matrix, start, span = map(printer._print, (self.args[0] + 1, *self.args[1:]))
        return rf"\left(e^{{{matrix} \left({span}\right)}} {start}\right)_{{{index}}}"


@lru_cache(maxsize=64)
def _exponential(entries: Numbers, span: mp.mpf, precision: int) -> mp.matrix:
    return mp.expm(mp.matrix(entries) * span)


class Decaying(LinearFlow):
    """Decaying(i, M, places, values, x): the solution that vanishes far out, and has these components at zero."""

    def modes(self, walk: Walk) -> list[tuple[Value, Value]]:
        """Pairs (weight, rate), such that the component is the sum of weight * exp(rate * x)."""
        index, _, places, values, _ = self.args
        rates, weights = _modes(self._entries(walk), tuple(map(int, places)), _numbers(walk, values), mp.mp.prec)
        return [(weights[int(index), k], rate) for k, rate in enumerate(rates)]

    def computed(self, walk: Walk) -> Value:
        x = real(walk(self.args[-1]))
        return mp.re(walk.sum([weight * mp.exp(rate * x) for weight, rate in self.modes(walk)]))

    def _sympystr(self, printer: Any) -> str:
        index, matrix, x = map(printer._print, (self.args[0] + 1, self.args[1], self.args[-1]))
        return f"sum(w_{index}(r)*exp(r*{x}) over the eigenvalues r of {matrix} with Re r < 0)"

    def _latex(self, printer: Any) -> str:
        index, matrix, x = map(printer._print, (self.args[0] + 1, self.args[1], self.args[-1]))
        below = rf"\substack{{\det({matrix} - r I) = 0 \\ \operatorname{{Re}} r < 0}}"
        return rf"\sum_{{{below}}} w_{{{index}}}(r) \, e^{{r {x}}}"


@lru_cache(maxsize=16)
def _modes(entries: Numbers, places: tuple[int, ...], values: Numbers, precision: int) -> tuple[Numbers, mp.matrix]:
    # A repeated eigenvalue is split by rounding, which costs a share of the digits.
    with mp.workprec(2 * precision):
        rates, vectors = mp.eig(mp.matrix(entries))
        noise = mp.ldexp(max(map(abs, rates)), -precision // 2)
        kept = [k for k, rate in enumerate(rates) if mp.re(rate) < -noise]
        if len(kept) != len(places):
            raise UndefinedError("the decaying modes do not match the conditions at zero")
        shares = mp.lu_solve(mp.matrix([[vectors[i, k] for k in kept] for i in places]), mp.matrix(values))
        weights = [[vectors[i, k] * share for k, share in zip(kept, shares, strict=True)] for i in range(len(entries))]
        return tuple(rates[k] for k in kept), mp.matrix(weights)


class LargestEigenvalue(Implicit):
    """Of a matrix with no negative entry off its diagonal, for which it is real."""

    @property
    def matrix(self) -> NamedMatrix:
        return self.args[0]

    def computed(self, walk: Walk) -> Value:
        matrix = walk(self.matrix)
        return matrix[0, 0] if matrix.rows == 1 else max(map(mp.re, mp.eig(matrix, right=False)))

    def _sympystr(self, printer: Any) -> str:
        return f"largest_eigenvalue({printer._print(self.matrix)})"

    def _latex(self, printer: Any) -> str:
        return rf"\lambda_{{\max}}\!\left({printer._print(self.matrix)}\right)"
