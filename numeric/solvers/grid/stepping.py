"""Backward from the horizon, by implicit steps.

The monotone scheme takes Euler steps. A linear equation takes those of a diagonally implicit Runge-Kutta method of the
fourth order, which is stable under a drift without diffusion too. Where something is chosen the value is less smooth,
and backward differences of the third order do more for each solve. The steps start very short, at the horizon and after
each jump of a coefficient.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from numeric.compile.lambdify import Array
from numeric.operators.grid.choice import Effort
from numeric.operators.grid.scheme import Iterate, Moment, Scheme
from numeric.operators.grid.system import CompiledSystem
from numeric.solvers.grid.iteration import LAST_STEP, Iteration
from numeric.solvers.grid.run import lagrange

BACKWARD_ORDER = 3
# A scan of the controls' whole ranges is made at every so many steps.
SCAN_EVERY = 4
# For each stage, the weights of the slopes at the start, at the earlier stages, and at its own. The last is the step.
RUNGE_KUTTA = (
    (1 / 4, 1 / 4),
    (8611 / 62500, -1743 / 31250, 1 / 4),
    (5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4),
    (15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912, 1 / 4),
    (82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4),
)
# The steps grow like a cube at first, and are about even beyond this share of their number.
GRADED_SHARE = 0.2
# Over the whole time, the last Newton steps may add up to this many times the tolerance. What each leaves is about
# its square; that is part of the steps' error, and is measured with it.
ALL_LAST_STEPS = 100


def graded(first: float, last: float, steps: int) -> Array:
    shares = np.arange(1, steps + 1) / steps
    return first + (last - first) * shares**3 * ((1 + GRADED_SHARE) / (shares + GRADED_SHARE)) ** 2


def time_order(system: CompiledSystem) -> int:
    return 4 if system.is_linear else BACKWARD_ORDER


class Backward:
    """The iterates at ever longer durations. `ends` are zero, those at which a coefficient jumps, and the longest."""

    def __init__(
        self, scheme: Scheme, iteration: Iteration, start: Iterate, ends: Sequence[float], steps: int, tolerance: float
    ) -> None:
        self._system, self._iteration, self._tolerance, self._longest = scheme.system, iteration, tolerance, ends[-1]
        self._scheme = scheme
        self.durations, self.iterates = [0.0], [replace(start, values=scheme.terminal_values())]
        # The values' derivative at the latest duration.
        self._slope = np.zeros(start.values.shape)
        for first, last in pairwise(ends):
            for count, duration in enumerate(graded(first, last, steps).tolist()):
                if self._system.is_linear and count and not iteration.is_monotone:
                    self.iterates.append(self._by_stages(duration))
                else:
                    self.iterates.append(self._by_differences(duration, count))
                self.durations.append(duration)
        if len(self.iterates) > 1:
            self.iterates[0] = replace(self.iterates[1], values=self.iterates[0].values)

    def _solved(self, duration: float, rate: float, history: Array, guess: Array, effort: Effort) -> Iterate:
        last, share = self.iterates[-1], (duration - self.durations[-1]) / self._longest
        # A coefficient is taken just short of its jump, which is reached from later times.
        moment = Moment((self._system.horizon or 0.0) - duration * (1 - 1e-12), rate, history)
        accuracy = self._tolerance * (LAST_STEP + ALL_LAST_STEPS * share)
        found = self._iteration.settled(replace(last, values=guess), last.values, moment, accuracy, effort)
        self._slope = rate * found.values - history
        return found

    def _by_stages(self, duration: float) -> Iterate:
        begin, stage, slopes = self.durations[-1], self.iterates[-1], [self._slope]
        for *earlier, own in RUNGE_KUTTA:
            step = duration - begin
            known, rate = self.iterates[-1].values + step * np.tensordot(earlier, slopes, 1), 1 / (own * step)
            guess = known + self._slope / rate
            stage = self._solved(begin + step * (sum(earlier) + own), rate, rate * known, guess, Effort.QUICK)
            slopes.append(self._slope)
        return stage

    def _by_differences(self, duration: float, count: int) -> Iterate:
        # The first steps grow too fast for a high order to be stable.
        order = 1 if self._iteration.is_monotone else min(count // 2 + 1, BACKWARD_ORDER)
        known = 1 if count < 4 else order + 1
        values = [iterate.values for iterate in self.iterates[-BACKWARD_ORDER - 1 :]]
        weights = lagrange(np.array([*self.durations[-order:], duration]), duration, 1)
        guess = np.tensordot(lagrange(np.array(self.durations[-known:]), duration), values[-known:], 1)
        history = -np.tensordot(weights[:-1], values[-order:], 1)
        return self._solved(
            duration, weights[-1], history, guess, self._effort(count, (self._system.horizon or 0.0) - duration)
        )

    def _effort(self, count: int, t: float) -> Effort:
        """How hard the controls are searched at this step."""
        if not count:
            return Effort.THOROUGH
        if self._system.is_game or count % SCAN_EVERY == 0:
            return Effort.NEAR
        may_switch = self._system.has_peaks or self._scheme.leaps(self.iterates[-2], self.iterates[-1], t).any()
        return Effort.FOLLOW if may_switch else Effort.QUICK
