"""The equation psi(x) = E psi(x + c W - loss) of `derive.passes.embedding`, collocated on the same panels.

A claim changes psi by D(x) = integral of T(x - s) w(s) ds + (1 - psi(0)) T(x), with T the loss's tail. Then the
equation says that the mean change of psi over a wait, and the mean of D after it, add up to zero.
"""

import numpy as np

from derive.model.facts import Facts
from derive.passes.embedding import claim_walk, require_a_density
from derive.passes.slope_form import terms_of
from numeric.compile.lambdify import Array
from numeric.laws.claims import WaitRule
from numeric.operators.collocation import Collocation
from numeric.operators.equation import NumericEquation
from numeric.operators.jumps import Kernel


class RenewalEquation(NumericEquation):
    # Nothing is integrated in this equation, so an error in a term is one in psi itself.
    fineness = 0.85

    def __init__(self, facts: Facts, tolerance: float) -> None:
        super().__init__(facts, tolerance)
        require_a_density(facts)
        step = claim_walk(facts)
        self.kernel, self.gains = (Kernel(facts, terms_of(facts, parts)) for parts in (step.jumps, step.gains))
        self._waits = [WaitRule(facts, gain) for gain in step.gains]
        self._breaks = np.array([float(size(0.0)) for size in self.kernel.breaks])

    def outside(self, x: Array, controls: Array) -> Array:
        """The chance that the first claim ruins. T may jump, so it is integrated as it stands."""
        rules = (wait.cut_at(self._breaks - x[:, None]) for wait in self._waits)
        return np.sum(
            [np.sum(weights * self.kernel.tail(0.0, x[:, None] + gain), axis=1) for gain, weights in rules], axis=0
        )


class RenewalCollocation(Collocation):
    def operator(self, controls: Array) -> Array:
        assert self.jumps is not None and self.gains is not None
        claim, wait = (integral.matrix(controls).reshape(self.x.size, -1) for integral in (self.jumps, self.gains))
        # Beyond the last node, the claim's effect is taken as level.
        slope = self.mesh.from_nodes @ np.vstack([claim, claim[-1]])
        rows = np.outer(self.equation.outside(self.x, controls), self.gap)
        rows[:, :-2] += claim - wait @ slope - wait
        return rows
