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
from numeric.operators.grid.linear import Accuracy
from numeric.operators.grid.scheme import Iterate, Moment, Scheme
from numeric.solvers.grid.convergence import PATIENCE, Convergence
from numeric.spaces.grid import ROUGH

# The thresholds of roughness that are tried in turn. At zero the scheme is monotone everywhere.
THRESHOLDS = (ROUGH, ROUGH / 30, 0.0)
# Where nothing is chosen, nothing feeds on the wiggles of a high order.
FIXED_POLICY_THRESHOLD = 4 * ROUGH
MOST_ITERATIONS, MOST_SLOW_ITERATIONS = 25, 120
# What a step costs if the controls only follow their neighbours, as a share of one with a scan.
FOLLOWING_COST = 0.3
# A value within this many times the noise says nothing about the policy.
NOISE_MARGIN = 10
# Newton's last step, as a multiple of the tolerance. It leaves an error of about its square.
LAST_STEP = 0.02
# Of a linear solve, relative to the Newton step. The second step of a linear equation only confirms the first.
LINEAR_ACCURACY, CONFIRMING_ACCURACY = 1e-4, 0.1
# An error of this share of the last step needs no further work. Steps in time would add theirs up.
UNSEEN = 0.01
# A stationary problem that does not settle is approached by ever longer implicit steps in time.
FIRST_STEP, STEP_GROWTH, APPROACH_STEPS = 1e-2, 2, 24
UNSETTLED = "policy iteration on the grid finds no solution."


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
        self.is_monotone = is_monotone
        self.updates = 0.0
        # The relative difference between policies that took turns without end. It counts as an error.
        self.tie = 0.0

    def settled(self, start: Iterate, shape: Array, moment: Moment, accuracy: float, effort: Effort) -> Iterate:
        """`shape` holds values whose roughness is that of the solution."""
        for threshold in self._thresholds:
            rough = np.array([self._scheme.grid.unresolved(values, threshold) for values in shape])
            # The edge of a band of payments may retreat by one node a step.
            is_quick = threshold and not self._scheme.system.chooses_payments
            most = MOST_ITERATIONS if is_quick else MOST_SLOW_ITERATIONS
            if effort is Effort.THOROUGH and self._scheme.system.is_gauged:
                # Controls from another grid may let a jump leave the utility's domain.
                start = self._scheme.admissible(start, moment.t, rough)
            with suppress(FloatingPointError, np.linalg.LinAlgError):
                if moment.rate:
                    found = self._in_a_step(start, moment, rough, accuracy, effort, most)
                else:
                    found = self._for_ever(start, rough, accuracy, most)
                if found is not None:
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

    def _for_ever(self, iterate: Iterate, rough: Array, accuracy: float, most: int) -> Iterate | None:
        """The start comes from a coarser grid. Its policy is sound, but its differences on this one are not."""
        scheme, system, moment = self._scheme, self._scheme.system, Moment(0.0)
        convergence, shocks = Convergence(iterate.values, accuracy), np.zeros(rough.shape, bool)
        # A scan over jumps is costly. So while controls leap they only follow their neighbours, and a scan confirms.
        # The monotone scheme is the last resort, and always scans.
        may_follow = not (system.is_game or rough.all()) and any(jump.is_controlled for jump in system.jumps)
        earlier, effort = iterate, Effort.THOROUGH
        for count in range(most):
            self._spend(FOLLOWING_COST if effort is Effort.FOLLOW else 1)
            before, rough = iterate, rough | self._troubled(iterate, count > 1)
            is_chosen = count > 0 or system.is_gauged
            if is_chosen:
                improved = self._improved(iterate, moment, rough | shocks, effort, count)
                iterate = self._kept_in_noise(iterate, improved)
            leaps = scheme.leaps(before, iterate, moment.t)
            rough = rough | self._kinks(leaps, earlier, iterate, moment.t, count)
            # At first the shocks move with the policy. Later their marks stay, so that the scheme stops changing.
            shocks = scheme.shocks(iterate, moment.t) | (shocks & (count >= PATIENCE))
            earlier, iterate = before, self._evaluated(iterate, moment, rough | shocks, accuracy, count)
            convergence.note(iterate.values, self._sizes(iterate, moment), bool(leaps.any()) and count < most - 1)
            is_settled = convergence.is_reached and is_chosen and (count > 0 or not system.chooses_payments)
            if is_settled and effort is Effort.THOROUGH:
                self.tie = convergence.tie
                return iterate
            is_following = may_follow and leaps.any() and not is_settled and count < most - 2
            effort = Effort.FOLLOW if is_following else Effort.THOROUGH
        return None

    def _in_a_step(
        self, iterate: Iterate, moment: Moment, rough: Array, accuracy: float, effort: Effort, most: int
    ) -> Iterate | None:
        """The start is extrapolated from later times, and a wiggle in it would send a searched control far away."""
        system, convergence, earlier = self._scheme.system, Convergence(iterate.values, accuracy), iterate
        for count in range(most):
            self._spend(1)
            before, rough = iterate, rough | self._troubled(iterate, count > 0)
            is_chosen = count > 0 or effort is Effort.QUICK or not system.controls
            if is_chosen:
                iterate = self._improved(iterate, moment, rough, effort, count)
            leaps = self._scheme.leaps(before, iterate, moment.t)
            if not count and leaps.any():
                iterate, is_chosen = before, False
            rough = rough | self._kinks(leaps, earlier, iterate, moment.t, count)
            earlier, iterate = before, self._evaluated(iterate, moment, rough, accuracy, count)
            convergence.note(iterate.values, self._sizes(iterate, moment), False)
            if (
                is_chosen
                and (count > 0 or not system.chooses_payments)
                and (convergence.is_reached or system.is_linear)
            ):
                self.tie = max(self.tie, convergence.tie)
                return iterate
            if count >= PATIENCE and effort in (Effort.QUICK, Effort.FOLLOW):
                effort = Effort.NEAR
            elif 0 < count < PATIENCE and effort is Effort.NEAR and not leaps.any():
                # Within one step in time, a second scan would find the peaks of the first.
                effort = Effort.QUICK
        return None

    def _spend(self, updates: float) -> None:
        self.updates += updates
        if self.updates > self._most_updates:
            raise UnsettledError

    def _sizes(self, iterate: Iterate, moment: Moment) -> Array:
        return self._scheme.system.sizes(iterate.values, self._scheme.point(moment.t), self._inside)

    def _evaluated(self, iterate: Iterate, moment: Moment, rough: Array, accuracy: float, count: int) -> Iterate:
        relative = CONFIRMING_ACCURACY if self._scheme.system.is_linear and count == 1 else LINEAR_ACCURACY
        linear = Accuracy(relative, UNSEEN * accuracy * (not moment.rate))
        return self._scheme.evaluated(iterate, moment, rough, self._sizes(iterate, moment), linear, count > 0)

    def _troubled(self, iterate: Iterate, has_moved: bool) -> Array:
        """The nodes at which a choice would feed on the high order's wiggles."""
        scheme, system = self._scheme, self._scheme.system
        # The value may have a kink at the edge of a payment.
        marked = iterate.values < 0 if system.controls and system.is_positive else iterate.paying
        troubled = scheme.near(marked) if marked.any() else marked
        if has_moved and system.controls:
            troubled = troubled | [scheme.grid.unresolved(values) for values in iterate.values]
        return troubled

    def _kinks(self, leaps: Array, earlier: Iterate, iterate: Iterate, t: float, count: int) -> Array | bool:
        """Controls that leap to and fro, or for very long, have met a kink, which a high order misreads."""
        if count < PATIENCE:
            return False
        return self._scheme.near(leaps & (~self._scheme.leaps(earlier, iterate, t) | (count >= 3 * PATIENCE)))

    def _improved(self, iterate: Iterate, moment: Moment, rough: Array, effort: Effort, count: int) -> Iterate:
        chosen = self._scheme.improved(iterate, moment.t, rough, effort).controls
        # With several unknowns, each answers the others' controls, and the answers may overshoot.
        if len(self._scheme.system.unknowns) > 1 and count >= PATIENCE:
            chosen = (chosen + iterate.controls) / 2
        return replace(iterate, controls=chosen)

    def _kept_in_noise(self, iterate: Iterate, improved: Iterate) -> Iterate:
        """A probability below zero shows the size of the noise. A policy chosen from noise may make ruin certain."""
        noise = -iterate.values.min() if self._scheme.system.is_positive else 0
        is_noise = (np.abs(iterate.values) < NOISE_MARGIN * noise).all(axis=0)
        return replace(improved, controls=np.where(is_noise, iterate.controls, improved.controls))
