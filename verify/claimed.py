"""A solution as the checks see it: only through the numbers that it gives out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import mpmath as mp
import numpy as np
import sympy as sp
from numpy.polynomial import Chebyshev

from derive.model.expect import spelled_out
from derive.model.model import Model
from derive.record.steps import Result
from numeric.compile.lambdify import Array, vectorised

Values = Callable[[Array], Array]


@dataclass(frozen=True)
class LocalValue:
    """A value function around one point: its derivatives there, with their errors, and its values anywhere."""

    x: mp.mpf
    value: mp.mpf
    slope: mp.mpf
    curvature: mp.mpf
    time_derivative: mp.mpf
    at: Callable[[Sequence[mp.mpf]], Sequence[mp.mpf]]
    slope_error: float = 0.0
    curvature_error: float = 0.0
    time_derivative_error: float = 0.0


@dataclass(frozen=True)
class Claimed:
    model: Model
    t: float
    _value: Callable[..., Array]
    _error: Callable[..., Array]
    _policy: Callable[..., Mapping[str, Array]]
    allowed_error: Values
    tolerance: float
    # A surplus by which the value has mostly fallen. It only lays out grids and tables.
    extent: float
    barrier: float | None = None
    status: str = "exact"
    # The further states' values, which the functions above already hold.
    further: Mapping[str, float] = field(default_factory=dict)
    # The derived formulas by name, where the numbers come from a trial solution or from decaying modes.
    formulas: Callable[[], Mapping[str, Result]] | None = None
    # Whose value it is, in a game; and the solution's other quantities by their derived names, as functions of x.
    player: str = ""
    quantities: Mapping[str, Callable[..., Array]] = field(default_factory=dict)
    # Whether only the general check applies, which knows a solution by its numbers; and the least surplus covered.
    is_general: bool = False
    lowest: float = -np.inf
    # What is paid out at once. It is negative where capital is injected.
    _payment: Callable[..., Array] = np.zeros_like

    @property
    def target(self) -> sp.Symbol | None:
        """The name under which a committed policy takes its target."""
        return self.model.facts().structure.fresh("target") if "target" in self.quantities else None

    @property
    def ranges(self) -> dict[str, tuple[float, ...]]:
        facts = self.model.facts()
        ends = {state.symbol.name: (state.low, state.high) for state in facts.structure.further}
        return {name: tuple(facts.number(spelled_out(facts, end)) for end in pair) for name, pair in ends.items()}

    @property
    def horizon(self) -> float | None:
        facts = self.model.facts()
        return None if (end := facts.structure.objective.horizon) is None else facts.number(spelled_out(facts, end))

    def reachable(self, x: Array) -> Array:
        """Those of the states at which the utility is defined."""
        facts = self.model.facts()
        utility = spelled_out(facts, facts.structure.objective.utility)
        value, slope = (
            vectorised(facts, part, facts.structure.state)(x) for part in (utility, utility.diff(facts.structure.state))
        )
        undefined = np.flatnonzero(np.isnan(value) | ~(slope >= 0) | (np.isinf(slope) & (x == 0)))
        return x[undefined.max(initial=-1) + 1 :]

    def _at(self, function: Callable[..., object], x: Array, t: float | None) -> object:
        t = self.t if t is None else t
        return function(x, t) if t else function(x)

    def value(self, x: Array, t: float | None = None) -> Array:
        return np.asarray(self._at(self._value, x, t))

    def error(self, x: Array) -> Array:
        return np.asarray(self._at(self._error, x, None))

    def policy(self, x: Array, t: float | None = None) -> Mapping[str, Array]:
        return self._policy(x, self.t if t is None else t)

    def policy_at(self, x: Array, t: float, given: Mapping[str, Array]) -> Mapping[str, Array]:
        return self._policy(x, t if self.horizon else 0, given=given)

    def payment_at(self, x: Array, t: float, given: Mapping[str, Array]) -> Array:
        return self._payment(x, t if self.horizon else 0, given=given)

    def quantity_at(self, name: str, x: Array, t: Array, given: Mapping[str, Array]) -> Array:
        return self.quantities.get(name, self._value)(x, t=t, given=given)

    def controls(self, x: float) -> dict[str, mp.mpf]:
        return {name: mp.mpf(float(rule[0])) for name, rule in self.policy(np.array([x])).items() if rule.ndim == 1}

    def local_value(self, x: float) -> LocalValue:
        """Derivatives from local polynomial fits."""
        (slope, curvature), (slope_error, curvature_error) = _derivatives(self.value, x, abs(x) / 2 or 1)
        time_derivative = time_derivative_error = 0.0
        if self.horizon:
            time_derivative, time_derivative_error = _time_derivative(
                lambda t: self.value(np.array(x), t), self.t, self.horizon
            )

        def at(points: Sequence[mp.mpf]) -> Sequence[mp.mpf]:
            return [mp.mpf(v) for v in self.value(np.array(points, float)).tolist()]

        numbers = (mp.mpf(float(v)) for v in (x, self.value(np.array(x)), slope, curvature, time_derivative))
        return LocalValue(*numbers, at, slope_error, curvature_error, time_derivative_error)  # type: ignore[call-arg]


def _derivatives(value: Values, x: float, widest: float) -> tuple[Array, Array]:
    """The first two, from the width of fit at which they change least, and their errors."""

    def fitted(low: float, high: float) -> Array:
        fit = Chebyshev.interpolate(value, 10, (low, high))
        return np.array([fit.deriv()(x), fit.deriv(2)(x)])

    widths = widest * 3.0 ** -np.arange(12)
    table = np.array([fitted(x - width, x + width) for width in widths])
    noise = 1e-14 * np.abs(value(np.array(x))) * np.column_stack([10 / widths, 100 / widths**2])
    errors = np.abs(np.diff(table, axis=0)) + noise[1:]
    best = int(np.argmin(errors[:, 0])) + 1, int(np.argmin(errors[:, 1])) + 1
    # At a kink the two sides differ, and the equation holds on each with its own coefficients.
    kinks = [abs(fitted(x - widths[i], x) - fitted(x, x + widths[i]))[n] for n, i in enumerate(best)]
    return table[best, (0, 1)], errors[np.subtract(best, 1), (0, 1)] + kinks


def _time_derivative(value: Callable[[float], Array], t: float, horizon: float) -> tuple[float, float]:
    def slope(width: float) -> float:
        ends = max(t - width, 0), min(t + width, horizon)
        return float(Chebyshev.interpolate(np.vectorize(value), 6, ends).deriv()(t))

    coarse, fine = slope(horizon / 50), slope(horizon / 150)
    return fine, abs(fine - coarse)
