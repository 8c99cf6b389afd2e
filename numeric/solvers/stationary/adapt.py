"""Refine and extend the mesh until the value is resolved, then solve again at a higher degree for the error."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from derive.errors import UnsupportedError
from numeric.compile.lambdify import Array
from numeric.operators.collocation import Collocation
from numeric.operators.equation import NumericEquation
from numeric.operators.improvement import RIGHT_OF, Policy
from numeric.operators.renewal import RenewalCollocation, RenewalEquation
from numeric.spaces.domain import Domain
from numeric.spaces.mesh import Field, Mesh

MOST_ROUNDS = 30
MOST_ITERATIONS = 15
MOST_UNKNOWNS = 1600
# A sample leaves roughness at every scale, and resolving them gains nothing.
MOST_ROUGH_PANELS = 30
# The factor by which a starting domain is lengthened, and the largest near miss, in tolerances.
STRETCH, NEAR_MISS = 5, 30


@dataclass(frozen=True)
class Iterate:
    scheme: Collocation
    field: Field
    policy: Policy
    # The decay rate of V at the far end, and the relative change in the last iteration at each edge.
    rate: float
    unsettled: Array


@dataclass(frozen=True)
class Resolved:
    iterate: Iterate
    # On each panel, relative to V.
    relative_error: Array
    # Absolute, from what is assumed beyond the far end.
    closure_error: float
    # Up to here the closure leaves the relative accuracy, and so the policy, alone.
    reach: float
    can_extend: bool

    @property
    def worst_error(self) -> float:
        """Relative to the largest value."""
        sizes = self.iterate.field.sizes
        return float(np.max(self.relative_error * sizes[:-1]) + self.closure_error) / (float(sizes[0]) or 1)


class Adapter:
    def __init__(self, equation: NumericEquation, domain: Domain, kinks: Array, relative: float) -> None:
        self.equation = equation
        self.domain = domain
        self._kinks = kinks
        self._relative = relative
        self._size = int(np.clip(-np.log10(equation.tolerance) + 1.5, 5, 10))
        self._strictness = 1.0

    def _collocation(self, mesh: Mesh) -> Collocation:
        kind = RenewalCollocation if isinstance(self.equation, RenewalEquation) else Collocation
        return kind(self.equation, mesh)

    def _may_stall(self, mesh: Mesh) -> bool:
        """Under a discount, a flaw in the closure can make standing still look best, and the policy never recovers."""
        return bool(self.equation.discount and self.equation.chooser.names and mesh.edges[-1] < 0.7 * self.domain.safe)

    def start(self, unit: float) -> Iterate:
        """The monotone scheme on a short domain, and then the full one, with panels for any boundary layer."""
        edges = unit * np.array([0, 0.1, 0.3, 0.6, 1, 1.5, 2, 3, 4, 5.5, 7, 8.5, 10])
        mesh = Mesh(np.interp(np.arange(0, edges.size - 0.9, 0.25), np.arange(edges.size), edges), 1)
        length = 2 * edges[-1]  # a guess that decays slowly starts from a policy with a high net drift
        height = 0.7 if self.equation.is_ruin else 0.7 * unit  # injections are an amount of money
        heights = height * np.exp(-mesh.edges / length)
        guess = Field(mesh, (-np.diff(heights) / mesh.widths)[:, None], heights[-1])
        scheme = self._collocation(mesh)
        policy = scheme.improved(
            guess, Policy(self.equation.chooser.plain(scheme.x), np.full(mesh.count, 1 / length)), 2
        )
        iterate = self._iterated(scheme, policy, 4.0, guess.at_edges, 1e-3)
        a, b = (
            c(0.0, *iterate.policy.controls[:, 1])
            for c in (self.equation.chooser.diffusion, self.equation.chooser.drift)
        )
        if 0 < 4 * a < abs(b) * edges[1]:
            layer = a / abs(b) * np.r_[1.5, 3, 5, 7.5, 10.5, 14, 20 * 6.0 ** np.arange(30)]
            edges = np.r_[0, layer[layer < edges[1] / 1.3], edges[1:]]
        return self._moved(iterate, self._with_kinks(edges), self._size, 1e-3, wary=True)

    def _with_kinks(self, edges: Array) -> Array:
        kinks = self._kinks[self._kinks < edges[-4]]
        gaps = np.abs(edges[:, None] - kinks).min(axis=1, initial=np.inf)
        return np.unique(np.r_[edges[(gaps > 1e-9 * edges) | (edges == 0)], kinks])

    def _iterated(
        self, scheme: Collocation, policy: Policy, rate: float, sizes: Array, goal: float, wary: bool = False
    ) -> Iterate:
        edges, last = scheme.mesh.edges, None
        may_be_set_back = bool(self.equation.chooser.names) and scheme.mesh.size > 1
        for _ in range(MOST_ITERATIONS):
            field = scheme.evaluated(policy, self.domain.decay(edges, rate), sizes)
            if not np.isfinite(field.series).all():
                raise UnsupportedError("the value is not finite under any policy that the solver could find.")
            sizes = np.maximum(field.sizes, sizes * 1e-6)
            change = (
                np.full(edges.size, np.inf) if last is None else np.abs(field.at_edges - last.field.at_edges) / sizes
            )
            if may_be_set_back and last is not None and _is_setback(field, last.field):
                return replace(last, unsettled=change)
            # The last panels answer to the closure, which keeps moving.
            weight = np.minimum(1, np.maximum(sizes / sizes[0], self.equation.tolerance / self._relative))
            settled = (
                np.max(change * weight * (1 - np.minimum(3 * sizes[-1] / sizes, 1) * (sizes[-1] < 1e-2 * sizes[0])))
                < goal
            )
            # A policy improved on panels that are far from resolved would only exploit their discretisation error.
            wild = wary and last is None and np.any((field.roughness * scheme.mesh.widths > 0.05 * sizes[:-1])[:-1])
            if wild or (last is not None and settled):
                break
            last = Iterate(scheme, field, policy, rate, change)
            if scheme.mesh.size > 1:
                rate = self._closing_rate(field)
            policy = self._steadied(scheme, scheme.improved(field, policy, 5))
        return Iterate(scheme, field, policy, rate, change)

    def _closing_rate(self, field: Field) -> float:
        """Where the surplus may stall, V is continued as an exponential, which errs on the safe side."""
        rate, edges = self.domain.rate(field, 1), field.mesh.edges
        return float((rate + 1) * edges[-1] / edges[-3]) if self._may_stall(field.mesh) else rate

    def _steadied(self, scheme: Collocation, policy: Policy) -> Policy:
        """Where the surplus may stall, the last two panels keep the controls from before them."""
        if not self._may_stall(scheme.mesh) or scheme.mesh.size == 1:
            return policy
        source = np.minimum(np.arange(scheme.x.size), scheme.x.size - 2 * scheme.mesh.size - 1)
        policy = policy.taken(source)
        return Policy(self.equation.chooser.carried(scheme.x[source], policy.controls, scheme.x), policy.aversion)

    def _moved(self, iterate: Iterate, edges: Array, size: int, goal: float, wary: bool = False) -> Iterate:
        old, mesh = iterate.field, Mesh(edges, size)
        scheme, end = self._collocation(mesh), old.mesh.edges[-1]
        # The policy is carried over from the nearest node, leaving out those that the closure disturbs.
        trusted = old.mesh.nodes[: -old.mesh.size]
        nearest = np.rint(np.interp(mesh.nodes, trusted, np.arange(trusted.size))).astype(int)
        nearest = np.maximum(nearest, mesh.nodes > 0)
        policy = iterate.policy.taken(nearest)
        controls = self.equation.chooser.carried(trusted[nearest] * RIGHT_OF, policy.controls, scheme.x)
        share = np.minimum(self.domain.closeness(scheme.x, trusted[-1]), 1)
        policy = Policy(self.domain.toward_riskless(controls, scheme.x, share), policy.aversion / share)
        sizes = np.where(
            edges <= end,
            old.value(np.minimum(edges, end)),
            self.domain.beyond(old, iterate.rate, np.maximum(edges, end)),
        )
        sizes = np.maximum.accumulate(np.abs(sizes)[::-1])[::-1]
        return self._iterated(scheme, policy, iterate.rate, np.maximum(sizes, 1e-280), goal, wary)

    def first_tier(self, depth: float) -> Resolved:
        """A failure is tried again from another start, and a near miss with stricter panels, as their errors add up."""
        equation, longest = self.equation, self.domain.safe / 16
        start = self.start(unit := min(equation.scale, longest))
        if not equation.chooser.names:
            return self.resolve(start, depth)
        # On a domain over which the value hardly falls, the closure decides the policy.
        while start.field.top > start.field.at_edges[0] / 2 and unit < min(100 * equation.scale, longest):
            start = self.start(unit := min(STRETCH * unit, longest))
        found = self.resolve(start, depth)
        if equation.is_rough:
            return found
        if found.worst_error >= NEAR_MISS * equation.tolerance:
            start = self.start(min(STRETCH * unit, longest) if unit < longest else unit / 2)
            found = self._better(found, start, depth)
        if 1 < (miss := found.worst_error / equation.tolerance) < NEAR_MISS:
            self._strictness = 8 * miss
            found = self._better(found, start, depth)
            self._strictness = 1.0
        return found

    def _better(self, found: Resolved, start: Iterate, depth: float) -> Resolved:
        with suppress(np.linalg.LinAlgError, UnsupportedError):
            return min(found, self.resolve(start, depth), key=lambda tier: tier.worst_error)
        return found

    def resolve(self, iterate: Iterate, depth: float) -> Resolved:
        """Until the closure's uncertainty is below `depth` times V(0)."""
        tolerance, skipped = self.equation.tolerance, 0
        for _ in range(MOST_ROUNDS):
            field, edges = iterate.field, self._refined(iterate)
            # Far below the depth that was asked for, V is not worth resolving, and may be lost in rounding.
            if (lost := np.flatnonzero(field.sizes < 1e-3 * depth * field.sizes[0])).size and 8 < lost[
                0
            ] < field.mesh.count - 1:
                edges = edges[edges <= field.mesh.edges[lost[0]]]
            shortfall = self._closure_error(iterate) / (depth * field.sizes[0] or 1)
            if (
                shortfall > 1
                and edges[-1] == field.mesh.edges[-1]
                and np.isfinite(iterate.unsettled[0])
                and not self.domain.is_exhausted(edges[-1])
            ):
                edges = self._with_kinks(self.domain.extended(field, edges, np.log(shortfall) + 1))
            skipped = skipped + 1 if np.isinf(iterate.unsettled[0]) else 0
            if (np.array_equal(edges, field.mesh.edges) and not skipped) or edges.size * (
                self._size + 2
            ) > MOST_UNKNOWNS:
                break
            iterate = self._moved(iterate, edges, self._size, 3 * tolerance, wary=skipped < 2)
        coarse = iterate.field
        iterate = self._moved(iterate, coarse.mesh.edges, self._size + 2, tolerance / 10)
        return self._assessed(iterate, coarse, shortfall <= 1 and not self.domain.is_exhausted(coarse.mesh.edges[-1]))

    def _closure_error(self, iterate: Iterate) -> float:
        """How far V at the end would move under the decay rate of one panel earlier."""
        field, edges = iterate.field, iterate.field.mesh.edges
        if self.domain.levels_off:
            return 10 * float(np.ptp(field.at_edges[-4:]))
        decays = [self.domain.decay(edges, self.domain.rate(field, back)) for back in (1, 2)]
        tops = [abs(field.at_edges[-2] - field.top) * decay / (1 - decay) for decay in decays]
        if min(self.domain.rate(field, back) for back in (1, 2)) <= 0.051 and max(decays) > 0.9:
            return float(field.sizes[0])
        # Gains see V as level beyond the end.
        return 5 * (abs(tops[0] - tops[1]) + abs(tops[0] - field.top)) + abs(field.top) * self.equation.gains.exists

    def _local_errors(self, iterate: Iterate) -> Array:
        """What each panel leaves unresolved, as an error in V."""
        field, mesh, chooser = iterate.field, iterate.field.mesh, self.equation.chooser
        # A kink between a panel's last node and its edge shows only as a mismatch with the next panel.
        ends = np.array([0.0, 1.0])
        slope = field.series @ mesh.basis(ends).T
        bend = field.series @ mesh.basis_slope(ends).T / mesh.widths[:, None]
        gap = mesh.widths[:-1] * (1 - mesh.shares[-1])
        mismatch = (
            np.abs(slope[:-1, 1] - slope[1:, 0]) * (1 - mesh.shares[-1]) + np.abs(bend[:-1, 1] - bend[1:, 0]) * gap / 2
        )
        expected = np.isin(mesh.edges[1:-1], self._kinks)
        # Under diffusion an error in w lingers beyond its panel.
        a, b = (
            c(mesh.nodes, *iterate.policy.controls).reshape(mesh.count, -1) for c in (chooser.diffusion, chooser.drift)
        )
        lingers = np.fmin(np.max(a / np.abs(b), axis=1), np.abs(field.at_edges[:-1] / field.series[:, 0]))
        rough = field.roughness * np.maximum(np.maximum(mesh.widths, lingers / 3), self._dwelling(b))
        return rough + 2 * np.r_[(np.where(expected, 0, mismatch) * np.maximum(gap, lingers[:-1]))[:-1], 0, 0]

    def _dwelling(self, drift: Array) -> Array:
        """On each panel, the discounted distance covered to and fro where opposite drifts trap the surplus."""
        if not (self.equation.discount and self.equation.chooser.names):
            return np.zeros(len(drift))
        up, down = np.maximum(drift.ravel()[:-1], 0), np.maximum(-drift.ravel()[1:], 0)
        pace = np.r_[2 * up * down / np.maximum(up + down, 1e-300), 0]
        return pace.reshape(drift.shape).max(axis=1) / self.equation.discount

    def _refined(self, iterate: Iterate) -> Array:
        field = iterate.field
        mesh, values, tolerance = field.mesh, field.sizes, self.equation.tolerance
        if self.equation.is_rough and mesh.count > MOST_ROUGH_PANELS:
            return mesh.edges
        allowed = np.minimum(tolerance / self._strictness * values[0], self._relative * values[:-1])
        # Gains carry the kink at the far end inward, and it is cured by going further, not by refining.
        allowed = np.maximum(allowed, abs(field.top) / 10 * (self.domain.has_gains and not self.domain.levels_off))
        excess = self._local_errors(iterate) / np.maximum(allowed, 1e-300)
        if self.equation.chooser.names:
            # The policy reads w and its slope, which need more than their integral does, except right at a kink.
            slack = max(3e-4, 30 * tolerance)
            matters = (np.abs(field.series[:, 0]) * mesh.widths > 0.05 * values[:-1]) * 1.0
            excess = np.maximum(
                excess, matters * field.roughness / np.maximum(np.abs(field.series[:, 0]), 1e-300) / slack
            )
        excess[-1:] = 0
        pieces = [mesh.edges]
        for j in np.flatnonzero((excess > 1) & (mesh.widths > 1e-11 * np.maximum(mesh.edges[1:], self.equation.scale))):
            parts = 2 if excess[j] < 30 else 4
            shares = 5.0 ** -np.arange(1, parts) if j == 0 and excess[j] > 10 else np.arange(1, parts) / parts
            pieces.append(mesh.edges[j] + mesh.widths[j] * shares)
        return np.sort(np.concatenate(pieces))

    def _assessed(self, iterate: Iterate, coarse: Field, can_extend: bool) -> Resolved:
        field, mesh = iterate.field, iterate.field.mesh
        values = np.maximum(field.sizes, 1e-300)
        gaps = np.abs(field.value(mesh.nodes) - coarse.value(mesh.nodes)) / np.maximum(
            np.abs(field.value(mesh.nodes)), np.repeat(values[1:], mesh.size)
        )
        gap = np.maximum(gaps.reshape(mesh.count, -1).max(axis=1), np.minimum(iterate.unsettled[:-1], 1))
        gap = np.maximum(gap, np.maximum(np.r_[gap[1:], 0], np.r_[0, gap[:-1]]))
        # At a kink the two degrees can agree by chance, so what is left unresolved is added:
        # in full below, in proportion above. An optimal cap jumps, which is worse than a kink.
        local = (2.5 if self.equation.chooser.has_caps else 0.4) * self._local_errors(iterate)
        local[-2:] = 0
        unresolved = np.cumsum(local[::-1])[::-1] / values[:-1] + np.cumsum(local / values[:-1])
        # Both solves treat the very smallest jumps alike.
        shared = 1e-13 + self.domain.has_gains * self.equation.tolerance / 20 * (1 + np.log(values[0] / values[1:]))
        error = gap + unresolved + shared
        if self.equation.chooser.names and self.equation.kernel.exists:
            # They also share the place where a control leaps, so no claim is made beyond what was asked for.
            magnitude = 1.0 if self.equation.is_ruin else values[0]
            error = np.maximum(error, self.equation.tolerance * np.minimum(5, 0.9 * magnitude / values[:-1]))
        closure = self._closure_error(iterate)
        clear = np.flatnonzero((values * self._relative >= closure) & (np.arange(values.size) < mesh.count - 1))
        sound = np.flatnonzero(np.r_[gap + unresolved > 0.01, True])[0]
        reach = float(mesh.edges[min(clear[-1], sound)]) if clear.size else 0.0
        return Resolved(iterate, error, closure, reach, can_extend and mesh.nodes.size < 0.7 * MOST_UNKNOWNS)


def _is_setback(field: Field, before: Field) -> bool:
    """A policy step that raises the cost by more than the closure moves it is exploiting discretisation error."""
    rise = np.max(field.at_edges - before.at_edges)
    return bool(rise > 0.02 * field.sizes[0] + 3 * abs(field.top - before.top))
