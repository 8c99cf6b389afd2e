"""The expectations in a model's text, such as a premium E(min(Y, M)), against quadrature over the law."""

import numpy as np
import sympy as sp

from derive.language.expectation import Expectation
from derive.model.expect import spelled_out
from derive.model.structure import TIME
from numeric.compile.lambdify import Function, vectorised
from verify.claimed import Claimed
from verify.reference import Condition
from verify.variables import MOST, Variable

PANELS = (150, 400)
# Relative. A kink in the integrand limits what the rules can show.
AGREEMENT = 1e-4


def expectation_conditions(claimed: Claimed, x: float) -> list[Condition]:
    """At one surplus, under the solution's policy. Those over several variables or a moving law are not tested."""
    views = claimed.model.facts().regimes()
    facts = next(
        v for v in views if all(np.isclose(claimed.further[s.name], float(n)) for s, n in v.structure.regime.items())
    )
    structure = facts.structure
    motion = structure.step if structure.dynamics is None else structure.dynamics.written
    misses = []
    for expectation in sp.ordered(sp.Tuple(motion, *structure.constants.values()).atoms(Expectation)):
        inside = spelled_out(facts, expectation.args[0])
        if len(variables := [y for y in structure.laws if inside.has(y)]) != 1:
            continue
        if sp.Tuple(*structure.laws[variables[0]].expressions()).has(TIME, *structure.states):
            continue
        symbols = (*structure.states, TIME, *structure.controls)
        policy = claimed.policy(np.array([x])) if structure.controls else {}
        here = [
            x,
            *claimed.further.values(),
            claimed.t,
            *(np.clip(policy[u.name][0], -1e30, 1e30) for u in structure.controls),
        ]
        said = float(vectorised(facts, spelled_out(facts, expectation), *symbols)(*here))
        integrand = vectorised(facts, inside, *symbols, *variables)
        variable = Variable(facts, variables[0])
        (coarse, _), (fine, rest) = (_mean(integrand, here, variable, panels) for panels in PANELS)
        # What lies wholly beyond the rule's largest claim cannot be tested.
        if np.isfinite(said + fine) and fine != 0:
            uncertainty = 3 * abs(fine - coarse) + rest
            misses.append(max(abs(said - fine) - uncertainty, 0) / (max(abs(said), abs(fine)) or 1))
    return [Condition("the expectations in the model", max(misses), max(misses) <= AGREEMENT)] if misses else []


def _mean(integrand: Function, here: list[float], variable: Variable, panels: int) -> tuple[float, float]:
    """With an allowance for what lies beyond the rule, which matters under a very heavy tail."""
    values, chances = variable.rule(panels)
    terms = chances * integrand(*here, values)
    is_far = chances < np.exp(-0.9 * MOST)
    return float(terms.sum()), float(100 * np.abs(terms[is_far]).sum() + 1e-12 * np.abs(terms).sum())
