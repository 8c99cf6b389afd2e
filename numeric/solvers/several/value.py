"""What the value functions of several states share: the further states' values, and the regime of each point."""

import copy
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np
import sympy as sp

from derive.equations.building import system_of
from derive.errors import RuinlabError, unknown
from derive.model.expect import spelled_out
from derive.model.facts import Facts
from derive.model.structure import TIME, State
from numeric.compile.lambdify import Array, vectorised
from numeric.solvers.value import ValueFunction

# Relative. A float that is this close to one of a state's values means that value.
SAME = 1e-12
# Covers the rounding of a formula's inputs and of its few operations.
ROUNDING = 8 * np.finfo(float).eps


class SeveralStates(ValueFunction):
    def __init__(self, facts: Facts, tolerance: float) -> None:
        self._facts, self.tolerance = facts, tolerance
        self.boundary = system_of(facts).equations[0].boundary
        self._further = {state.symbol.name: state for state in facts.structure.further}
        # Names that may be given, though they are no states of the model.
        self._optional: set[str] = set()
        self._ranges: dict[sp.Symbol, tuple[float, float]] = {}
        self._given: Mapping[str, Array] = {}

    def at(self, given: Mapping[str, Array]) -> Self:
        if not given:
            return self
        for name, values in given.items():
            if name in self._further:
                self._require_possible(self._further[name], values)
            elif name not in self._optional:
                raise unknown("further state", name, [*self._further, *self._optional])
        view = copy.copy(self)
        view._given = given
        return view

    def of(self, name: str) -> Self:
        if name not in self.quantities:
            return super().of(name)
        view = copy.copy(self)
        view._select(name)
        return view

    def _select(self, name: str) -> None:
        """Make this the quantity that is evaluated."""
        self._name = name

    def _range(self, state: State) -> tuple[float, float]:
        if state.symbol not in self._ranges:
            low, high = (self._facts.number(spelled_out(self._facts, end)) for end in (state.low, state.high))
            self._ranges[state.symbol] = low, high
        return self._ranges[state.symbol]

    def _require_possible(self, state: State, values: Array) -> None:
        low, high = self._range(state)
        if state.values:
            listed = np.isclose(values[..., None], np.array(state.values, float), SAME, 0).any(axis=-1)
            if not listed.all():
                raise RuinlabError(f"{state.symbol} = {values[~listed].flat[0]:g} is none of {list(state.values)}.")
        elif (outside := (values < low) | (values > high) | np.isinf(values)).any():
            raise RuinlabError(f"{state.symbol} = {values[outside].flat[0]:g} is not in its range [{low:g}, {high:g}].")

    def further_states(self) -> dict[str, Array]:
        states = {}
        for name, state in self._further.items():
            if name in self._given:
                states[name] = self._given[name]
            elif state.start is not None:
                states[name] = np.array(self._facts.number(spelled_out(self._facts, state.start)))
            else:
                raise RuinlabError(f"the state {name} has no start, so its value must be given, as in {name}=1.")
        return states

    def _by_regime(self, x: Array) -> Iterator[tuple[int, Array, list[Array]]]:
        """Each regime that occurs, the points that are in it, and the continuous states there."""
        states = {name: np.broadcast_to(values, x.shape) for name, values in self.further_states().items()}
        for index, regime in enumerate(self._facts.structure.regimes):
            inside = np.ones(x.shape, bool)
            for state, value in regime.regime.items():
                inside &= np.abs(states[state.name] - float(value)) <= SAME * abs(float(value))
            if inside.any():
                yield index, inside, [x[inside], *(states[state.name][inside] for state in regime.continuous[1:])]

    def policy(self, x: Array, t: float = 0.0) -> dict[str, Array]:
        """The frozen controls, which may depend on any state."""
        rules = {name: np.empty(x.shape) for name in self._facts.structure.frozen_controls}
        for index, inside, states in self._by_regime(x) if rules else ():
            view = self._facts.regimes()[index]
            for name, rule in view.structure.frozen_controls.items():
                function = vectorised(view, spelled_out(view, rule), *view.structure.continuous, TIME)
                rules[name][inside] = function(*states, t)
        return rules


class Unsolved(SeveralStates):
    """A given policy, without its value. It is all that a simulation needs."""

    method = "none"

    def __init__(self, facts: Facts) -> None:
        super().__init__(facts, 1.0)
        terminal = self.boundary.terminal
        self.horizon = None if terminal is None else facts.number(terminal.horizon)

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        return np.zeros(x.shape), np.full(x.shape, np.inf)

    def of(self, name: str) -> Self:
        return self

    def default_points(self) -> Array:
        """The paths take their scale from their starts."""
        return np.zeros(1)
