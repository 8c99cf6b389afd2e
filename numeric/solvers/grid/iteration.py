"""Policy iteration, at one time or for a stationary problem.

Under the monotone scheme it converges from any start. The high order is used only at the nodes where the start is
smooth on the scale of the grid, and at fewer and fewer of them if the iteration does not settle.
"""

from dataclasses import replace

import numpy as np

from derive.errors import UnsupportedError
from numeric.compile.lambdify import Array
from numeric.operators.grid.choice import Effort
from numeric.operators.grid.scheme import Iterate, Moment, Scheme
from numeric.spaces.grid import ROUGH

# The thresholds of roughness that are tried in turn. At zero the scheme is monotone everywhere.
THRESHOLDS = (ROUGH, ROUGH / 30, 0.0)
# Where nothing is chosen, nothing feeds on the wiggles of a high order.
FIXED_POLICY_THRESHOLD = 4 * ROUGH
MOST_ITERATIONS, MOST_MONOTONE_ITERATIONS = 25, 120
# Newton's method takes about this many steps. Later, a control that changes by this share is taken to waver.
PATIENCE, LEAP = 4, 0.1
# Of a linear solve, relative to the Newton step.
LINEAR_ACCURACY = 1e-4
# A stationary problem that does not settle is approached by ever longer implicit steps in time.
FIRST_STEP, STEP_GROWTH, APPROACH_STEPS = 1e-2, 2, 24


class UnsettledError(UnsupportedError):
    def __init__(self) -> None:
        super().__init__(
            "policy iteration on the grid does not settle. The value may be infinite, or the optimum not attained."
        )


class Iteration:
    def __init__(self, scheme: Scheme, inside: Array, is_monotone: bool, most_updates: float) -> None:
        self._scheme, self._inside, self._most_updates = scheme, inside, most_updates
        self._thresholds: tuple[float, ...] = THRESHOLDS[-1:] if is_monotone else THRESHOLDS
        if not (is_monotone or scheme.system.controls or scheme.system.chooses_payments):
            self._thresholds = (FIXED_POLICY_THRESHOLD, *THRESHOLDS)
        # Whether the high order had to be given up everywhere.
        self.is_monotone, self.updates = is_monotone, 0

    def settled(self, start: Iterate, shape: Array, moment: Moment, accuracy: float, effort: Effort) -> Iterate:
        """`shape` holds values whose roughness is that of the solution."""
        for threshold in self._thresholds:
            rough = np.array([self._scheme.grid.unresolved(values, threshold) for values in shape])
            most = MOST_ITERATIONS if threshold else MOST_MONOTONE_ITERATIONS
            if (found := self._iterated(start, moment, rough, accuracy, effort, most)) is not None:
                self.is_monotone |= not threshold and not moment.rate
                return found
            start = replace(start, values=shape)
        raise UnsettledError

    def approached(self, start: Iterate, pace: float, accuracy: float) -> Iterate:
        """The value of ever longer horizons. Two sides that optimise against each other may need this."""
        for count in range(APPROACH_STEPS):
            rate = 1 / (pace * FIRST_STEP * STEP_GROWTH**count)
            start = self.settled(start, start.values, Moment(0.0, rate, rate * start.values), 1e-3, Effort.THOROUGH)
        return self.settled(start, start.values, Moment(0.0), accuracy, Effort.THOROUGH)

    def _iterated(
        self, iterate: Iterate, moment: Moment, rough: Array, accuracy: float, effort: Effort, most: int
    ) -> Iterate | None:
        scheme, system, point = self._scheme, self._scheme.system, self._scheme.point(moment.t)
        sizes = system.sizes(iterate.values, point, self._inside)
        # A stationary start comes from a coarser grid. Its policy is sound, but its differences on this one are not.
        is_fresh = not moment.rate and not system.is_gauged
        for count in range(most):
            self.updates += 1
            if self.updates > self._most_updates:
                raise UnsettledError
            try:
                before = iterate
                if count and moment.rate and system.controls:
                    rough = rough | np.array([scheme.grid.unresolved(values) for values in iterate.values])
                if count or not is_fresh:
                    iterate = self._improved(iterate, moment.t, rough, effort, count)
                if system.chooses_payments:
                    rough = rough | scheme.near(iterate.paying)
                if count >= PATIENCE:
                    rough = rough | scheme.near(self.leaps(before, iterate))
                iterate = scheme.evaluated(iterate, moment, rough, sizes, LINEAR_ACCURACY, count > 0)
            except (FloatingPointError, np.linalg.LinAlgError):
                return None
            sizes = system.sizes(iterate.values, point, self._inside)
            change = np.abs((iterate.values - before.values) / sizes).max()
            if not np.isfinite(change):
                return None
            has_chosen = count > 0 or not (is_fresh or system.chooses_payments)
            if has_chosen and (change <= accuracy or (system.is_linear and moment.rate)):
                return iterate
            if count >= PATIENCE and effort is Effort.QUICK:
                effort = Effort.NEAR
        return None

    def _improved(self, iterate: Iterate, t: float, rough: Array, effort: Effort, count: int) -> Iterate:
        chosen = self._scheme.improved(iterate, t, rough, effort).controls
        # With several unknowns, each answers the others' controls, and the answers may overshoot.
        if len(self._scheme.system.unknowns) > 1 and count >= PATIENCE:
            chosen = (chosen + iterate.controls) / 2
        return replace(iterate, controls=chosen)

    def leaps(self, before: Iterate, after: Iterate) -> Array:
        """For each equation, the nodes whose controls leap. If they go on doing so, a high order has misread a kink."""
        leaps = np.abs(after.controls - before.controls) > LEAP * (np.abs(after.controls) + np.abs(before.controls))
        return leaps.max(axis=1, initial=False)[[terms.regime for terms in self._scheme.system.terms]]
