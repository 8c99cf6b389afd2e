"""The probability of ruin under regimes, as a sum of exponentials whose weights and rates come from mpmath."""

from collections.abc import Mapping

import mpmath as mp
import numpy as np

from derive.algebra.flows import Decaying
from derive.algebra.walk import Walk
from derive.closed.regimes import RegimeRuin
from derive.model.facts import Facts
from derive.verification.findings import Finding
from numeric.compile.lambdify import Array
from numeric.solvers.several.value import ROUNDING, SeveralStates

BITS = 130


class ByModes(SeveralStates):
    method = "closed form (decaying modes)"

    def __init__(self, facts: Facts, found: RegimeRuin, tolerance: float) -> None:
        super().__init__(facts, tolerance)
        self._section = found.section
        self.notes = found.notes
        with mp.workprec(BITS):
            walk = Walk(facts.values)
            self._modes = [v.modes(walk) if isinstance(v, Decaying) else [(int(v), 0)] for v in found.values]

    def findings(self) -> Mapping[str, Finding]:
        assert self._section.verification is not None
        return self._section.verification

    def evaluate(self, x: Array, t: float = 0.0) -> tuple[Array, Array]:
        value, error = np.empty(x.shape), np.empty(x.shape)
        for index, inside, (surplus,) in self._by_regime(x):
            weights, rates = np.array(self._modes[index], complex).T
            exponents = rates * surplus[:, None]
            terms = weights * np.exp(np.where(exponents.real < -800, -800, exponents))
            values = terms.sum(axis=1).real
            errors = ROUNDING * (np.abs(terms) * (1 + np.minimum(np.abs(exponents), 1e300))).sum(axis=1)
            # Modes with nearly equal rates have large weights that cancel.
            for i in np.flatnonzero(errors > self.allowed_error(values) / 100):
                with mp.workprec(2 * BITS):
                    values[i] = float(mp.re(mp.fsum(w * mp.exp(r * surplus[i]) for w, r in self._modes[index])))
                errors[i] = ROUNDING * abs(values[i]) * (1 + np.abs(exponents[i]).min())
            value[inside], error[inside] = values, errors
        return self.within_range(value, error)
