"""The whole system on one grid: the choice of the controls, and one Newton step for the values under them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from scipy.ndimage import maximum_filter

from derive.equations.system import Stake
from numeric.compile.lambdify import Array
from numeric.operators.grid.choice import Choice, Chooser, Effort
from numeric.operators.grid.formula import Point
from numeric.operators.grid.hamiltonian import GridEquation, Hamiltonian
from numeric.operators.grid.linear import Accuracy, Block, LinearSolver
from numeric.operators.grid.payments import best_payment, paid_out
from numeric.operators.grid.system import CompiledSystem
from numeric.spaces.frame import Frame
from numeric.spaces.grid import Grid

# Per unit of the model's own time. A state at which nothing ever happens gets the value zero from this discount.
# The second is for a running term, whose rounding must not add up.
LEAST_DISCOUNTS = 1e-15, 1e-10
# Relative. A payment must gain more than rounding.
LEAST_GAIN = 1e-13
# What changes by the first share in one iteration leaps. A drift that changes by the second in one cell jumps.
LEAP, SHOCK = 0.1, 0.5


@dataclass(frozen=True)
class Iterate:
    # By equation and node; by regime, control and node; and by equation and node.
    values: Array
    controls: Array
    paying: Array


@dataclass(frozen=True)
class Moment:
    """At the time t, the derivative in the time that is left is `rate` times the values, less `history`."""

    t: float
    rate: float = 0.0
    history: Array | float = 0.0


class Scheme:
    def __init__(
        self, system: CompiledSystem, frame: Frame, grid: Grid, points: int, units: Sequence[Array], pace: float
    ) -> None:
        """`points` are the Gauss points of a panel of claims, `units` the controls', and `pace` a typical time."""
        self.system, self.grid, self._frame, self._units, self._pace = system, grid, frame, units, pace
        self._equations = [GridEquation(system.terms, one.index, grid, points, frame.moves) for one in system.terms]
        self._solvers = {name: LinearSolver(grid, indices) for name, indices in system.unknowns.items()}
        distances = (np.abs(at - axis.centre) / axis.scale for axis, at in zip(grid.axes, grid.places, strict=True))
        # By how much a control may be larger at each node than at the centre.
        self.growth = 1 + sum(distances, np.zeros(grid.size))
        for axis, at in zip(grid.axes[1:], grid.places[1:], strict=True):
            if axis.low.limit is not None and np.isfinite(axis.low.limit):
                self.growth += ((axis.centre - axis.low.limit) / (at - axis.low.limit)) ** 2
        # Infinitely far from all ruin and with no discount, nothing is left to count.
        self._is_safe = np.zeros(grid.size, bool)
        if system.horizon is None and system.terms[0].floors and all(one.rest_slope.is_zero for one in system.terms):
            self._is_safe = np.all([grid.frozen[i] for i in system.terms[0].floors], axis=0)

    def point(self, t: float) -> dict[sp.Symbol, Array]:
        return self.system.point([self.grid.places[0] + self._frame.origin(t), *self.grid.places[1:]], t)

    def terminal_values(self) -> Array:
        point, found = self.point(self.system.horizon or 0.0), []
        for terms in self.system.terms:
            values = np.broadcast_to(terms.terminal(point), self.grid.size)
            found.append(paid_out(terms, self.grid, point, values) if self.system.chooses_payments else values)
        return np.array(found)

    def _hamiltonian(self, index: int, point: Point, t: float, values: Array, rough: Array) -> Hamiltonian:
        stake = self.system.system.stake_of(index)
        whole = sum(self.system.terms[k].weight(point) * values[k] for k in stake.weights)
        return Hamiltonian(self._equations[index], point, self._frame.speed(t), values, rough[index], np.asarray(whole))

    def choice(self, regime: int, t: float, values: Array, rough: Array) -> Choice:
        system, point = self.system, self.point(t)
        own = [terms for terms in system.terms if terms.regime == regime]
        sides = {terms.index: self._hamiltonian(terms.index, point, t, values, rough) for terms in own}
        weights = {terms.index: terms.weight(point) for terms in own}

        def gain(chooser: Chooser, controls: Array) -> Array:
            stake: Stake = chooser.optimisation.stake
            return np.asarray(sum(weights[index] * sides[index](system.named(controls)) for index in stake.weights))

        ranges = {one: one.ranges(point, self._units, self.growth) for one in system.choosers[regime]}
        return Choice(ranges, gain, self.grid.size // self.grid.shape[0])

    def improved(self, iterate: Iterate, t: float, rough: Array, effort: Effort) -> Iterate:
        if not self.system.controls:
            return iterate
        best = [self.choice(k, t, iterate.values, rough).best(own, effort) for k, own in enumerate(iterate.controls)]
        return replace(iterate, controls=np.array(best))

    def admissible(self, iterate: Iterate, t: float, rough: Array) -> Iterate:
        """With new controls at the nodes where the equation has no value under the present ones."""
        point, is_defined = self.point(t), np.ones(self.grid.size, bool)
        for terms in self.system.terms if self.system.controls else ():
            side = self._hamiltonian(terms.index, point, t, iterate.values, rough)
            is_defined &= np.isfinite(side(self.system.named(iterate.controls[terms.regime])))
        if is_defined.all():
            return iterate
        best = self.improved(iterate, t, rough, Effort.THOROUGH).controls
        return replace(iterate, controls=np.where(is_defined, iterate.controls, best))

    def evaluated(
        self, iterate: Iterate, moment: Moment, rough: Array, sizes: Array, accuracy: Accuracy, may_switch: bool
    ) -> Iterate:
        """One Newton step for each unknown in turn. It is the policy's value, if the equations are linear."""
        system, point = self.system, self.point(moment.t)
        values, paying = iterate.values.copy(), iterate.paying.copy()
        rate = moment.rate or LEAST_DISCOUNTS[system.has_sources] / self._pace * (not system.is_gauged)
        changes = rate * values - moment.history
        for name, indices in system.unknowns.items():
            residuals, jacobian = [], {}
            for index in indices:
                terms, side = system.terms[index], self._hamiltonian(index, point, moment.t, values, rough)
                residual, blocks = side.linearised(system.named(iterate.controls[terms.regime]))
                residual, blocks = residual - changes[index], [*blocks, Block(index, np.array(-rate))]
                if system.chooses_payments:
                    payment = best_payment(terms, self.grid, point, values[index])
                    if may_switch:
                        gains = payment.best_gain > LEAST_GAIN * sizes[index]
                        paying[index] = np.where(paying[index], residual <= 0, gains)
                    residual = np.where(paying[index], payment.gain, residual)
                    blocks = [block.times(~paying[index]) for block in blocks] + payment.blocks(index, paying[index])
                if self._is_safe.any():
                    residual = np.where(self._is_safe, -values[index], residual)
                    blocks = [block.times(~self._is_safe) for block in blocks] + [Block(index, -1.0 * self._is_safe)]
                residuals.append(residual)
                jacobian[index] = blocks
            if not np.isfinite(residuals).all():
                raise FloatingPointError
            steps = self._solvers[name].solve(jacobian, -np.array(residuals), sizes[indices], accuracy)
            for index, step in zip(indices, steps, strict=True):
                values[index] += self._limited(index, values[index], step)
        return Iterate(values, iterate.controls, paying)

    def _limited(self, index: int, values: Array, step: Array) -> Array:
        """A certainty equivalent stays in its domain."""
        if self.system.terms[index].gauge.is_positive:
            return np.maximum(step, -0.8 * values)
        return step

    def leaps(self, before: Iterate, after: Iterate, t: float) -> Array:
        """For each equation, the nodes whose controls leap, and the motion with them.

        A retention that goes from a large claim to a larger one changes next to nothing, and is no leap.
        """
        found = np.zeros(after.values.shape, bool)
        for terms in self.system.terms:
            old, new = before.controls[terms.regime], after.controls[terms.regime]
            if (leaps := _differ(old, new).any(axis=0)).any():
                points = [{**self.point(t), **self.system.named(controls)} for controls in (old, new)]
                for coefficient in terms.generator.coefficients:
                    found[terms.index] |= leaps & _differ(coefficient(points[0]), coefficient(points[1]))
        return found

    def shocks(self, iterate: Iterate, t: float) -> Array:
        """For each equation, the nodes near which the policy makes the surplus's drift jump, with no diffusion.

        A high order would wiggle there, and a control that is chosen from a wiggle may trap the surplus.
        """
        found = np.zeros(iterate.values.shape, bool)
        for terms in self.system.terms:
            drift = terms.generator.drifts[0]
            if drift.holds(*self.system.controls):
                point = {**self.point(t), **self.system.named(iterate.controls[terms.regime])}
                speeds = np.abs(drift(point)).reshape(self.grid.shape)
                jumps = np.abs(np.diff(speeds, axis=0)) > SHOCK * np.maximum(speeds[1:], speeds[:-1])
                found[terms.index].reshape(self.grid.shape)[:-1] = jumps
                if (diffusion := terms.generator.diffusions.get((0, 0))) is not None:
                    found[terms.index] &= diffusion(point) < speeds.ravel() * self.grid.cells[0][1]
        return self.near(found)

    def near(self, nodes: Array) -> Array:
        """For each equation, the nodes whose high-order differences reach these."""
        window = [1, *(5 for _ in self.grid.shape)]
        return maximum_filter(nodes.reshape(-1, *self.grid.shape), window).reshape(nodes.shape)


def _differ(old: Array, new: Array) -> Array:
    return np.abs(new - old) > LEAP * (np.abs(new) + np.abs(old))
