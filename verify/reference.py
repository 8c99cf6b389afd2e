"""What a reference is, and the accuracy that it must reach."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import mpmath as mp

DIGITS = 30
Progress = Callable[[str], None]


@dataclass(frozen=True)
class Reference:
    values: Sequence[mp.mpf]
    errors: Sequence[mp.mpf]
    method: str
    digits: int


@dataclass(frozen=True)
class Goal:
    absolute: float
    relative: float
    # Below this, a value needs no relative accuracy.
    floor: float

    def allowed(self, value: mp.mpf) -> mp.mpf:
        return min(self.absolute, max(self.relative * abs(value), self.floor))

    def is_met(self, reference: Reference) -> bool:
        return all(
            error <= self.allowed(value) for value, error in zip(reference.values, reference.errors, strict=True)
        )


def flat(points: Sequence[float], value: int, method: str) -> Reference:
    return Reference([mp.mpf(value)] * len(points), [mp.mpf(0)] * len(points), method, DIGITS)


@dataclass(frozen=True)
class Condition:
    """Something that a solution must satisfy as a whole, and by how much it misses, relatively."""

    name: str
    miss: float
    holds: bool
