"""A solution as the checks see it: only through what it gives out, whichever method found it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from derive.model.facts import Facts
from derive.model.model import Model
from derive.record.steps import Result
from numeric.compile.lambdify import Array
from verify.coefficients import Coefficients
from verify.stated import Aim, number


@dataclass(frozen=True)
class Claimed:
    model: Model
    t: float
    # As the methods of a `Solution`.
    _value: Callable[..., Array]
    _error: Callable[..., Array]
    _policy: Callable[..., Mapping[str, Array]]
    _payment: Callable[..., Array]
    allowed_error: Callable[[Array], Array]
    tolerance: float
    # A surplus by which the value has mostly fallen. It only lays out tables and the points to be tried.
    extent: float
    # The surplus levels at which the policy changes, in ascending order.
    switches: tuple[float, ...] = ()
    barrier: float | None = None
    status: str = "exact"
    # The further states' values.
    further: Mapping[str, float] = field(default_factory=dict)
    # The derived formulas by name. They hold no value if there is none.
    formulas: Callable[[], Mapping[str, Result]] = dict
    # Whose value it is, in a game; and the solution's other quantities by their derived names, as functions of x.
    player: str = ""
    quantities: Mapping[str, Callable[..., Array]] = field(default_factory=dict)
    # Whether the values are interpolated between nodes, so that narrow differences mean nothing.
    is_on_grid: bool = False
    # The least surplus that is covered.
    lowest: float = -np.inf

    @cached_property
    def facts(self) -> Facts:
        return self.model.facts()

    @cached_property
    def text(self) -> Coefficients:
        """The model itself, read anew."""
        return Coefficients(self.facts)

    @property
    def aim(self) -> Aim:
        return self.text.aims[self.player]

    @property
    def huge(self) -> float:
        """Stands in for an infinite control, such as no cap at all."""
        return 1e12 * max(self.extent, 1)

    @property
    def target(self) -> sp.Symbol | None:
        """The name under which a committed policy takes its target."""
        return self.facts.structure.fresh("target") if "target" in self.quantities else None

    @cached_property
    def horizon(self) -> float | None:
        return None if (end := self.facts.structure.objective.horizon) is None else number(self.facts, end)

    def value(self, x: ArrayLike) -> Array:
        return self.quantity("", self.states(x), self.t)

    def error(self, x: ArrayLike) -> Array:
        return self.error_at(self.states(x), self.t)

    def states(self, x: ArrayLike) -> Array:
        """A row for each state, with the further ones as they were given."""
        return np.array(np.broadcast_arrays(x, *self.further.values()), float)

    def quantity(self, name: str, states: Array, t: Array | float) -> Array:
        """One of the `quantities`, or else the value."""
        return self._asked(self.quantities.get(name, self._value), states, t)

    def error_at(self, states: Array, t: float) -> Array:
        return self._asked(self._error, states, t)

    def _asked(self, function: Callable[..., Array], states: Array, t: Array | float) -> Array:
        return np.asarray(function(states[0], **({"t": t} if self.horizon else {}), **self._given(states, {})))

    def controls(self, states: Array, t: float, remembered: Mapping[str, Array] | None = None) -> Array:
        """A row for each. A policy may also need what a path has `remembered`, such as the time since a claim."""
        names = self.text.controls
        policy = self._policy(states[0], t if self.horizon else 0, **self._given(states, remembered)) if names else {}
        return np.clip([policy[name] for name in names], -self.huge, self.huge).reshape(len(names), *states.shape[1:])

    def move(self, states: Array, t: float, remembered: Mapping[str, Array] | None = None) -> Array:
        """By how much an action changes the surplus at once."""
        return -self._payment(states[0], t if self.horizon else 0, **self._given(states, remembered))

    def table(self, states: Array, t: float) -> Array:
        """As `verify.coefficients` takes it, under the policy."""
        return np.concatenate([states, np.full(states[:1].shape, t), self.controls(states, t)])

    def _given(self, states: Array, remembered: Mapping[str, Array] | None) -> dict[str, Mapping[str, Array]]:
        given = {**dict(zip(self.further, states[1:], strict=True)), **(remembered or {})}
        return {"given": given} if given else {}
