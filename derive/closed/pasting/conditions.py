"""The linear conditions on the constants of a solution in pieces: those at zero, and those where two pieces meet."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import sympy as sp

from derive.algebra.nodes import Entry, Inverse, NamedMatrix
from derive.algebra.tidy import tidy
from derive.closed.form import NoClosedFormError
from derive.closed.pasting.claims import LOSS, Kernel
from derive.closed.pasting.pieces import Piece
from derive.equations.problem import Problem
from derive.model.facts import Facts
from derive.model.structure import SURPLUS_BEFORE
from derive.passes.penalty import creeping_penalty
from derive.record.steps import Record, equation
from derive.verification.extent import at


@dataclass(frozen=True)
class General:
    """A value on each piece, and the conditions that must vanish. Both are linear in the constants."""

    pieces: Sequence[Piece]
    values: Sequence[sp.Expr]
    constants: Sequence[sp.Symbol]
    conditions: Sequence[sp.Expr]


def general_solution(
    facts: Facts, problem: Problem, kernel: Kernel, pieces: Sequence[Piece], is_bounded: bool, is_rescued: bool
) -> General:
    """`is_bounded` drops the solutions that grow far out, and `is_rescued` says that every deficit is made good."""
    values, constants = [], []
    for piece in pieces:
        kept = [f for f in piece.solutions if not (is_bounded and piece.high == sp.oo and f in piece.unbounded)]
        own = [sp.Dummy() for _ in kept]
        values.append(piece.particular + sp.Add(*(c * f for c, f in zip(own, kept, strict=True))))
        constants += own
    if len({piece.diffusion == 0 for piece in pieces}) > 1:
        raise NoClosedFormError("the surplus diffuses on some pieces only.")
    conditions = list(at_zero(facts, problem, kernel, pieces[0], values[0], is_rescued))
    for (below, low), (above, high) in pairwise(zip(pieces, values, strict=True)):
        sides = (carried(facts, problem, kernel, *side, above.low) for side in ((below, low), (above, high)))
        conditions += [left - right for left, right in zip(*sides, strict=True)]
    return General(pieces, values, constants, conditions)


def carried(
    facts: Facts, problem: Problem, kernel: Kernel, piece: Piece, value: sp.Expr, level: sp.Expr
) -> list[sp.Expr]:
    """What is continuous across a level: the value, its slope if the surplus diffuses, and each z_j."""
    x = problem.x
    found = [value] if piece.diffusion == 0 else [value, value.diff(x)]
    # Where the drift vanishes, the slope may be infinite.
    is_still = piece.is_first and level == piece.low and facts.vanishes(tidy(piece.drift.subs(x, level)))
    drift = sp.S.Zero if is_still and kernel.order == 1 and piece.diffusion == 0 else piece.drift
    # By the equation itself, z_0 is minus all its other terms.
    integral = (kernel.rate + problem.discount) * value - piece.running - drift * value.diff(x)
    integral -= piece.diffusion * value.diff(x, 2)
    for j in range(kernel.order):
        found.append(integral)
        integral = integral.diff(x) - kernel.derivative(j).subs(LOSS, 0) * value
    return [at(part, x, level) for part in found]


def below_zero(problem: Problem, start: sp.Expr, is_rescued: bool) -> sp.Expr:
    """The value at the surplus -LOSS, given that at zero."""
    boundary = problem.boundary
    if is_rescued:
        assert boundary.injection is not None
        return start + boundary.injection.worth * LOSS
    assert boundary.absorbing is not None
    if boundary.absorbing.payoff.has(SURPLUS_BEFORE, problem.x) and problem.process.jumps:
        raise NoClosedFormError("the penalty depends on the surplus before ruin.")
    return boundary.absorbing.charged(sp.S.Zero, LOSS)


def at_zero(
    facts: Facts, problem: Problem, kernel: Kernel, piece: Piece, value: sp.Expr, is_rescued: bool
) -> Iterator[sp.Expr]:
    start, *rest = carried(facts, problem, kernel, piece, value, piece.low)
    name = sp.Dummy()
    below = below_zero(problem, name, is_rescued)
    if piece.diffusion != 0:
        slope, *rest = rest
        yield slope + below.diff(LOSS) if is_rescued else start - creeping_penalty(facts).subs(problem.x, 0)
    for integral, known in zip(rest, kernel.against(facts, below), strict=True):
        yield integral - known.xreplace({name: start})


def solution_of(conditions: Sequence[sp.Expr], constants: Sequence[sp.Symbol], names: tuple[str, str]) -> list[sp.Expr]:
    """By Cramer's rule for one or two constants, and otherwise by a matrix and a vector with these names."""
    if len(conditions) != len(constants):
        raise NoClosedFormError("no solution of the equation stays bounded, or too many do.")
    zeros = dict.fromkeys(constants, sp.S.Zero)
    matrix = [[_tidied(condition.diff(constant)) for constant in constants] for condition in conditions]
    right = [_tidied(-condition.xreplace(zeros)) for condition in conditions]
    if not any(right):
        return [sp.S.Zero] * len(constants)
    if len(constants) == 1:
        return [_tidied(right[0] / matrix[0][0])]
    if len(constants) == 2:
        ((a, b), (c, d)), (e, f) = matrix, right
        return [_tidied(top) / _tidied(a * d - b * c) for top in (e * d - b * f, a * f - e * c)]
    factors = Inverse(NamedMatrix.of(names[0], matrix)), NamedMatrix.of(names[1], [[entry] for entry in right])
    return [Entry(row, *factors) for row in range(1, len(constants) + 1)]


def _tidied(expression: sp.Expr) -> sp.Expr:
    complete = {part: sp.gamma(part.args[0]) for part in expression.atoms(sp.uppergamma) if part.args[1] == 0}
    expression = expression.xreplace(complete)
    return tidy(expression) if sp.count_ops(expression) < 60 and not expression.has(sp.uppergamma) else expression


def matrix_names(record: Record) -> tuple[str, str]:
    return record.unused("M").name, record.unused("d").name


def named_constants(record: Record, general: General, meanings: Sequence[sp.Expr], note: str) -> list[sp.Expr]:
    """The values, with a name for each constant. The step shows the conditions that fix them."""
    names = {
        c: m if m.is_Number else record.let(f"C_{i}", m)
        for i, (c, m) in enumerate(zip(general.constants, meanings, strict=True), 1)
    }
    values = [value.xreplace(names) for value in general.values]
    tables = sp.Tuple(*meanings).atoms(NamedMatrix)
    shown = [equation(sp.Symbol(t.args[0].name), sp.ImmutableMatrix(t.rows)) for t in sp.ordered(tables)]
    defined = [record.definition(name) for name in names.values() if name in record.names]
    record.step(
        "The constants",
        sp.Tuple(*(equation(sp.Symbol("V"), value) for value in values)),
        sp.Tuple(*shown, *defined),
        note,
    )
    return values
