"""The value and the policy of a stationary control problem, from meshes that reach further only when asked."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np

from derive.accuracy import warn_of_accuracy
from derive.control.safe import safety
from derive.equations.problem import problem_of
from derive.errors import UnsupportedError
from derive.model.facts import Facts
from derive.verification.findings import Finding, InfiniteValueError
from numeric.compile.lambdify import Array, vectorised
from numeric.compile.survey import SURVEY
from numeric.operators.equation import NumericEquation
from numeric.operators.improvement import Policy, View, improved_policy
from numeric.operators.renewal import RenewalEquation
from numeric.solvers.far_policy import Nodes
from numeric.solvers.stationary.adapt import Adapter, Resolved
from numeric.solvers.stationary.switches import find_switches
from numeric.solvers.value import RELATIVE_FACTOR, ConstantValue, ValueFunction
from numeric.spaces.domain import Domain

DEEPEST = 1e-120
CHUNK = 2000


def solve_stationary(facts: Facts, tolerance: float) -> ValueFunction:
    problem, safe = problem_of(facts), safety(facts).safe
    equation = (NumericEquation if problem.wait is None else RenewalEquation)(facts, tolerance)
    if safe is not None and safe.everywhere:
        rules = {u.name: vectorised(facts, rule, problem.x) for u, rule in safe.controls.items()}
        return ConstantValue(
            0.0, "all risk can be removed at no cost, so the value is zero.", tolerance, problem.boundary, rules
        )
    certain = safe is None and problem.discount == 0 and problem.wait is None and not _can_escape(equation)
    if not problem.bounds and equation.is_ruin and not _can_cost(equation):
        nothing = ConstantValue(
            0.0, "no way to ruin carries any cost, so the value is zero.", tolerance, problem.boundary, shown="tested"
        )
        nothing.penalty = equation.penalty
        return nothing
    if certain and problem.boundary.penalty is None:
        reason = "under no policy does the surplus escape to infinity, so"
        if problem.boundary.injects:
            raise InfiniteValueError(f"{reason} the capital injections are infinite. Give a discount.")
        rules = {name: lambda x, i=i: equation.chooser.plain(x)[i] for i, name in enumerate(equation.chooser.names)}
        return ConstantValue(
            1.0,
            f"{reason} ruin is certain, and any policy is as good as the one shown.",
            tolerance,
            problem.boundary,
            rules,
            "tested",
        )
    if problem.boundary.penalty is not None and problem.discount == 0 and not certain and _penalty_diverges(equation):
        raise InfiniteValueError(
            "objective.penalty: its mean is infinite for these claims, without a discount or a horizon."
        )
    return Stationary(facts, equation, levels_off=certain)


def _penalty_diverges(equation: NumericEquation) -> bool:
    """Whether the penalty incurred while the surplus doubles fails to fall off."""
    x, chooser = equation.scale * np.array([1e12, 1e15]), equation.chooser
    pace = np.abs(chooser.drift(x)) + chooser.diffusion(x) / x + equation.gains.integrated(x, x)
    near, far = np.abs(equation.outside(x, np.empty((0, 2)))) * x / pace
    return bool(far >= 0.999 * near > 0)


def _can_cost(equation: NumericEquation) -> bool:
    x = equation.scale * SURVEY[::10]
    creeps = equation.chooser.diffusion(x[0]) > 0 or equation.chooser.drift(x[0]) <= 0
    return bool((creeps and equation.creeping) or equation.outside(x, np.empty((0, x.size))).any())


def _can_escape(equation: NumericEquation) -> bool:
    """Whether, far out, some control has x times its net drift above half its variance."""
    x = equation.scale * np.array([1e8, 1e11, 1e14])

    def capped_loss(controls: Array) -> Array:
        return equation.kernel.integrated(x, *controls, x) - equation.gains.integrated(x, *controls, x)

    def shortfall(a: Array, b: Array, loss: Array) -> Array:
        return (a / x + loss - b) / (a / x + np.abs(loss) + np.abs(b))

    cost = equation.chooser.best(x, equation.chooser.plain(x), 1 / x, shortfall, capped_loss, 30)[1]
    return bool(np.any(cost < -1e-13))


class Stationary(ValueFunction):
    method = "policy iteration"
    compared_with = "a solve of another degree"

    def __init__(self, facts: Facts, equation: NumericEquation, levels_off: bool) -> None:
        problem, safe = problem_of(facts), safety(facts).safe
        self.boundary = equation.boundary
        self.tolerance = equation.tolerance
        self.scale = equation.scale
        self._equation, self.penalty = equation, equation.penalty
        self._x, self._controls_named = problem.x, list(problem.bounds)
        self.keeps_tail = not problem.bounds
        if not problem.bounds:
            self.method = "collocation"
        riskless = [] if safe is None else [vectorised(facts, safe.controls[u], problem.x) for u in problem.bounds]
        self._domain = Domain(
            np.inf if safe is None else facts.number(safe.level), riskless, levels_off, equation.gains.exists
        )
        relative = (
            RELATIVE_FACTOR * self.tolerance / 3
            if self.keeps_tail
            else max(min(1e-4, 100 * self.tolerance), self.tolerance)
        )
        self._adapter = Adapter(equation, self._domain, equation.kinks(facts), relative)
        self._depth = self.tolerance / 100
        try:
            with np.errstate(all="ignore"):
                self._tiers = [self._adapter.first_tier(self._depth)]
        except np.linalg.LinAlgError:
            raise UnsupportedError(
                "the discretised equation is singular: the surplus can come to rest with nothing at stake."
            ) from None
        self.magnitude = 1.0 if self.boundary.is_probability else float(self._tiers[0].iterate.field.sizes[0])

    def findings(self) -> Mapping[str, Finding]:
        statement = (
            "At every node, each control was found from its linear first-order condition and its bounds, or by a scan "
            "of its whole range."
        )
        return {**super().findings(), "optimality": Finding("tested", statement)}

    def policy_at_nodes(self) -> Nodes:
        tier = self._tiers[0]
        places = tier.iterate.field.mesh.nodes
        places, controls = places[places <= tier.reach], tier.iterate.policy.controls[:, places <= tier.reach]
        if self._domain.riskless:
            # The riskless controls hold from the safe level on.
            beyond = max(self._domain.safe, self.scale) * np.geomspace(1, 1e3, 20)
            places, controls = np.r_[places, beyond], np.c_[controls, [rule(beyond) for rule in self._domain.riskless]]
        return Nodes({self._x: places}, dict(zip(self._controls_named, controls, strict=True)))

    def _tier_for(self, x: float) -> None:
        while (
            (last := self._tiers[-1]).reach < min(x, 0.97 * self._domain.safe)
            and last.can_extend
            and self._depth > DEEPEST
        ):
            self._depth = max(self._depth**1.6 if self._depth < 1e-12 else self._depth * 1e-7, DEEPEST)
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, UnsupportedError):
                deeper = self._adapter.resolve(last.iterate, self._depth)
                if deeper.reach > last.reach:
                    self._tiers.append(deeper)
                    continue
            self._depth = 0

    def _by_tier(self, x: Array) -> list[tuple[Resolved, Array]]:
        """Each state is served by the first mesh that reaches it, so it does not depend on what was asked before."""
        self._tier_for(x[x < self._domain.safe].max(initial=0))
        reaches = [tier.reach for tier in self._tiers]
        index = np.minimum(np.searchsorted(reaches, x), len(self._tiers) - 1)
        return [(tier, np.flatnonzero(index == i)) for i, tier in enumerate(self._tiers)]

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        value, error = self._values(self._tiers[0], x)
        if (wanting := np.flatnonzero((error > self.allowed_error(value)) & (x > self._tiers[0].reach))).size:
            for tier, index in self._by_tier(x[wanting]):
                value[wanting[index]], error[wanting[index]] = self._values(tier, x[wanting[index]])
        return value, error

    def _values(self, tier: Resolved, x: Array) -> tuple[Array, Array]:
        field = tier.iterate.field
        end, panel = field.mesh.edges[-1], field.mesh.locate(x)[0]
        value = np.where(
            x <= end, field.value(np.minimum(x, end)), self._domain.beyond(field, tier.iterate.rate, np.maximum(x, end))
        )
        error = (
            tier.relative_error[panel] * np.maximum(np.abs(value), field.sizes[panel + 1] * (x <= end))
            + tier.closure_error
            + (x > end) * min(abs(field.top), 30 * tier.closure_error)
        )
        value, error = self.within_range(value, error)
        if self._equation.is_absorbed(tier.iterate.policy.controls):
            value[x == 0], error[x == 0] = self._equation.creeping, 0
        return value, np.where(x < self._domain.safe, error, 0)

    def under_constants(self, controls: Array, x: Array) -> Array | None:
        """On the mesh of the optimum, and with its decay at the far end, which flatters the constant policy."""
        iterate = self._tiers[0].iterate
        mesh = iterate.field.mesh
        ends = self._equation.chooser.bounds(mesh.nodes)
        policy = Policy(np.clip(controls[:, None], ends[:, 0], ends[:, 1]), iterate.policy.aversion)
        with suppress(np.linalg.LinAlgError):
            decay = self._domain.decay(mesh.edges, iterate.rate)
            field = iterate.scheme.evaluated(policy, decay, iterate.field.sizes)
            # Close to the far end and beyond it, the optimum is all but zero, and cannot be beaten.
            return np.where(x < 0.8 * mesh.edges[-1], field.value(np.minimum(x, mesh.edges[-1])), np.inf)
        return None

    def starting_values(self) -> tuple[float, float]:
        field = self._tiers[0].iterate.field
        return float(field.at_edges[0]), -float(field.slope(np.zeros(1))[0])

    def policy(self, x: Array, t: float = 0.0) -> dict[str, Array]:
        chooser = self._equation.chooser
        if not chooser.names:
            return {}
        controls, safe = np.empty((len(chooser.names), x.size)), self._domain.safe
        for tier, index in self._by_tier(x):
            for chunk in np.array_split(index, index.size // CHUNK + 1) if index.size else ():
                controls[:, chunk] = self._controls(tier, np.minimum(x[chunk], tier.reach))
        first = self._tiers[0].iterate.policy.controls
        is_absorbed = self._equation.is_absorbed
        if (at_zero := x == 0).any() and is_absorbed(controls[:, at_zero]) and not is_absorbed(first):
            # The limit from above may keep some diffusion or a downward drift, which at zero itself would be ruin.
            controls[:, at_zero] = first[:, :1]
        reach = self._tiers[-1].reach
        controls = self._domain.toward_riskless(controls, x, np.minimum(self._domain.closeness(x, reach), 1))
        if np.any((x > reach) & (x < safe)) and reach < safe * 0.9:
            warn_of_accuracy(
                f"beyond {reach:.4g} the value is too small to resolve, and the policy is extrapolated.",
            )
        ends = chooser.bounds(x)
        return chooser.shown(np.clip(controls, ends[:, 0], ends[:, 1]))

    def _controls(self, tier: Resolved, x: Array, steps: int = 16) -> Array:
        field, policy = tier.iterate.field, tier.iterate.policy
        x = np.maximum(x, field.mesh.nodes[1])
        nearest = policy.taken(np.rint(np.interp(x, field.mesh.nodes, np.arange(field.mesh.nodes.size))).astype(int))
        ends, slope = self._equation.chooser.bounds(x), field.slope(x)
        start = Policy(np.clip(nearest.controls, ends[:, 0], ends[:, 1]), nearest.aversion)
        view = View(x, slope, slope, field.curvature(x))
        jumps = self._equation.jump_integral(field.mesh, x)
        return improved_policy(self._equation, field, jumps, view, start, steps).controls

    @cached_property
    def switches(self) -> tuple[float, ...]:  # type: ignore[override]
        tier, chooser = self._tiers[0], self._equation.chooser
        nodes = tier.iterate.field.mesh.nodes
        if not chooser.names or tier.reach == 0:
            return ()
        found = find_switches(
            nodes[(nodes > 0) & (nodes <= tier.reach)], lambda x: self._controls(tier, x, 10), chooser.marks
        )
        return (*found, *([self._domain.safe] if self._domain.riskless else []))
