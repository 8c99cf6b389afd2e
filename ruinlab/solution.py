"""A solved model: arrays in, arrays out."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from derive.errors import AccuracyWarning, RuinlabError, shortened
from derive.expect import spelled_out
from derive.language.model import Model
from numeric.capital import capital, extent
from numeric.lambdify import Array, vectorised
from numeric.value import ValueFunction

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


class Solution:
    """The probability of ruin as a function of the initial surplus."""

    def __init__(self, model: Model, function: ValueFunction) -> None:
        self.model, self._function = model, function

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
        return self._function.notes

    def _evaluate(self, x: ArrayLike) -> tuple[Array, Array]:
        points = as_numbers(x, "the surplus")
        value, error = np.ones(points.shape), np.zeros(points.shape)
        solvent = points >= 0
        value[solvent], error[solvent] = self._function.evaluate(np.minimum(points[solvent], 1e300))
        return value, error

    def value(self, x: ArrayLike) -> Any:
        """The value at each surplus. Warns with AccuracyWarning where its error exceeds the tolerance."""
        value, error = self._evaluate(x)
        if (missed := ~(error <= self._function.allowed_error(value))).any():
            worst = np.argmax(np.where(missed, error, -1))
            warnings.warn(
                f"the tolerance {self.tol:g} is missed at {missed.sum()} of {missed.size} points: "
                f"at {self.model.state} = {np.ravel(x)[worst]:g} the value {value.flat[worst]:.3g} "
                f"has an error of up to {error.flat[worst]:.1e}.",
                AccuracyWarning,
                stacklevel=2,
            )
        return value[()]

    def error(self, x: ArrayLike) -> Any:
        """An estimate that covers the absolute error of `value`."""
        return self._evaluate(x)[1][()]

    def policy(self, x: ArrayLike) -> dict[str, Any]:
        """Each control's value at each surplus."""
        facts, points = self.model.facts(), as_numbers(x, "the surplus")
        return {
            name: vectorised(facts, spelled_out(facts, rule), facts.structure.state)(points)[()]
            for name, rule in facts.structure.frozen_controls.items()
        }

    def _capital(self, target: ArrayLike) -> Array:
        targets = as_numbers(target, "the target")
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

    def plot(self, ax: "Axes | None" = None, *, upto: float | None = None, log: bool = False) -> "Axes":
        """Draw the value from zero to `upto`, with Lundberg's bound where there is one."""
        from ruinlab.plots import plot_value

        return plot_value(self, ax, upto, log)

    def __repr__(self) -> str:
        notes = "".join(f"; {note.rstrip('.')}" for note in self.notes)
        return f"<Solution: ruin probability, {self.status}, by {self.method}, tol {self.tol:g}{notes}>"
