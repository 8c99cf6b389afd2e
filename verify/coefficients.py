"""The stated model as functions of arrays, for the simulation and for the residual of numbers.

They take a table, which has a row for each state, then one for the time and one for each control.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from derive.errors import UnsupportedError
from derive.model.facts import Facts
from derive.model.structure import DEFICIT, SURPLUS_BEFORE, TIME, VALUE
from numeric.compile.lambdify import Array, vectorised
from verify.stated import MOVE, Aim, Regime, bases_of_roots, number, stated
from verify.variables import Variable

# Relative. A cap that is set at the surplus itself leaves exactly zero, which rounding must not turn into ruin.
ROUNDING = 1e-9


def _variables(facts: Facts) -> tuple[sp.Symbol, ...]:
    return *facts.structure.states, TIME, *facts.structure.controls


def _is_in(regime: Regime, table: Array) -> Array:
    structure = regime.facts.structure
    tests = [np.abs(table[structure.states.index(state)] - float(v)) < 1e-9 for state, v in structure.regime.items()]
    return np.all(tests, axis=0) if tests else np.ones(table.shape[1:], bool)


class Rows:
    """Some expressions of each regime, as a function of a table and of a row for each of the `further` symbols."""

    def __init__(
        self, regimes: Sequence[Regime], pick: Callable[[Regime], Iterable[sp.Expr]], *further: sp.Symbol
    ) -> None:
        self._regimes, structure = regimes, regimes[0].facts.structure
        self._symbols = (*_variables(regimes[0].facts), *further)
        self._parts = [[sp.S(part) for part in pick(regime)] for regime in regimes]
        if all(parts == self._parts[0] for parts in self._parts):
            del self._parts[1:]
        self.whole = sp.Tuple(*(part for parts in self._parts for part in parts))
        self.is_zero = all(part == 0 for part in self.whole)
        # Whether they may change between two jumps.
        self.vary = self.whole.has(*structure.continuous, TIME, *structure.controls)

    @cached_property
    def _functions(self) -> list[list[tuple[Callable[..., Array], list[int]]]]:
        """Each with the rows that it needs."""

        def compiled(facts: Facts, part: sp.Expr) -> tuple[Callable[..., Array], list[int]]:
            if not (needed := [i for i, symbol in enumerate(self._symbols) if part.has(symbol)]):
                constant = np.array(facts.number(part))
                return lambda: constant, needed
            return vectorised(facts, part, *(self._symbols[i] for i in needed)), needed

        return [
            [compiled(r.facts, part) for part in parts] for r, parts in zip(self._regimes, self._parts, strict=False)
        ]

    def __call__(self, table: Array, *further: Array) -> Array:
        given = dict(enumerate(table)) | dict(enumerate(further, len(self._symbols) - len(further)))
        found = np.empty((len(self._parts[0]), *table.shape[1:]))
        for regime, functions in zip(self._regimes, self._functions, strict=False):
            inside = _is_in(regime, table) if len(self._parts) > 1 else ...
            for row, (function, needed) in enumerate(functions):
                found[row, inside] = function(*(given[i][inside] for i in needed))
        return found


class Jump:
    """One kind of event in one regime."""

    def __init__(self, regime: Regime, index: int) -> None:
        facts, changes = regime.facts, regime.events[index].changes
        claims = {y: Variable(facts, y) for y in facts.structure.laws if sp.Tuple(*changes).has(y)}
        order = sorted(claims, key=lambda y: not claims[y].is_finite)
        self.claims = [claims[y] for y in order]
        # A function of a table and of each claim.
        self.changes = Rows([regime], lambda _: changes, *order)


class Coefficients:
    def __init__(self, facts: Facts) -> None:
        self.facts, self.regimes, structure = facts, stated(facts), facts.structure
        first = self.regimes[0]
        self.aims, self.count = first.aims, len(structure.states)
        self.controls = [u.name for u in structure.controls]
        self.continuous = [structure.states.index(state) for state in structure.continuous]
        self.drifts = Rows(self.regimes, lambda regime: regime.drifts)
        self.rates = Rows(self.regimes, lambda regime: [event.rate for event in regime.events])
        self.bounds = Rows(self.regimes, lambda regime: [end for ends in regime.bounds.values() for end in ends])
        self.margins = Rows(self.regimes, lambda regime: regime.margins)
        # The gradient of each margin in the states.
        gradients = [[facts.number(margin.diff(state)) for state in structure.states] for margin in first.margins]
        self.normals, self.has_floor = np.array(gradients).reshape(-1, self.count), bool(gradients)
        ends = [(-sp.oo, sp.oo), *((state.low, state.high) for state in structure.further)]
        self.low, self.high = np.array([[number(facts, end) for end in pair] for pair in ends]).T
        # By the index of the event with renewal arrivals, if there is one.
        self.waits = {i: Variable(facts, event.wait) for i, event in enumerate(first.events) if event.wait is not None}
        laws = (law for regime in self.regimes for law in regime.facts.structure.laws.values())
        self.has_moving_laws = any(part.has(*_variables(facts)) for law in laws for part in law.expressions())
        self._jumps: dict[tuple[int, int], Jump] = {}

        # These have a row for each player.
        self.accrual = self._for_players(lambda aim: aim.running - aim.discount * VALUE, VALUE)
        self.terminal = self._for_players(lambda aim: aim.terminal)
        self.aversion = self._for_players(lambda aim: aim.aversion)
        self.amount = self._for_players(lambda aim: aim.amount, MOVE)
        self._charge = self._for_players(lambda aim: aim.charge, SURPLUS_BEFORE, DEFICIT)

        # Where one state alone diffuses, one Brownian motion does the work of all.
        self._diffusing = [i for i in range(self.count) if any(any(r.volatilities[i, :]) for r in self.regimes)]
        self.brownians = 1 if len(self._diffusing) == 1 else first.correlations.rows
        self.noise = Rows(self.regimes, self._noise_of)

    @property
    def terms(self) -> tuple[Rows, ...]:
        """All that acts between two jumps."""
        return self.drifts, self.noise, self.rates, self.running, self.discount

    def _for_players(self, pick: Callable[[Aim], sp.Expr | None], *further: sp.Symbol) -> Rows:
        return Rows(self.regimes, lambda regime: [pick(aim) or 0 for aim in regime.aims.values()], *further)

    @cached_property
    def running(self) -> Rows:
        return self._for_players(lambda aim: _accrual(aim)[0])

    @cached_property
    def discount(self) -> Rows:
        return self._for_players(lambda aim: _accrual(aim)[1])

    @cached_property
    def bases(self) -> Rows:
        """What must not be negative for the payoffs to mean anything."""
        payoffs = (part for aim in self.aims.values() for part in (aim.running, aim.terminal) if part is not None)
        found = [base for payoff in payoffs for base in bases_of_roots(payoff) if not base.has(VALUE)]
        return Rows(self.regimes, lambda _: found)

    def _noise_of(self, regime: Regime) -> list[sp.Expr]:
        """The variance of the one state that diffuses, or else the volatilities in independent Brownian motions."""
        if len(self._diffusing) < 2:
            return [regime.covariances[i, i] if i in self._diffusing else 0 for i in range(self.count * self.brownians)]
        correlations = np.array([regime.facts.number(entry) for entry in regime.correlations])
        variances, axes = np.linalg.eigh(correlations.reshape(self.brownians, -1))
        return list(regime.volatilities * sp.Matrix(axes * np.sqrt(np.maximum(variances, 0))))

    def volatilities(self, table: Array) -> Array:
        """For each state and each of some independent Brownian motions."""
        noise = self.noise(table).reshape(self.count, self.brownians, *table.shape[1:])
        return np.sqrt(np.abs(noise)) if len(self._diffusing) == 1 else noise

    def jumps(self, event: int, table: Array) -> Iterable[tuple[Jump, Array]]:
        """The event in each regime that occurs in the table, and the columns that are in it."""
        if self.has_moving_laws:
            raise UnsupportedError("a law that moves with the time or a continuous state cannot be simulated.")
        for index, regime in enumerate(self.regimes):
            if (inside := np.flatnonzero(_is_in(regime, table))).size:
                if (event, index) not in self._jumps:
                    self._jumps[event, index] = Jump(regime, event)
                yield self._jumps[event, index], inside

    def is_short(self, before: Array, after: Array) -> Array:
        """Whether the move between these tables ends below a floor."""
        return np.any(self.margins(after) < -ROUNDING * np.abs(self.margins(before)), axis=0)

    def charge(self, before: Array, after: Array) -> Array:
        """What each player is charged if that move ends in ruin."""
        return self._charge(after, before[0], -self.margins(after).min(axis=0, initial=0))


def _accrual(aim: Aim) -> tuple[sp.Expr, sp.Expr]:
    """The running term and the discount. A multiple of the value in the first is a part of the second."""
    slope = aim.running.diff(VALUE)
    if slope.has(VALUE) or (slope != 0 and aim.aversion is not None):
        raise UnsupportedError("this running term needs the value itself, which the paths do not know.")
    return aim.running.subs(VALUE, 0), aim.discount - slope
