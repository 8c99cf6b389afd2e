"""The registry of the routes that a check can take, and the two that compare with values in mpmath."""

import math
from collections.abc import Sequence
from dataclasses import replace

import mpmath as mp
import numpy as np
import sympy as sp

from derive.closed.rules import ClosedForm, closed_form
from derive.errors import UnsupportedError, located
from derive.model.facts import Facts
from derive.process.surplus import loss_of
from numeric.solvers.value import NEGLIGIBLE, RELATIVE_FACTOR
from verify.checks.discrete import check_in_steps
from verify.checks.numerical import check_numbers
from verify.checks.result import Check, Row
from verify.checks.simulated import check_by_simulation
from verify.checks.states import check_states
from verify.claimed import Claimed
from verify.reference import DIGITS, Condition, Goal, Progress, Reference
from verify.references.horizon import horizon_reference
from verify.references.laplace import laplace_reference
from verify.references.spectral import spectral_reference
from verify.residuals.closed import EXACT, PreciseFormula
from verify.residuals.expectations import expectation_conditions
from verify.residuals.hamiltonian import Hamiltonian
from verify.stated import stated

# How much more accurate the reference must be than the tolerance that it checks.
MARGIN = 100
# Of a numerical policy, relative, away from its jumps.
POLICY_TOLERANCE = 0.005


def check_values(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check:
    with located(claimed.model.source), mp.workdps(DIGITS):
        checks = (route(claimed, points, progress) for route in ROUTES)
        check = next(check for check in checks if check is not None)
        expectations = expectation_conditions(claimed, max(points) or claimed.extent / 13)
        return replace(check, conditions=(*check.conditions, *expectations))


def _in_steps(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check | None:
    return None if claimed.model.facts().structure.step is None else check_in_steps(claimed, points, progress)


def _by_reference(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check | None:
    if claimed.is_general:
        return None
    if (reference := _reference(claimed.model.facts(), claimed, points, progress)) is None:
        return None
    return Check(_rows(claimed, points, reference, progress), reference.method, reference.digits, claimed.tolerance)


def _by_formula(claimed: Claimed, points: Sequence[float], progress: Progress) -> Check | None:
    if claimed.is_general:
        return None
    model = stated(facts := claimed.model.facts())
    if model.wait is not None or model.aim.pays_dividends:
        return None
    form = closed_form(facts)
    return check_formula(claimed, form, points, progress) if form.intervals and not form.is_nested else None


# From the most accurate to the most general. A route that does not apply returns None.
ROUTES = (_in_steps, check_states, _by_reference, _by_formula, check_numbers, check_by_simulation)


def _reference(facts: Facts, claimed: Claimed, points: Sequence[float], progress: Progress) -> Reference | None:
    """The probability of ruin under a fixed policy can be found anew, in high precision."""
    model, tolerance = stated(facts), claimed.tolerance
    if not model.asks_for_plain_ruin:
        return None
    if model.aim.horizon is not None:
        return horizon_reference(facts, points, claimed.t, Goal(tolerance / MARGIN, math.inf, 0), progress)
    losses = [loss_of(facts, jump) for jump in model.process.jumps]
    is_rough = any(loss.law and loss.law.sample or sp.Tuple(*loss.breaks).has(model.process.state) for loss in losses)
    if model.aim.discount != 0 or is_rough:
        return None
    goal = Goal(tolerance / MARGIN, RELATIVE_FACTOR * tolerance / MARGIN, NEGLIGIBLE / MARGIN)
    try:
        return laplace_reference(facts, points, goal, progress) or spectral_reference(facts, points, goal, progress)
    except UnsupportedError:
        return None


def check_formula(claimed: Claimed, form: ClosedForm, points: Sequence[float], progress: Progress) -> Check:
    """The formula is tested against the original equation, and the numbers against the formula."""
    facts = claimed.model.facts()
    formula, hamiltonian = PreciseFormula(facts, form, claimed.t), Hamiltonian(facts)
    progress("the closed form")
    reference = formula.reference(points)
    misses = {"the equation": [0.0], "optimality against other controls": [0.0]}
    policy_misses = [0.0]
    for x in [*(x for x in points if x > 0 or hamiltonian.has_no_floor), *formula.inner_points(claimed.extent)]:
        progress(f"the equation at {x:g}")
        local_value, controls = formula.local_value(mp.mpf(x)), formula.policy(mp.mpf(x))
        residual = hamiltonian.residual(local_value, controls)
        misses["the equation"].append(residual.relative - 10 * residual.relative_error)
        misses["optimality against other controls"].append(hamiltonian.best_gain(local_value, controls, residual))
        given = claimed.controls(x)
        policy_misses += [float(abs(given[name] - u) / max(abs(u), 1)) for name, u in controls.items()]
    conditions = [Condition(name, max(found), max(found) <= EXACT) for name, found in misses.items()]
    if facts.structure.controls:
        allowed = POLICY_TOLERANCE if claimed.tolerance > 1e-8 else 1e-7
        conditions.append(
            Condition("the policy's agreement with the formula", max(policy_misses), max(policy_misses) <= allowed)
        )
    else:
        del conditions[1]
    conditions += formula.conditions(points)
    rows = _rows(claimed, points, reference, progress)
    return Check(rows, reference.method, reference.digits, claimed.tolerance, tuple(conditions))


def _rows(claimed: Claimed, points: Sequence[float], reference: Reference, progress: Progress) -> tuple[Row, ...]:
    rows = []
    xs = np.array(points, float)
    hamiltonian = Hamiltonian(claimed.model.facts())
    # Derivatives of a solution are less exact than its values, hence the square root.
    limit = math.sqrt(claimed.tolerance)
    for x, got, error, true, slack in zip(
        xs, claimed.value(xs), claimed.error(xs), reference.values, reference.errors, strict=True
    ):
        progress(f"the residual at {x:g}")
        difference = float(mp.fsub(got, true, exact=True))
        allowed = float(claimed.allowed_error(np.array(float(true))))
        inside = (x > 0 or hamiltonian.has_no_floor) and abs(true) > max(NEGLIGIBLE, 1e3 * error)
        residual = hamiltonian.residual(claimed.local_value(x), claimed.controls(x)) if inside else None
        solves = residual is None or residual.relative <= limit + 10 * residual.relative_error
        is_vague = slack > allowed / MARGIN
        tests = {
            "the difference exceeds the tolerance": abs(difference) <= allowed + (slack if is_vague else 0),
            "the difference exceeds the stated error": abs(difference) <= error + slack + math.ulp(got),
            "the equation is not satisfied": solves,
        }
        faults = tuple(fault for fault, passed in tests.items() if not passed)
        size = residual.relative if residual and (residual.relative_error <= limit or not solves) else None
        doubts = ("the reference is not accurate enough to tell",) if is_vague else ()
        accuracy = abs(difference) + float(slack) + math.ulp(got)
        numbers = float(x), float(got), float(error), true, float(slack), difference
        rows.append(Row(*numbers, size, faults, doubts=doubts, accuracy=accuracy))
    return tuple(rows)
