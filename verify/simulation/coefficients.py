"""The coefficients of a model of several states, as functions of many paths at once."""

from collections.abc import Callable

import numpy as np
import sympy as sp

from derive.errors import UnsupportedError
from derive.model.expect import spelled_out
from derive.model.pieces import linear_parts
from derive.model.structure import TIME, VALUE
from numeric.compile.lambdify import Array, vectorised
from verify.claimed import Claimed
from verify.motions import Motions, motions_of
from verify.stated import Aim
from verify.variables import Variable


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
        self.running = self._rows(lambda motions: [_accrual(aim)[0] for aim in motions.aims.values()])
        self.discount = self._rows(lambda motions: [_accrual(aim)[1] for aim in motions.aims.values()])
        self.payoff = self._rows(lambda motions: [aim.utility or sp.S.Zero for aim in motions.aims.values()])
        self.aversion = self._rows(lambda motions: [aim.aversion or sp.S.Zero for aim in motions.aims.values()])
        self.brownians, self.events = first.correlations.rows, len(first.events)
        self._changes = [[self._event(motions, j) for motions in self.regimes] for j in range(self.events)]
        ends = [(-sp.oo, sp.oo), *((state.low, state.high) for state in structure.further)]
        self.low, self.high = np.array(
            [[self.facts.number(spelled_out(self.facts, sp.S(e))) for e in p] for p in ends]
        ).T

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

    def _rows(self, pick: Callable[[Motions], object]) -> Callable[[Array], Array]:
        functions = [[vectorised(m.facts, part, *self._variables) for part in pick(m)] for m in self.regimes]  # type: ignore[attr-defined]

        def rows(table: Array) -> Array:
            if len(functions) == 1:
                return np.array([function(*table) for function in functions[0]]).reshape(-1, table.shape[1])
            found = np.zeros((len(functions[0]), table.shape[1]))
            for own, mask in zip(functions, self._masks(table), strict=True):
                columns = table[:, mask]
                for row, function in zip(found, own, strict=True):
                    row[mask] = function(*columns)
            return found

        return rows

    def _event(self, motions: Motions, index: int) -> tuple[list[Variable], list[Callable[..., Array]]]:
        facts, changes = motions.facts, motions.events[index].changes
        claims = [y for y in facts.structure.laws if sp.Tuple(*changes).has(y)]
        if any(part.has(*self._variables) for y in claims for part in facts.structure.laws[y].expressions()):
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


def _accrual(aim: Aim) -> tuple[sp.Expr, sp.Expr]:
    """The running term and the discount. A multiple of the value in the first is a part of the second."""
    line = linear_parts(aim.running, VALUE)
    if line is None or (line[1] != 0 and aim.aversion is not None):
        raise UnsupportedError("this running term needs the value itself, which the paths do not know.")
    return line[0], aim.discount - line[1]
