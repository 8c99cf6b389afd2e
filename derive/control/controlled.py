"""The drift and the variance of the surplus under the optimal policy."""

from collections.abc import Callable, Mapping, Sequence

import sympy as sp

from derive.algebra.tidy import tidy
from derive.equations.problem import problem_of
from derive.passes.elimination import hedged
from derive.record.steps import Record, equation

LONGEST_TIDIED = 40

Policy = Mapping[sp.Symbol, sp.Expr]


def publish_surplus(record: Record, policies: Sequence[Policy], joined: Callable[[list[sp.Expr]], sp.Lambda]) -> None:
    """`joined` makes one function of a formula for each of the policies. Controls in matrices would fill pages."""
    problem = problem_of(record.facts)
    if not problem.bounds or problem.running != 0 or hedged(record.facts).system is not None:
        return
    rules = (equation(u, joined([policy[u] for policy in policies]).expr) for u in problem.bounds)
    drift = joined([_under(problem.process.drift, policy) for policy in policies])
    variance = joined([_under(problem.process.variance, policy) for policy in policies])
    shown = sp.Tuple(equation(sp.Symbol("drift"), drift.expr), equation(sp.Symbol("variance"), variance.expr))
    record.step("The surplus under the optimal policy", sp.Tuple(*rules), shown)
    record.result("optimal_drift", drift)
    record.result("optimal_variance", variance)


def _under(coefficient: sp.Expr, policy: Policy) -> sp.Expr:
    under = coefficient.xreplace(policy)
    return tidy(under) if sp.count_ops(under) <= LONGEST_TIDIED else under
