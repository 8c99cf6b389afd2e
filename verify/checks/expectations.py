"""The expectations in a model's text, such as a premium E(min(Y, M)), against quadrature over the law."""

from collections.abc import Callable
from functools import partial

import numpy as np
import sympy as sp

from derive.language.expectation import Expectation
from derive.model.structure import TIME
from numeric.compile.lambdify import Array, vectorised
from verify.claimed import Claimed
from verify.reference import Condition
from verify.stated import written_out
from verify.variables import Variable

# Relative.
AGREEMENT = 1e-4


def expectation_conditions(claimed: Claimed, x: float) -> list[Condition]:
    """At one surplus, under the solution's policy. Those over several variables or a moving law are not tested."""
    views = claimed.facts.regimes()
    facts = next(
        v for v in views if all(np.isclose(claimed.further[s.name], float(n)) for s, n in v.structure.regime.items())
    )
    structure = facts.structure
    motion = structure.step if structure.dynamics is None else structure.dynamics.written
    misses = []
    for expectation in sp.ordered(sp.Tuple(motion, *structure.constants.values()).atoms(Expectation)):
        inside = written_out(facts, expectation.args[0])
        if len(variables := [y for y in structure.laws if inside.has(y)]) != 1:
            continue
        if sp.Tuple(*structure.laws[variables[0]].expressions()).has(TIME, *structure.states):
            continue
        symbols = (*structure.states, TIME, *structure.controls)
        states = claimed.states([x])
        here = np.r_[x, claimed.t] if structure.dynamics is None else claimed.table(states, claimed.t)[:, 0]
        said = float(vectorised(facts, written_out(facts, expectation), *symbols)(*here))
        integrand = partial(vectorised(facts, inside, *symbols, *variables), *here)
        found, error = _mean(integrand, Variable(facts, variables[0]))
        # What lies wholly beyond the rule's largest claim cannot be tested.
        if np.isfinite(said + found) and found != 0:
            misses.append(max(abs(said - found) - 3 * error, 0) / max(abs(said), abs(found)))
    return [Condition("the expectations in the model", max(misses), max(misses) <= AGREEMENT)] if misses else []


def _mean(integrand: Callable[[Array], Array], variable: Variable) -> tuple[float, float]:
    mean, error = variable.means(lambda _, claims: integrand(claims), 1, AGREEMENT / 100)
    return mean.item(), error.item()
