"""Policy iteration on one mesh.

Inside a panel the equation is collocated. At an edge, the drift takes the slope from the side that it points to, and
the diffusion feels the kink in V as a curvature. So the drift may have either sign and the diffusion may vanish, node
by node. With one coefficient a panel this is the monotone upwind scheme, which converges from any start.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from derive.equations.problem import control_problem
from derive.model.facts import Facts
from derive.passes.penalty import creeping_penalty, penalty_rate
from derive.passes.slope_form import jump_terms, state_switches, terms_of
from derive.process.surplus import has_samples
from numeric.compile.lambdify import Array, vectorised
from numeric.operators.chooser import Chooser
from numeric.operators.jumps import JumpIntegral, Kernel
from numeric.solvers.fixed.problem import ALL_SIZES, SURVEY, sums_of, zeros
from numeric.solvers.value import penalty_below_zero
from numeric.spaces.mesh import Field, Mesh

MOST_ITERATIONS, MOST_KINKS = 15, 40
# A coefficient that jumps at an edge is read on that edge's right.
RIGHT_OF = 1 + 1e-13


class Equation:
    """The coefficients of `derive.passes.slope_form`, in numbers."""

    # The power of the tolerance, in panel widths, below which jumps see w as constant.
    fineness = 0.55

    def __init__(self, facts: Facts, tolerance: float) -> None:
        problem = control_problem(facts)
        self.chooser, self.kernel = Chooser(facts), Kernel(facts, jump_terms(facts))
        self.gains = Kernel(facts, terms_of(facts, problem.process.gains))
        self.is_ruin, self.discount, self.tolerance = problem.kind == "ruin", facts.number(problem.discount), tolerance
        self.kind, self.creeping, self.penalty = problem.kind, 1.0, penalty_below_zero(facts)
        if problem.penalty is not None:
            self.kind, self.creeping = "penalty", facts.number(creeping_penalty(facts))
            self._charge = vectorised(facts, penalty_rate(facts), problem.x)
        self.is_rough = has_samples(facts)
        self.scale = self._scale()
        self.chooser.ranges.calibrate(self.scale)

    def _scale(self) -> float:
        """The median jump or, without jumps, the distance at which drift or discount outweighs the diffusion."""
        x = ALL_SIZES[300:500]
        with np.errstate(all="ignore"):
            controls = self.chooser.plain(x)
            if (kernel := self.kernel if self.kernel.exists else self.gains).exists:
                rate = kernel.tail(x, *controls, 1e-300)
                passed = (rate > 0) & (kernel.tail(x, *controls, x) <= rate / 2)
            else:
                pull = x * np.abs(self.chooser.drift(x, *controls)) + self.discount * x**2
                passed = pull >= self.chooser.diffusion(x, *controls)
                if passed[0]:
                    passed = np.abs(self.chooser.drift(x, *controls) / self.chooser.drift(0 * x, *controls) - 1) > 0.05
        return float(x[np.argmax(passed)]) if passed.any() and not passed[0] else 1.0

    @property
    def jump_rate(self) -> float:
        """Of jumps in either direction from a typical surplus, under a fixed policy."""
        return float(self.kernel.tail(self.scale, 1e-300) + self.gains.tail(self.scale, 1e-300))

    def kinks(self, facts: Facts) -> Array:
        """Where the coefficients switch, and a few fixed caps further on."""
        x, grid, probes = facts.structure.state, self.scale * SURVEY[::10], self.scale * np.array([0.37, 1.91])
        found = [zero for switch in state_switches(facts) for zero in zeros(vectorised(facts, switch, x), grid)]
        sizes = (size(probes, *(self.chooser.plain(probes) * [0.9, 0.8])) for size in self.kernel.breaks)
        return sums_of(np.array(found), [first for first, second in sizes if first == second > 0], 6, MOST_KINKS)

    def scheme(self, mesh: Mesh) -> "Scheme":
        return Scheme(self, mesh)

    def jump_integral(self, mesh: Mesh, x: Array, direction: int = -1) -> JumpIntegral | None:
        if not (kernel := self.kernel if direction < 0 else self.gains).exists:
            return None
        beside = mesh.widths[np.clip(np.searchsorted(mesh.edges, x) - 1, 0, mesh.count - 1)]
        finest = np.minimum(beside, self.scale) * (self.tolerance**self.fineness if mesh.size > 1 else 0.5)
        return JumpIntegral(kernel, mesh, x, finest, max(mesh.size + 1, 3), direction)

    def is_absorbed(self, controls: Array) -> bool:
        """Whether ruin from zero is immediate, under the controls at the first node."""
        at_zero = (0.0, *controls[:, 0])
        return self.is_ruin and bool(self.chooser.diffusion(*at_zero) > 0 or self.chooser.drift(*at_zero) < 0)

    def outside(self, x: Array, controls: Array) -> Array:
        """What jumps to below zero cost per unit time."""
        if self.penalty is not None:
            return self._charge(np.maximum(x, 1e-30 * self.scale))
        term = self.kernel.tail if self.is_ruin else self.kernel.shortfall
        return term(x, *controls, np.maximum(x, 1e-300))

    def improved(
        self, field: Field, jumps: JumpIntegral | None, view: "View", policy: "Policy", steps: int
    ) -> "Policy":
        x, gap = view.x, 1 - field.at_edges[0] if self.is_ruin else 1
        absorbed = (x == 0) & self.is_ruin
        if jumps is not None:
            jumps.prepare(field.series)

        discounted = self.discount * field.value(x)

        heading = np.sign(self.chooser.drift(x, *policy.controls))
        if view.at_nodes and (size := field.mesh.size) > 1:
            # A brief reversal roughens w, which would then shelter it. So a node is held to its neighbours' heading.
            heading[1:] = np.sign(np.convolve(np.pad(heading[1:], size, "reflect"), np.ones(2 * size + 1), "valid"))
        panel, behind = field.mesh.locate(x)[0], field.mesh.locate(x / RIGHT_OF**2)[0]
        doubt = 3 * np.maximum(field.roughness[panel], field.roughness[behind]) if field.mesh.size > 1 else 0
        spacing = field.mesh.widths[panel] / field.mesh.size**2

        def total(a: Array, b: Array, jump: Array) -> Array:
            # Measured against the terms that move the surplus on, a control that merely stands still gains nothing.
            size = a * np.abs(view.bend) + np.maximum(b, 0) * np.abs(view.right) + np.abs(discounted) + 1e-300
            # Turning the drift round must gain more than the doubt in w, or the policy would chatter to exploit it.
            # A diffusion stops that only where the nodes resolve it.
            turning = np.where((b * heading < 0) & (a < np.abs(b) * spacing), np.abs(b) * doubt, 0)
            cost = (a * view.bend - b * np.where(b > 0, view.right, view.left) + jump - discounted + turning) / size
            # From zero, any diffusion or downward drift is ruin: that beats nothing but an even worse way out.
            return np.where(absorbed & ((a > 0) | (b < 0)), 1e100, np.minimum(cost, 1e200))

        def jump_cost(controls: Array) -> Array:
            return np.zeros(x.size) if jumps is None else jumps.value(controls) + gap * self.outside(x, controls)

        # Where an iterate is not yet convex, an unbounded control would run away. Its aversion may only fall by steps.
        with np.errstate(all="ignore"):
            aversion = np.fmax(np.where(view.right > 0, view.bend / view.right, 0), policy.aversion / 4)
        controls = self.chooser.best(x, policy.controls, aversion, total, jump_cost, steps, view.at_nodes)[0]
        return Policy(controls, aversion)


@dataclass(frozen=True)
class View:
    """At some states: w from either side, and the curvature of V."""

    x: Array
    right: Array
    left: Array
    bend: Array
    at_nodes: bool = False


@dataclass(frozen=True)
class Policy:
    # Shaped (control, state).
    controls: Array
    aversion: Array

    def taken(self, index: Array) -> "Policy":
        return Policy(self.controls[:, index], self.aversion[index])


class Scheme:
    """The equation on one mesh. Each linear map acts on w's coefficients, followed by V at the far end and 1."""

    def __init__(self, equation: Equation, mesh: Mesh) -> None:
        self.equation, self.mesh = equation, mesh
        size, count, widths = mesh.size, mesh.count, mesh.widths
        self.x = mesh.nodes * RIGHT_OF
        self.jumps, self.gains = (equation.jump_integral(mesh, self.x, direction) for direction in (-1, 1))

        def diagonal(block: Array, factors: Array) -> Array:
            return np.pad(np.kron(np.diag(factors), block), ((0, 0), (0, 2)))

        self.right = diagonal(mesh.basis(mesh.shares), np.ones(count))
        self.left = self.right.copy()
        self.left[::size] = np.pad(np.kron(np.eye(count, k=-1), np.ones(size)), ((0, 0), (0, 2)))
        self.left[0, -1] = 1  # below zero, injections grow one for one
        lumped = np.repeat((widths + np.r_[0, widths[:-1]]) / (size * (size + 1)), size)
        self.bend = diagonal(-mesh.basis_slope(mesh.shares), 1 / widths) + (self.left - self.right) / lumped[:, None]
        self.value = diagonal(mesh.basis_beyond(mesh.shares), widths)
        self.value[:, : count * size : size] += np.repeat(np.triu(np.tile(widths, (count, 1)), 1), size, axis=0)
        self.value[:, -2] = 1
        self.one = np.eye(1, self.value.shape[1], self.value.shape[1] - 1)[0]
        self.gap = self.one - self.value[0]

    def _unknowns(self, field: Field) -> Array:
        return np.r_[field.series.ravel(), field.top, 1]

    def improved(self, field: Field, policy: Policy, steps: int) -> Policy:
        if not self.equation.chooser.names:
            return policy
        y = self._unknowns(field)
        view = View(self.x, self.right @ y, self.left @ y, self.bend @ y, True)
        better = self.equation.improved(field, self.jumps, view, policy, steps)
        if self.equation.discount and self.mesh.size > 1:
            return Policy(np.where(self._overshot(policy, better), policy.controls, better.controls), better.aversion)
        return better

    def _overshot(self, old: Policy, new: Policy) -> Array:
        """A point where opposite drifts meet is mirrored about its best place, so it should move only half way."""
        x, chooser = self.x, self.equation.chooser
        rose, rises = (chooser.drift(x, *policy.controls) > 0 for policy in (old, new))
        turned, beyond = rose != rises, np.zeros(x.size, bool)
        for first, end in np.flatnonzero(np.diff(np.r_[False, turned, False])).reshape(-1, 2):
            if first > 1 and end < x.size and rose[first - 1] and not rose[end]:
                middle = (x[first] + x[end - 1]) / 2
                beyond[first:end] = x[first:end] < middle if rose[first] else x[first:end] > middle
        return beyond

    def operator(self, controls: Array) -> Array:
        """The equation's left side at the nodes."""
        equation, x = self.equation, self.x
        a, b = equation.chooser.diffusion(x, *controls), equation.chooser.drift(x, *controls)
        slope = np.where(b[:, None] > 0, self.right, self.left)
        rows = a[:, None] * self.bend - b[:, None] * slope - equation.discount * self.value
        if self.jumps is not None:
            rows[:, :-2] += self.jumps.matrix(controls).reshape(x.size, -1)
            rows[:, -1] += (outside := equation.outside(x, controls))
            if equation.is_ruin:
                ruinous = outside if equation.penalty is None else equation.kernel.tail(x, np.maximum(x, 1e-300))
                rows -= np.outer(ruinous, self.value[0])
        if self.gains is not None:
            rows[:, :-2] -= self.gains.matrix(controls).reshape(x.size, -1)
        return rows

    @cached_property
    def _fixed_operator(self) -> Array:
        return self.operator(np.empty((0, self.x.size)))

    def evaluated(self, policy: Policy, decay: float, sizes: Array) -> Field:
        """The value of a policy. V falls by the factor `decay` over the last panel; `sizes` is about V at the edges."""
        equation, mesh = self.equation, self.mesh
        # Without controls, only the closure changes from one iteration to the next.
        rows = self.operator(policy.controls) if equation.chooser.names else self._fixed_operator.copy()
        if equation.is_absorbed(policy.controls) or (equation.is_ruin and not rows[0].any()):
            rows[0] = equation.creeping * self.one - self.value[0]
        closure = -decay * self.value[-mesh.size]
        closure[-2] += 1
        rows = np.vstack([rows, closure])
        # Scaling keeps the relative accuracy where V is tiny.
        columns = np.r_[np.repeat(sizes[:-1] / mesh.widths, mesh.size), sizes[-1]]
        matrix = rows[:, :-1] * columns
        norms = np.maximum(np.abs(matrix).max(axis=1), 1e-300)
        y = np.linalg.solve(matrix / norms[:, None], -rows[:, -1] / norms) * columns
        return Field(mesh, y[:-1].reshape(mesh.count, mesh.size), float(y[-1]))
