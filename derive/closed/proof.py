"""Proof by substitution. A candidate that does not reduce its equation to zero is never given out."""

import sympy as sp

from derive.closed.form import NoClosedFormError
from derive.control.problem import control_problem
from derive.nodes import Hh, Implicit
from derive.steps import Record, equation
from derive.tidy import hoist_constants


def is_zero(expression: sp.Expr) -> bool:
    """Whether a rational function of powers, exponentials and square roots is identically zero."""
    hidden = sp.powsimp(expression.xreplace({part: sp.Dummy() for part in expression.atoms(Implicit, sp.Integral)}))
    halves = [power for power in hidden.atoms(sp.Pow) if power.exp.is_Rational and power.exp.q == 2]
    roots = {base: sp.Dummy() for base in sp.ordered({power.base for power in halves})}
    top = sp.numer(sp.together(hidden.xreplace({power: roots[power.base] ** power.exp.p for power in halves})))
    for base, root in reversed(roots.items()):
        terms = sp.collect(sp.expand(top), root, evaluate=False).items()
        powers = [(key.as_coeff_exponent(root)[1], coefficient) for key, coefficient in terms]
        top = sp.numer(sp.together(sp.Add(*(c * base ** (n // 2) * root ** (n % 2) for n, c in powers))))
    return sp.expand(top) == 0


def prove(record: Record, candidate: sp.Basic, residual: sp.Expr, note: str = "") -> None:
    """`residual` is the equation's left side with the candidate put in. Names are written out only as far as needed."""
    residual = _by_recurrence(residual)
    for _ in range(8):
        if is_zero(residual):
            record.step(
                "Substitution", candidate, equation(sp.Symbol("residual")), note or "The candidate solves its equation."
            )
            return
        residual = record.unfolded(residual)
    raise NoClosedFormError("a candidate could not be proved by substitution.")


def prove_local(record: Record, local: sp.Expr, shape: sp.Expr) -> None:
    """That `shape` solves g(x, -V''/V') + discount V/V' = 0, which is a regime's equation over -V'."""
    problem = control_problem(record.facts)
    compact, constants = hoist_constants(shape, [problem.x])
    slope = compact.diff(problem.x)
    aversion, ratio = (
        sp.powsimp(sp.factor_terms(top / slope)).xreplace(constants) for top in (-slope.diff(problem.x), compact)
    )
    prove(record, shape, local.xreplace({problem.aversion: aversion}) + problem.discount * ratio)


def _by_recurrence(expression: sp.Expr) -> sp.Expr:
    """Lower orders of Hh in terms of higher ones, by Hh(n - 2, z) = n Hh(n, z) + z Hh(n - 1, z)."""
    present = expression.atoms(Hh)
    lowest = [h for h in present if Hh(h.args[0] + 2, h.args[1]) in present]
    return expression.xreplace(
        {h: (h.args[0] + 2) * Hh(h.args[0] + 2, h.args[1]) + h.args[1] * Hh(h.args[0] + 1, h.args[1]) for h in lowest}
    )
