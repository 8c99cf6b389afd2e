"""A trial solution as a value function: its form is lambdified, and its coefficients are found at each time."""

import copy
from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import sympy as sp

from derive.algebra.exact import exact
from derive.algebra.floats import Point
from derive.algebra.flows import Solved
from derive.algebra.nodes import Root
from derive.algebra.walk import symbols_of
from derive.equations.embedding import is_committed, target_of
from derive.errors import RuinlabError
from derive.language.unparse import unparse
from derive.model.facts import Facts
from derive.model.pieces import linear_parts
from derive.model.structure import TIME
from derive.trial.results import TrialSolution
from derive.trial.trajectory import Trajectory
from derive.verification.findings import Finding
from numeric.compile.lambdify import Array, vectorised
from numeric.solvers.several.value import ROUNDING, SeveralStates

# A coefficient in double precision will do if its relative error is below this share of the tolerance.
SLACK = 1e-5


class ByTrial(SeveralStates):
    _is_focused = False

    def __init__(self, facts: Facts, solution: TrialSolution, tolerance: float) -> None:
        super().__init__(facts, tolerance)
        assert solution.reduction is not None
        reduction, self._solution, self._named = solution.reduction, solution, facts.given(solution.names)
        self._reduction, self._coefficients = reduction, tuple(reduction.rates)
        self._edges = [self._named.number(stage.high) for stage in solution.stages]
        self.horizon = None if self.boundary.terminal is None else self._edges[-1]
        self.magnitude = None
        is_implicit = any(formula.has(Solved) for s in solution.stages for formula in s.coefficients.values())
        self.method = f"{'ODEs' if is_implicit else 'closed form'} ({reduction.form.description})"
        switches = ", ".join(f"{time:.6g}" for time in self._edges[:-1])
        self.notes = solution.notes
        if switches:
            self.notes += (f"a control or a coefficient changes its formula at t = {switches}.",)

        self._inputs = (*facts.structure.continuous, TIME, *self._coefficients)
        self._variables = (*self._inputs, *reduction.levels)
        # A committed policy holds a target, which is the best one unless it is given.
        self._targets = [target_of(facts.structure)] if is_committed(facts) else []
        self._optional = {target.name for target in self._targets}
        self._variables += (*self._targets,)
        self._domains = solution.domains
        self._select(next(name for name in solution.quantities if name.startswith("value")))
        self._compiled = lru_cache(maxsize=None)(lambda formula: vectorised(facts, formula, *self._variables))
        self._policies = solution.policies
        self._at_time = lru_cache(maxsize=2048)(self._coefficients_at)

    def findings(self) -> Mapping[str, Finding]:
        assert self._solution.verification is not None
        return self._solution.verification

    def _select(self, name: str) -> None:
        self._values = self._solution.quantities[name]
        # A sum of terms may pass through zero, where no relative accuracy is possible.
        self.keeps_tail = not any(value.is_Add or value.has(sp.log) for value in self._values)
        self.keeps_tail &= name.startswith("value")

    @property
    def quantities(self) -> tuple[str, ...]:
        return tuple(self._solution.quantities)

    @cached_property
    def _trajectory(self) -> Trajectory:
        assert self.horizon is not None
        return self._solution.trajectory or Trajectory(self._facts, self._reduction, self.horizon)

    def _coefficients_at(self, t: float) -> tuple[Point, Point]:
        """With their errors. An integral in high precision is slow, so the trajectory stands in for it."""
        stage = self._solution.stages[np.searchsorted(self._edges[:-1], t, "right")]
        formulas = {**stage.coefficients, **stage.levels}
        facts = self._named.given({TIME: exact(t), **formulas})
        slow = [name for name, formula in formulas.items() if self.horizon is not None and self._is_slow(formula)]
        point, errors = (self._trajectory.at(t), self._trajectory.errors(t)) if slow else ({TIME: t}, {})
        for name in (name for name in formulas if name not in slow):
            point[name], errors[name] = facts.estimate(name)
            if not errors[name] <= SLACK * self.tolerance * abs(point[name]) < np.inf:
                point[name], errors[name] = facts.number(name), 0.0
        return point, errors

    def _is_slow(self, formula: sp.Expr) -> bool:
        named = (self._solution.names[name] for name in symbols_of(formula) & self._solution.names.keys())
        return _has_slow_part(formula) or any(map(self._is_slow, named))

    def _unchecked(self, index: int, states: list[Array], point: Point) -> list[Any]:
        arguments = [*states, *(point.get(name, 0.0) for name in self._variables[len(states) :])]
        if self._targets:
            arguments[-1] = self._compiled(self._solution.quantities["target"][index])(*arguments)
        return arguments

    def _arguments(self, index: int, states: list[Array], point: Point) -> list[Any]:
        arguments = self._unchecked(index, states, point)
        for wealth in (wealth for wealth in self._domains[index] if not wealth.has(*self._targets)):
            if (outside := self._compiled(wealth)(*arguments) < 0).any():
                x, inside = self._inputs[0], unparse(wealth)
                raise RuinlabError(
                    f"the value is not defined from {x} = {states[0][outside][0]:g}, where {inside} < 0."
                )
        return arguments

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        """The error follows each input's own through the formula."""
        value, error, (point, errors) = np.empty(x.shape), np.empty(x.shape), self._at_time(t)
        for index, inside, states in self._by_regime(x):
            formula, arguments = self._values[index], self._arguments(index, states, point)
            value[inside] = self._compiled(formula)(*arguments)
            total = ROUNDING * sum(np.abs(self._compiled(term)(*arguments)) for term in sp.Add.make_args(formula))
            for name, argument in zip(self._inputs, arguments, strict=False):
                slope = np.abs(self._compiled(_slope(formula, name))(*arguments))
                total += np.nan_to_num(slope * (errors.get(name, 0.0) + ROUNDING * np.abs(argument)), posinf=np.inf)
            error[inside] = total
        return value, error

    def policy(self, x: Array, t: float = 0.0) -> dict[str, Array]:
        rules, point = {u.name: np.empty(x.shape) for u in self._policies[0]}, self._at_time(t)[0]
        for index, inside, states in self._by_regime(x):
            arguments = (self._unchecked if self._is_focused else self._arguments)(index, states, point)
            for target in (target.name for target in self._targets if target.name in self._given):
                arguments[-1] = np.broadcast_to(self._given[target], x.shape)[inside]
                wealths = () if self._is_focused else self._domains[index]
                if any((self._compiled(wealth)(*arguments) < 0).any() for wealth in wealths):
                    raise RuinlabError("the surplus is beyond what the target needs, which the strategy never reaches.")
            for control, rule in self._policies[index].items():
                rules[control.name][inside] = self._compiled(rule)(*arguments)
        return rules | super().policy(x, t)

    def focused(self, x: Array, t: float, given: Mapping[str, Array]) -> Self:
        """A step of a simulated path may overshoot the edge of the wealth, and still needs a policy there."""
        view = copy.copy(self)
        view._is_focused = True
        return view

    def default_points(self) -> Array:
        """In a round unit: the tolerance for risk, the payoff's spread, or the wealth's shift, above its zero."""
        x, point = self._inputs[0], self._at_time(0.0)[0]
        index, _, states = next(self._by_regime(np.zeros(1)))
        arguments, value = self._unchecked(index, states, point), self._values[index]
        wealths = [wealth for wealth in self._domains[index] if wealth.has(x) and not wealth.has(*self._targets)]
        line = linear_parts(wealths[0] if wealths else x, x) or (0, 1)
        shift, slope = (self._compiled(sp.S(part))(*arguments).item() for part in line)
        length = max(abs(shift / slope), 1) if slope > 0 else abs(shift / slope) / 10
        if not wealths and value.diff(x, 2) != 0:
            length = abs(self._compiled(_slope(value, x) / value.diff(x, 2))(*arguments).item())
        if not wealths and (names := [name for name in self.quantities if name.startswith("variance")]):
            length = abs(self._compiled(self._solution.quantities[names[0]][index])(*arguments).item()) ** 0.5
        unit = 10.0 ** np.floor(np.log10(length)) if 0 < length < np.inf else 1.0
        if not wealths:
            return unit * np.array([0.0, 1, 2, 5, 10])
        points = unit * np.array([1.0, 2, 5, 10])
        edge = -shift / slope
        return (
            points + unit * np.ceil(max(edge, 0) / unit) if slope > 0 else unit * np.floor(edge / unit) - points[::-1]
        )


@lru_cache(maxsize=1024)
def _slope(formula: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    return formula.diff(variable)


@lru_cache(maxsize=1024)
def _has_slow_part(formula: sp.Expr) -> bool:
    """One integral or root of constants is quicker than a trajectory. One that holds the time or an integral is not."""
    parts = formula.atoms(sp.Integral, Root)
    return formula.has(Solved) or any(part.has(TIME) or part.function.has(sp.Integral) for part in parts)
