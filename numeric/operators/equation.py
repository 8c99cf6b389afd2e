"""The equation of `derive.passes.slope_form` in numbers, for the discretisations on panels."""

import numpy as np
import sympy as sp

from derive.equations.method import Feature
from derive.equations.problem import problem_of
from derive.model.facts import Facts
from derive.model.structure import DEFICIT
from derive.passes.penalty import charged, creeping_penalty, penalty_rate
from derive.passes.slope_form import jump_terms, state_switches, terms_of
from numeric.compile.lambdify import Array, Function, vectorised
from numeric.compile.survey import ALL_SIZES, SURVEY, sums_of, typical_jump, zeros
from numeric.operators.chooser import Chooser
from numeric.operators.discretisation import CompiledTerm, Diffusion, Discount, Drift, Jumps
from numeric.operators.jumps import JumpQuadrature, Kernel
from numeric.spaces.mesh import Mesh

MOST_KINKS = 40


def penalty_below_zero(facts: Facts) -> Function | None:
    """The penalty, if there is one, as a function of the deficit with which the process starts."""
    if problem_of(facts).boundary.penalty is None:
        return None
    return vectorised(facts, charged(facts, sp.S.Zero, DEFICIT), DEFICIT)


class NumericEquation:
    # The power of the tolerance, in panel widths, below which jumps see w as constant.
    fineness = 0.55

    def __init__(self, facts: Facts, tolerance: float) -> None:
        problem = problem_of(facts)
        self.chooser, self.kernel = Chooser(facts), Kernel(facts, jump_terms(facts))
        self.gains = Kernel(facts, terms_of(facts, problem.process.gains))
        self.boundary = problem.boundary
        self.is_ruin = problem.boundary.absorbing is not None
        self.discount = facts.number(problem.discount)
        self.tolerance = tolerance
        self.penalty = penalty_below_zero(facts)
        # What ruin without a jump is charged.
        self.creeping = 1.0
        if problem.boundary.penalty is not None:
            self.creeping = facts.number(creeping_penalty(facts))
            self._charge = vectorised(facts, penalty_rate(facts), problem.x)
        self.is_rough = Feature.SAMPLE in problem.features
        self.scale = self._scale()
        self.chooser.ranges.calibrate(self.scale)
        self.terms: list[CompiledTerm] = [Diffusion(self.chooser.diffusion), Drift(self.chooser.drift)]
        if self.discount:
            self.terms.append(Discount(self.discount))
        self.terms += [Jumps(kernel, way) for kernel, way in ((self.kernel, -1), (self.gains, 1)) if kernel.exists]

    def _scale(self) -> float:
        """The median jump or, without jumps, the distance at which drift or discount outweighs the diffusion."""
        x = ALL_SIZES[300:500]
        with np.errstate(all="ignore"):
            controls = self.chooser.plain(x)
            if (kernel := self.kernel if self.kernel.exists else self.gains).exists:
                return typical_jump(x, kernel.tail(x, *controls, 1e-300), kernel.tail(x, *controls, x))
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
        x = facts.structure.state
        grid = self.scale * SURVEY[::10]
        probes = self.scale * np.array([0.37, 1.91])
        found = [zero for switch in state_switches(facts) for zero in zeros(vectorised(facts, switch, x), grid)]
        sizes = (size(probes, *(self.chooser.plain(probes) * [0.9, 0.8])) for size in self.kernel.breaks)
        return sums_of(np.array(found), [first for first, second in sizes if first == second > 0], 6, MOST_KINKS)

    def jump_integral(self, mesh: Mesh, x: Array, direction: int = -1) -> JumpQuadrature | None:
        if not (kernel := self.kernel if direction < 0 else self.gains).exists:
            return None
        beside = mesh.widths[np.clip(np.searchsorted(mesh.edges, x) - 1, 0, mesh.count - 1)]
        finest = np.minimum(beside, self.scale) * (self.tolerance**self.fineness if mesh.size > 1 else 0.5)
        return JumpQuadrature(kernel, mesh, x, finest, max(mesh.size + 1, 3), direction)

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
