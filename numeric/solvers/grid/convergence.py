"""When policy iteration may stop: its last step is small, or it goes round among policies that are equally good."""

from collections import deque

import numpy as np

from numeric.compile.lambdify import Array

# Newton's method takes about this many steps.
PATIENCE = 4
# While controls leap, the last step must be smaller by this factor.
CREEP = 1e-3
# Steps that are undone up to this share form a cycle, and so many steps are looked back on.
CYCLE, LONGEST_CYCLE = 0.01, 8
# Relative. Policies whose values differ by more are not equally good.
WIDEST_TIE = 1e-4


class Convergence:
    def __init__(self, start: Array, accuracy: float) -> None:
        self._accuracy = accuracy
        # The latest values come first.
        self._history = deque([start], LONGEST_CYCLE)
        # The lags at which the last values were a return to earlier ones.
        self._lags: set[int] = set()
        self.is_reached = False
        # By how much the values vary within a cycle, if one was met.
        self.tie = 0.0

    def note(self, values: Array, sizes: Array, may_creep: bool) -> None:
        """A switch `may_creep` to its place by small steps, and so may a control from far too large a value."""
        distances = [float(np.abs((values - earlier) / sizes).max()) for earlier in self._history]
        if not np.isfinite(distances[0]):
            raise FloatingPointError
        widths = np.maximum.accumulate(distances)
        lags = set(np.flatnonzero((distances < CYCLE * widths) & (widths <= WIDEST_TIE)).tolist())
        # One return may be an excursion that is over. Two in a row are a cycle.
        if repeated := lags & self._lags:
            self.tie = float(widths[min(repeated)])
        self.is_reached = distances[0] <= max(self._accuracy * (CREEP if may_creep else 1), 2 * self.tie)
        self._lags = lags
        self._history.appendleft(values)
