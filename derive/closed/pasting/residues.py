"""The constants of a value with one piece and constant coefficients, for any number of roots of Lundberg's equation.

Here the conditions at zero need no matrix. They give the value's transform, up to one unknown starting value. That is
fixed by the absence of a pole at the root that is not negative, and each constant is the residue at another root.
"""

import sympy as sp

from derive.algebra.nodes import OverRoots
from derive.algebra.tidy import tidy
from derive.closed.form import NoClosedFormError
from derive.closed.pasting.claims import Kernel, S
from derive.closed.pasting.conditions import below_zero
from derive.closed.pasting.pieces import Piece, with_particular
from derive.equations.generator import shown_equation
from derive.equations.problem import Problem
from derive.model.roots import closed_roots, coefficients_in, root_between
from derive.passes.active_sets import holds_at, less
from derive.passes.penalty import creeping_penalty
from derive.record.steps import Record, equation


def by_residues(record: Record, problem: Problem, kernel: Kernel, piece: Piece) -> sp.Expr:
    facts, s, injection = record.facts, record.unused("s"), problem.boundary.injection
    far = with_particular(problem, piece).particular
    if problem.discount == 0 and not facts.holds(tidy(piece.drift - kernel.moment(1)) > 0):
        raise NoClosedFormError("the surplus has no upward drift to carry it away from zero.")
    if piece.diffusion == 0 and not facts.holds(piece.drift > 0):
        raise NoClosedFormError("without diffusion, the surplus must drift upward.")
    a, b = record.short("A", piece.diffusion), record.short("B", piece.drift)
    unknown = start = sp.Symbol("V(0)")
    slope = sp.S.Zero if injection is None else -injection.worth
    if a != 0 and injection is None:
        start = creeping_penalty(facts).subs(problem.x, 0)
        unknown = slope = sp.Symbol("V'(0)")
    landing = kernel.ruinous(facts, below_zero(problem, start, injection is not None) - far).xreplace({S: s})
    exponent = a * s**2 + b * s + kernel.transform.xreplace({S: s}) - kernel.rate - problem.discount
    known = (a * s + b) * (start - far) + a * slope - landing
    transformed = equation(exponent * sp.Symbol("Vhat"), known)
    note = "Vhat is the transform of V" + ("." if far == 0 else ", less its limit far out.")
    record.step("Laplace transform", shown_equation(facts), transformed, note)

    pole = sp.S.Zero
    if problem.discount != 0:
        pole = record.let("Phi", root_between(facts, exponent, s, sp.S.Zero, sp.oo))
    condition = sp.factor(known).subs(s, pole)
    solved = tidy(-condition.subs(unknown, 0) / condition.diff(unknown))
    record.step(
        "Analyticity",
        transformed,
        sp.Tuple(*([record.definition(pole)] if pole != 0 else []), equation(unknown, solved)),
        f"V is bounded, so its transform has no pole at {s} = {pole}.",
    )

    numerator, denominator = sp.fraction(sp.factor(known.subs(unknown, solved) / exponent))
    value = equation(sp.Symbol("V"), far + _inverted(record, numerator, denominator, s))
    return record.step("Inversion", numerator / denominator, value, "One term for each pole to the left of zero.").rhs


def _inverted(record: Record, numerator: sp.Expr, denominator: sp.Expr, s: sp.Symbol) -> sp.Expr:
    if numerator == 0:
        return sp.S.Zero
    facts, x = record.facts, record.facts.structure.state
    roots = closed_roots(facts, denominator, s)
    if roots is None or not all(holds_at(facts, {}, less(-sp.oo, root)) for root in roots):
        constant, polynomial = denominator.as_independent(s, as_Add=False)
        residue = _by_powers(numerator, s) / constant / _by_powers(polynomial.diff(s), s)
        return OverRoots(sp.Lambda(s, residue * sp.exp(s * x)), *coefficients_in(polynomial, s))
    decaying = [root for root in reversed(roots) if holds_at(facts, {}, less(root, 0))]
    rates = [record.short(f"r_{i}", -root) for i, root in enumerate(decaying, 1)]
    residue = numerator / denominator.diff(s)
    return sp.Add(*(tidy(residue.subs(s, -rate)) * sp.exp(-rate * x) for rate in rates))


def _by_powers(product: sp.Expr, s: sp.Symbol) -> sp.Expr:
    """With each factor collected by the powers of s, where that makes it shorter."""
    factors = []
    for factor in sp.Mul.make_args(product):
        collected = sp.Add(*(c * s**n for n, c in enumerate(reversed(coefficients_in(factor, s)))))
        factors.append(min(factor, collected, key=sp.count_ops))
    return sp.Mul(*factors)
