"""A solved model: arrays in, arrays out."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from derive.accuracy import warn_of_accuracy
from derive.calls import entry_points
from derive.equations.method import Feature
from derive.equations.problem import problem_of
from derive.errors import RuinlabError, shortened
from derive.language.arrays import entry_names, natural
from derive.language.unparse import unparse
from derive.model.expect import spelled_out
from derive.model.model import Model
from numeric.compile.lambdify import Array, vectorised
from numeric.search.capital import capital, extent
from numeric.solvers.options import Options
from numeric.solvers.sanity import bound_values, require_admissible, require_numbers, require_under_bound
from numeric.solvers.solve import solve
from numeric.solvers.value import ValueFunction, quantity_of
from numeric.table import Table, Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def as_numbers(values: ArrayLike, name: str) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        numbers = np.asarray(values, float)
    except (TypeError, ValueError, OverflowError):
        raise RuinlabError(f"{name} must be a number or an array of numbers, not {shortened(repr(values))}.") from None
    if np.isnan(numbers).any():
        raise RuinlabError(f"{name} holds a value that is not a number.")
    return numbers


@entry_points
class Solution(Tabular):
    """The value of the objective and the policy, as functions of the surplus. It is made by `solve`.

    Attributes
    ----------
    model : Model
        What was solved.
    method, status, tol, notes
        How it was solved, whether the value is exact or a bound, its tolerance, and what a reader should know.

    Examples
    --------
    >>> solution = ruinlab.solve(ruinlab.load("schmidli"))
    >>> solution.value([0, 5]).round(3).tolist(), float(solution.policy(0)["b"])
    ([0.651, 0.257], 1.0)
    """

    def __init__(self, model: Model, function: ValueFunction, options: Options | None = None) -> None:
        self.model, self._function, self._options = model, function, options or Options()

    def __reduce__(self) -> tuple[Any, ...]:
        """It holds compiled functions, so it travels as its model, and is solved again."""
        return solved, (self.model, self._options)

    @property
    def method(self) -> str:
        return self._function.method

    @property
    def status(self) -> str:
        """'exact' if the value is the model's own, up to `error`; 'bound' if it only bounds it."""
        return self._function.status

    @property
    def tol(self) -> float:
        return self._function.tolerance

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the numbers should know, such as why ruin is certain."""
        return (*self.model.notes, *self._function.notes)

    @property
    def quantity(self) -> str:
        """What the value is, in words."""
        return quantity_of(self.model.facts())

    @property
    def switches(self) -> tuple[float, ...]:
        """The surplus levels at which the optimal policy jumps, or meets or leaves a bound."""
        return self._function.switches

    @property
    def barrier(self) -> float | None:
        """The surplus above which dividends are paid."""
        return self._function.barrier

    def _by_time(
        self, x: ArrayLike, t: ArrayLike, compute: Callable[[Array, float], Mapping[str, Array]]
    ) -> dict[str, Array]:
        """Arrays of the shape to which x and t broadcast."""
        points = np.minimum(np.maximum(as_numbers(x, "the surplus"), -1e300), 1e300)
        horizon = self._function.horizon
        if type(t) is int and t == 0:
            return {name: np.array(part).reshape(points.shape) for name, part in compute(points.ravel(), 0.0).items()}
        times = as_numbers(t, "t")
        if ((times < 0) | (times > (horizon or 0))).any():
            raise RuinlabError(
                "t applies only where there is a horizon." if horizon is None else f"t must lie in [0, {horizon:g}]."
            )
        try:
            points, every = np.broadcast_arrays(points, times)
        except ValueError:
            raise RuinlabError(
                f"the shapes of the surplus, {points.shape}, and of t, {times.shape}, do not match."
            ) from None
        results: dict[str, Array] = {}
        for time in np.unique(times):
            for name, part in compute(points[now := every == time], float(time)).items():
                results.setdefault(name, np.empty(points.shape))[now] = part
        return results

    def _evaluate(self, x: ArrayLike, t: ArrayLike) -> dict[str, Array]:
        def compute(points: Array, time: float) -> dict[str, Array]:
            value, error = self._function.anywhere(points, time)
            require_numbers(points, value, error)
            return {"value": value, "error": error}

        return self._by_time(x, t, compute)

    def value(self, x: ArrayLike, t: ArrayLike = 0) -> Any:
        """The value at each surplus and time t. Warns with AccuracyWarning where its error exceeds the tolerance."""
        return self._warily(x, t)["value"][()]

    def _warily(self, x: ArrayLike, t: ArrayLike) -> dict[str, Array]:
        value, error = (found := self._evaluate(x, t)).values()
        if (missed := ~(error <= self._function.allowed_error(value)) & np.isfinite(value)).any():
            worst = np.argmax(np.where(missed, error, -1))
            warn_of_accuracy(
                f"the tolerance {self.tol:g} is missed at {missed.sum()} of {missed.size} points: "
                f"at {self.model.state} = {np.broadcast_to(as_numbers(x, 'x'), value.shape).flat[worst]:g} "
                f"the value {value.flat[worst]:.3g} has an error of up to {error.flat[worst]:.1e}.",
            )
        return found

    def error(self, x: ArrayLike, t: ArrayLike = 0) -> Any:
        """An estimate that covers the absolute error of `value`."""
        return self._evaluate(x, t)["error"][()]

    def within(self, x: ArrayLike, duration: ArrayLike) -> Any:
        """The value with `duration` left to the horizon: for plain ruin, the law of the time of ruin."""
        durations, horizon = as_numbers(duration, "the duration"), self._function.horizon
        if horizon is None or ((durations < 0) | (durations > horizon)).any():
            raise RuinlabError("give the model a horizon, and a duration between zero and that horizon.")
        return self.value(x, horizon - durations)

    def causes(self) -> dict[str, "Solution"]:
        """The value in two parts: from ruin by "oscillation", which leaves no deficit, and from ruin by a "claim"."""
        objective = self.model.facts().structure.objective
        if self.model.facts().structure.step is not None or Feature.RUIN not in problem_of(self.model.facts()).features:
            raise RuinlabError("only ruin in continuous time has causes.")
        penalty = "1" if objective.penalty is None else unparse(objective.penalty)
        return {
            cause: solved(
                self.model.replace(penalty=f"({penalty}) if deficit {test} 0 else 0"), Options(self._options.tol)
            )
            for cause, test in (("oscillation", "<="), ("claim", ">"))
        }

    def bracket(self, x: ArrayLike, t: ArrayLike = 0) -> tuple[Any, Any]:
        """The value less and plus its error. In discrete time these are guaranteed lower and upper values."""
        value, error = self._evaluate(x, t).values()
        return (value - error)[()], (value + error)[()]

    def sketch(self, x: ArrayLike, t: ArrayLike = 0) -> tuple[Any, Any]:
        """The value and its error, quickly, and to no more accuracy than a plot needs."""
        value, error = self._by_time(x, t, lambda *at: dict(enumerate(self._function.sketch(*at)))).values()
        return value[()], error[()]

    def allowed_error(self, value: ArrayLike) -> Any:
        """What the tolerance comes to at a value of this size."""
        return self._function.allowed_error(as_numbers(value, "the value"))[()]

    def policy(self, x: ArrayLike, t: ArrayLike = 0) -> dict[str, Any]:
        """Each control's value at each surplus. A vector control is also given whole, entries along the first axis."""
        facts = self.model.facts()
        lowest = 0 if self._function.boundary.has_floor else -np.inf
        structure = facts.structure
        frozen = {
            name: vectorised(facts, spelled_out(facts, rule), structure.state)
            for name, rule in structure.frozen_controls.items()
        }

        def compute(points: Array, time: float) -> dict[str, Array]:
            points = np.maximum(points, lowest)
            chosen = self._function.policy(points, time)
            if chosen:
                require_admissible(facts, points, chosen)
            return chosen | {name: rule(points) for name, rule in frozen.items()}

        rules = {
            name: rule[()]
            for name, rule in sorted(self._by_time(x, t, compute).items(), key=lambda item: natural(item[0]))
        }
        vectors = {name: entry_names(name, shape) for name, shape in structure.shapes.items()}
        return rules | {
            name: np.array([rules[e] for e in names]) for name, names in vectors.items() if names[0] in rules
        }

    def table(self, x: ArrayLike | None = None, t: float = 0) -> Table:
        """The value, its error and the policy at each surplus, to show or to convert."""
        points = as_numbers(self.default_points() if x is None else x, "the surplus").ravel()
        structure = self.model.facts().structure
        state = self.model.state if self.model.state not in ("value", "error") else "surplus"
        rules = self.policy(points, t) if structure.controls or structure.frozen_controls else {}
        policy = {f"policy.{name}": rule for name, rule in rules.items() if rule.ndim == 1}
        how = f"{self.quantity}, by {self.method}: {'exact' if self.status == 'exact' else 'a bound'} up to the error"
        return Table({state: points, **self._warily(points, t), **policy}, how, self.notes)

    def _table(self) -> Table:
        return self.table()

    def _capital(self, target: ArrayLike) -> Array:
        targets = as_numbers(target, "the target")
        if not self._function.boundary.is_probability:
            raise RuinlabError("the capital needed is defined for the probability of ruin only.")
        return np.array([capital(self._function, t) for t in targets.flat]).reshape(*targets.shape, 2)

    def capital(self, target: ArrayLike) -> Any:
        """The least initial surplus at which the ruin probability is at most `target`."""
        return self._capital(target)[..., 0][()]

    def capital_error(self, target: ArrayLike) -> Any:
        """An estimate that covers the absolute error of `capital`."""
        return self._capital(target)[..., 1][()]

    def default_points(self) -> Array:
        """A few round surplus values that span the range over which the value falls."""
        return extent(self._function) * np.array([0, 1, 2, 5, 10]) / 10

    def plot(self, ax: "Axes | None" = None, *, upto: float | None = None, log: bool = False, t: float = 0) -> "Axes":
        """Draw the value from zero to `upto`, with the exponential bound where there is one."""
        from ruinlab.plots import plot_value

        return plot_value(self, ax, upto, log, t)

    def plot_policy(self, ax: "Axes | None" = None, *, upto: float | None = None, t: float = 0) -> "Axes":
        """Draw each control from zero to `upto`, with the points where the policy switches."""
        from ruinlab.plots import plot_policy

        return plot_policy(self, ax, upto, t)

    def bound(self, x: ArrayLike) -> Any:
        """The exponential upper bound on the value, or None if the model has none."""
        points = as_numbers(x, "the surplus")
        if (bound := bound_values(self.model.facts(), points)) is None:
            return None
        flat = np.clip(points.ravel(), 0, 1e300)
        require_under_bound(flat, *self._function.sketch(flat), bound.ravel())
        return bound[()]

    def __repr__(self) -> str:
        notes = "".join(f"; {note.rstrip('.')}" for note in self.notes)
        return f"<Solution: {self.quantity}, {self.status}, by {self.method}, tol {self.tol:g}{notes}>"


def solved(model: Model, options: Options) -> Solution:
    return Solution(model, solve(model, options), options)
