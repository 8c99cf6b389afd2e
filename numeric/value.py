"""What every solver returns."""

from abc import ABC, abstractmethod

import numpy as np

from derive.steps import Status
from numeric.lambdify import Array

DEFAULT_TOLERANCE = 1e-8
# The relative tolerance, far into the tail, as a multiple of the absolute one.
RELATIVE_FACTOR = 100
# Below this a value counts as zero, and has no relative accuracy.
NEGLIGIBLE = 1e-250


class ValueFunction(ABC):
    """The value of a model's objective as a function of the state, with an estimate of its error."""

    method: str
    status: Status = "exact"
    notes: tuple[str, ...] = ()
    tolerance: float = DEFAULT_TOLERANCE
    # A distance over which the value changes visibly, in the model's money.
    scale: float = 1.0

    @abstractmethod
    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The value and its absolute error at a flat array of finite states, none of them negative."""

    def allowed_error(self, value: Array) -> Array:
        return np.clip(RELATIVE_FACTOR * self.tolerance * np.abs(value), NEGLIGIBLE, self.tolerance)


class Constant(ValueFunction):
    """A value that the derivation settles by itself, such as certain ruin."""

    method = "derivation"

    def __init__(self, value: float, reason: str, tolerance: float) -> None:
        self.value, self.notes, self.tolerance = value, (reason,), tolerance

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return np.full(x.shape, self.value), np.zeros(x.shape)
