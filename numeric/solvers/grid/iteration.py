"""Policy iteration, at one time or for a stationary problem.

Under the monotone scheme it converges from any start. The high order is used only at the nodes where the start is
smooth on the scale of the grid, and at fewer and fewer of them if the iteration does not settle.
"""

from contextlib import suppress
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
# Newton's method takes about this many steps. A control that changes by this share leaps.
PATIENCE, LEAP = 4, 0.1
# While controls leap, the last step must be smaller by this factor.
CREEP = 1e-3
# A step that the next undoes up to the first share is a tie, if it is within so many times the accuracy.
CYCLE, TIE = 0.01, 5
# Newton's last step, as a multiple of the tolerance. It leaves an error of about its square.
LAST_STEP = 0.02
# Of a linear solve, relative to the Newton step. The second step of a linear equation only confirms the first.
LINEAR_ACCURACY, CONFIRMING_ACCURACY = 1e-4, 0.1
# A stationary problem that does not settle is approached by ever longer implicit steps in time.
FIRST_STEP, STEP_GROWTH, APPROACH_STEPS = 1e-2, 2, 24
UNSETTLED = "policy iteration on the grid does not settle. The value may be infinite, or the optimum not attained."


class UnsettledError(UnsupportedError):
    def __init__(self, message: str = UNSETTLED) -> None:
        super().__init__(message)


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

    def stationary(self, start: Iterate, pace: float, tolerance: float) -> Iterate:
        accuracy = LAST_STEP * tolerance
        with suppress(UnsettledError):
            return self.settled(start, start.values, Moment(0.0), accuracy, Effort.THOROUGH)
        # Two sides that optimise against each other may need the value of ever longer horizons.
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
        is_fresh = not system.is_gauged
        if moment.rate:
            # The guess at a new time is extrapolated, and a wiggle in it would send a scanned control far away.
            is_fresh = effort is not Effort.QUICK and bool(system.controls)
        earlier = iterate
        for count in range(most):
            self.updates += 1
            if self.updates > self._most_updates:
                raise UnsettledError
            before = iterate
            try:
                rough = rough | self._troubled(iterate, count > (0 if moment.rate else 1))
                if count or not is_fresh:
                    iterate = self._improved(iterate, moment.t, rough, effort, count)
                leaps = self.leaps(before, iterate)
                if moment.rate and not count and leaps.any():
                    iterate, is_fresh = before, True
                if count >= PATIENCE:
                    # Controls that leap to and fro have met a kink, which a high order misreads.
                    rough = rough | scheme.near(leaps & (~self.leaps(earlier, iterate) | (count >= 3 * PATIENCE)))
                linear_accuracy = CONFIRMING_ACCURACY if system.is_linear and count == 1 else LINEAR_ACCURACY
                iterate = scheme.evaluated(iterate, moment, rough, sizes, linear_accuracy, count > 0)
            except (FloatingPointError, np.linalg.LinAlgError):
                return None
            sizes = system.sizes(iterate.values, point, self._inside)
            earlier, over_two_steps = before, np.abs((iterate.values - earlier.values) / sizes).max()
            if not np.isfinite(change := np.abs((iterate.values - before.values) / sizes).max()):
                return None
            # Two policies that are all but equally good may take turns for ever.
            if count >= PATIENCE and over_two_steps < CYCLE * change and change <= TIE * accuracy:
                return iterate
            has_chosen = count > 0 or not (is_fresh or system.chooses_payments)
            # A switch creeps to its place by small steps, and so does a control from far too large a value.
            is_creeping = not moment.rate and leaps.any() and change > accuracy * CREEP and count < most - 1
            if has_chosen and not is_creeping and (change <= accuracy or (system.is_linear and moment.rate)):
                return iterate
            if count >= PATIENCE and effort in (Effort.QUICK, Effort.FOLLOW):
                effort = Effort.NEAR
            elif moment.rate and 0 < count < PATIENCE and effort is Effort.NEAR and not leaps.any():
                # Within one step in time, a second scan would find the peaks of the first.
                effort = Effort.QUICK
        return None

    def _troubled(self, iterate: Iterate, has_moved: bool) -> Array:
        """The nodes at which a choice would feed on the high order's wiggles."""
        scheme, system = self._scheme, self._scheme.system
        # The value may have a kink at the edge of a payment.
        marked = iterate.paying
        if system.controls and system.boundary.vanishes and system.boundary.penalty is None and not system.has_sources:
            marked = iterate.values < 0
        troubled = scheme.near(marked) if marked.any() else marked
        if has_moved and system.controls:
            troubled = troubled | [scheme.grid.unresolved(values) for values in iterate.values]
        return troubled

    def _improved(self, iterate: Iterate, t: float, rough: Array, effort: Effort, count: int) -> Iterate:
        chosen = self._scheme.improved(iterate, t, rough, effort).controls
        # With several unknowns, each answers the others' controls, and the answers may overshoot.
        if len(self._scheme.system.unknowns) > 1 and count >= PATIENCE:
            chosen = (chosen + iterate.controls) / 2
        return replace(iterate, controls=chosen)

    def leaps(self, before: Iterate, after: Iterate) -> Array:
        """For each equation, the nodes whose controls leap."""
        leaps = np.abs(after.controls - before.controls) > LEAP * (np.abs(after.controls) + np.abs(before.controls))
        return leaps.max(axis=1, initial=False)[[terms.regime for terms in self._scheme.system.terms]]
