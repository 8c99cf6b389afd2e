"""The origin from which a grid measures the surplus.

A utility may be defined above some level only. The surplus must then stay above the amount from which that level can be
reached without risk, and this amount changes with the time that is left.
"""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Frame:
    origin: Callable[[float], float] = lambda _: 0.0
    speed: Callable[[float], float] = lambda _: 0.0
    moves: bool = False
    # Whether the surplus cannot be below the origin.
    is_edge: bool = False
