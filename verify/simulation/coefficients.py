"""The coefficients of a model of several states, as functions of many paths at once."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from derive.errors import UnsupportedError
from derive.laws import Renewal
from derive.laws.continuous import Exponential
from derive.model.expect import spelled_out
from derive.model.pieces import linear_parts
from derive.model.structure import DEFICIT, SURPLUS_BEFORE, TIME, VALUE
from numeric.compile.lambdify import Array, vectorised
from verify.claimed import Claimed
from verify.motions import Motions, motions_of
from verify.stated import Aim
from verify.variables import Variable, joint_rule

HUGE = 1e12


class PathCoefficients:
    """Functions of a table with a row for each state, then the time and the controls, and a column for each path."""

    def __init__(self, claimed: Claimed) -> None:
        self.facts = claimed.model.facts()
        structure = self.facts.structure
        self.regimes, self.controls = motions_of(self.facts), [u.name for u in structure.controls]
        self._variables = (*structure.states, TIME, *structure.controls)
        self.count, first = len(structure.states), self.regimes[0]
        self.aims = first.aims
        self.drifts = self._rows(lambda motions: motions.drifts)
        self.volatilities = self._rows(self._independent)
        self.rates = self._rows(lambda motions: [event.rate for event in motions.events])
        # A row for each player.
        self.accrual = self._rows(
            lambda motions: [a.running - a.discount * VALUE for a in motions.aims.values()], VALUE
        )
        self.injection = self._rows(lambda motions: [aim.injection or sp.S.Zero for aim in motions.aims.values()])
        self.received = self._rows(lambda motions: [aim.received for aim in motions.aims.values()])
        self.fixed_cost = self._rows(lambda motions: [aim.fixed_cost for aim in motions.aims.values()])
        self._charges = self._rows(
            lambda motions: [aim.charge or sp.S.Zero for aim in motions.aims.values()], SURPLUS_BEFORE, DEFICIT
        )
        self.payoff = self._rows(lambda motions: [aim.utility or sp.S.Zero for aim in motions.aims.values()])
        self.aversion = self._rows(lambda motions: [aim.aversion or sp.S.Zero for aim in motions.aims.values()])
        self.brownians, self.events = first.correlations.rows, len(first.events)
        ends = [(-sp.oo, sp.oo), *((state.low, state.high) for state in structure.further)]
        self.low, self.high = np.array(
            [[self.facts.number(spelled_out(self.facts, sp.S(e))) for e in p] for p in ends]
        ).T
        self.bounds = self._rows(lambda motions: [end for ends in motions.bounds.values() for end in ends])
        self.continuous = [structure.states.index(state) for state in structure.continuous]
        laws = (law for motions in self.regimes for law in motions.facts.structure.laws.values())
        self.has_moving_laws = any(part.has(*self._variables) for law in laws for part in law.expressions())
        # Stands in for an infinite control, such as no cap at all.
        self.huge = HUGE * max(claimed.extent, 1)
        tests = sp.Or.make_args(spelled_out(self.facts, structure.objective.ruined))
        distances = [test.lts - test.gts for test in tests] if structure.objective.stops_at_zero else []
        # The distance from each floor, and its gradient in the states.
        self.margins = self._rows(lambda _: distances)
        gradients = [[self.facts.number(one.diff(state)) for state in structure.states] for one in distances]
        self.normals = np.array(gradients).reshape(len(distances), self.count)
        # The event with renewal arrivals, and its wait.
        self.renewal = None
        for index, counter in enumerate(structure.counters.values()):
            if isinstance(counter, Renewal) and not isinstance(counter.wait, Exponential):
                if any(change != 0 for change in first.events[index].changes):
                    self.renewal = index, Variable(self.facts, counter.wait.variable)

    @cached_property
    def _changes(self) -> list[list[tuple[list[Variable], list[Callable[..., Array]]]]]:
        return [[self._event(motions, j) for motions in self.regimes] for j in range(self.events)]

    @cached_property
    def running(self) -> Callable[..., Array]:
        return self._rows(lambda motions: [_accrual(aim)[0] for aim in motions.aims.values()])

    @cached_property
    def discount(self) -> Callable[..., Array]:
        return self._rows(lambda motions: [_accrual(aim)[1] for aim in motions.aims.values()])

    @cached_property
    def switches(self) -> Callable[..., Array]:
        """Functions that change their sign where a coefficient may jump."""
        parts = [(*m.drifts, *m.volatilities, *(event.rate for event in m.events)) for m in self.regimes]
        parts += [(aim.running, aim.discount) for m in self.regimes for aim in m.aims.values()]
        tests = sp.ordered(sp.Tuple(*sp.flatten(parts)).atoms(sp.Rel))
        gaps = [test.lhs - test.rhs for test in tests if not test.has(VALUE)]
        return self._rows(lambda _: gaps)

    @property
    def needs_own_steps(self) -> bool:
        """Whether each path must take its own, to meet a floor or the end of a wait."""
        return bool(len(self.normals) or (self.renewal and all(aim.aversion is None for aim in self.aims.values())))

    @cached_property
    def is_uniform(self) -> bool:
        """Whether one floor is all that a step between two jumps must heed."""
        parts = [(*m.drifts, *m.volatilities, *(event.rate for event in m.events)) for m in self.regimes]
        moving = (*self.facts.structure.continuous, TIME, *self.facts.structure.controls)
        is_plain = all(aim.running == 0 and not aim.pays_dividends for m in self.regimes for aim in m.aims.values())
        return is_plain and len(self.normals) == 1 and not sp.Tuple(*sp.flatten(parts)).has(*moving)

    def poisson_rates(self, table: Array) -> Array:
        rates = self.rates(table)
        if self.renewal is not None:
            rates[self.renewal[0]] = 0
        return rates

    def within_ranges(self, table: Array) -> Array:
        """The states after a step. One that diffuses across an end of its range is mirrored, and one that drifts
        across is put back. One that the dynamics bring back by themselves, as a variance at zero, is left alone.
        """
        states = table[: self.count].copy()
        ends = np.clip(states.T, self.low, self.high).T
        if (crossed := np.flatnonzero((states != ends).any(axis=0))).size:
            beyond, ends = states[:, crossed], ends[:, crossed]
            there = np.vstack([ends, table[self.count :, crossed]])
            volatilities = self.volatilities(there).reshape(self.count, self.brownians, crossed.size)
            diffuses = volatilities.any(axis=1) & np.isfinite(volatilities).all(axis=(0, 1))
            returns = self.drifts(there) * (ends - beyond) > 0
            states[:, crossed] = np.where(diffuses, 2 * ends - beyond, np.where(returns, beyond, ends))
        return states

    def charge(self, before: Array, after: Array) -> Array:
        """What each player is charged if the move between these tables ends in ruin."""
        return self._charges(after, before[0], np.maximum(-self.margins(after).min(axis=0, initial=0), 0))

    @staticmethod
    def _independent(motions: Motions) -> list[sp.Expr]:
        """The volatilities in independent Brownian motions."""
        if not (size := motions.correlations.rows):
            return []
        matrix = np.array([motions.facts.number(entry) for entry in motions.correlations]).reshape(size, size)
        variances, axes = np.linalg.eigh(matrix)
        return list(motions.volatilities * sp.Matrix(axes * np.sqrt(np.maximum(variances, 0))))

    def _masks(self, table: Array) -> list[Array]:
        masks = []
        for motions in self.regimes:
            values = motions.facts.structure.regime.items()
            tests = [np.abs(table[self._variables.index(state)] - float(value)) < 1e-9 for state, value in values]
            masks.append(np.all(tests, axis=0) if tests else np.ones(table.shape[1], bool))
        return masks

    def _rows(self, pick: Callable[[Motions], Iterable[sp.Expr]], *more: sp.Symbol) -> Callable[..., Array]:
        """A function of a table, and of a row for each of the further symbols."""
        functions = [[vectorised(m.facts, part, *self._variables, *more) for part in pick(m)] for m in self.regimes]

        def rows(table: Array, *extra: Array) -> Array:
            whole = np.vstack([table, *extra]) if extra else table
            found = np.zeros((len(functions[0]), table.shape[1]))
            masks: Sequence[Array | slice] = self._masks(table) if len(functions) > 1 else [slice(None)]
            for own, mask in zip(functions, masks, strict=True):
                columns = whole[:, mask]
                for row, function in zip(found, own, strict=True):
                    row[mask] = function(*columns)
            return found

        return rows

    def _event(self, motions: Motions, index: int) -> tuple[list[Variable], list[Callable[..., Array]]]:
        facts, changes = motions.facts, motions.events[index].changes
        claims = [y for y in facts.structure.laws if sp.Tuple(*changes).has(y)]
        if self.has_moving_laws:
            raise UnsupportedError("a law that moves with the time or a continuous state cannot be simulated.")
        return [Variable(facts, y) for y in claims], [vectorised(facts, c, *self._variables, *claims) for c in changes]

    def jump(self, index: int, table: Array, hit: Array, generator: np.random.Generator) -> Array:
        """The change of each state. Claims are drawn for every path, so that two runs stay in step."""
        change = np.zeros((self.count, table.shape[1]))
        for (variables, functions), mask in zip(self._changes[index], self._masks(table), strict=True):
            mask = mask & hit
            claims = [variable.draws(generator, hit.size)[mask] for variable in variables]
            change[:, mask] = [function(*table[:, mask], *claims) for function in functions]
        return change

    def outcomes(self, index: int, table: Array, panels: int) -> tuple[Array, Array]:
        """For a table of one column: the changes of the states at the points of a quadrature, and their chances."""
        variables, functions = self._changes[index][int(np.argmax(self._masks(table)))]
        claims, chances = joint_rule(variables, round(panels ** (1 / max(len(variables), 1))))
        return np.array([function(*table, *claims) for function in functions]), chances


def _accrual(aim: Aim) -> tuple[sp.Expr, sp.Expr]:
    """The running term and the discount. A multiple of the value in the first is a part of the second."""
    line = linear_parts(aim.running, VALUE)
    if line is None or (line[1] != 0 and aim.aversion is not None):
        raise UnsupportedError("this running term needs the value itself, which the paths do not know.")
    return line[0], aim.discount - line[1]
