"""The pieces on which a V'' + b V' + the jumps' term - discount V + f = 0 has known solutions.

| coefficients on the piece                  | solutions                                  |
| constant                                   | exponentials, from Lundberg's polynomial   |
| a constant, b linear, no claims            | Hh, the repeated integral of a normal tail |
| no diffusion, b linear, exponential claims | Kummer's M and U, or an incomplete gamma   |
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cmp_to_key
from itertools import pairwise

import sympy as sp

from derive.algebra.linear import linear_split
from derive.algebra.nodes import RootPart
from derive.algebra.special import KummerM, KummerU
from derive.algebra.tidy import tidy
from derive.closed.form import NoClosedFormError
from derive.closed.linear import basis
from derive.closed.pasting.claims import Kernel, S
from derive.equations.problem import Problem
from derive.model.facts import Facts
from derive.model.pieces import choose_branches, linear_parts, switches
from derive.model.roots import closed_roots, coefficients_in
from derive.passes.active_sets import holds_at, less
from derive.record.steps import Record, equation

MOST_PIECES = 5
# Of the claims' transform. Each pole adds a constant to each piece.
MOST_POLES = 6


@dataclass(frozen=True)
class Piece:
    low: sp.Expr
    high: sp.Expr
    diffusion: sp.Expr
    drift: sp.Expr
    running: sp.Expr
    policy: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    # Whether the value below it is known, so that the conditions at zero apply at its lower end.
    is_first: bool = False
    # The value far from everything; the solutions without a running term; and those of them that do not stay bounded.
    particular: sp.Expr = sp.S.Zero
    solutions: tuple[sp.Expr, ...] = ()
    unbounded: tuple[sp.Expr, ...] = ()


def pieces_of(facts: Facts, problem: Problem, policy: Mapping[sp.Symbol, sp.Expr]) -> list[Piece]:
    """Between the levels at which a coefficient changes its formula."""
    x, process = problem.x, problem.process
    parts = sp.Tuple(process.diffusion, process.drift, problem.running).xreplace(policy)
    lines = [linear_parts(switch, x) for switch in switches(parts, x)]
    if None in lines:
        raise NoClosedFormError("a coefficient changes its formula at a level that is not explicit.")
    levels = {tidy(-line[0] / line[1]) for line in lines if line is not None and not facts.vanishes(line[1])}

    def order(first: sp.Expr, second: sp.Expr) -> int:
        return facts.sign(first - second) or 0

    ends = [sp.S.Zero, *sorted((at for at in sp.ordered(levels) if facts.holds(at > 0)), key=cmp_to_key(order)), sp.oo]
    pieces = []
    for low, high in ((low, high) for low, high in pairwise(ends) if high == sp.oo or order(low, high)):
        inside = {x: 2 * low + 1 if high == sp.oo else (low + high) / 2}
        diffusion, drift, running = choose_branches(parts, lambda test, at=inside: holds_at(facts, at, test))  # type: ignore[misc]
        diffusion = sp.S.Zero if facts.vanishes(diffusion) else diffusion
        pieces.append(Piece(low, high, diffusion, drift, running, policy, is_first=low == 0))
    if len(pieces) > MOST_PIECES:
        raise NoClosedFormError(f"the coefficients have more than {MOST_PIECES} pieces.")
    return pieces


def above_certain_ruin(facts: Facts, problem: Problem, pieces: Sequence[Piece]) -> list[Piece]:
    """Without diffusion, the surplus cannot rise past a zero of its drift. So ruin is certain up to there."""
    x = problem.x
    for index, piece in enumerate(pieces):
        line = linear_parts(piece.drift, x)
        if piece.diffusion != 0 or line is None or facts.holds(tidy(piece.drift.subs(x, piece.low)) >= 0):
            break
        if facts.holds(line[1] > 0):
            zero = tidy(-line[0] / line[1])
            if piece.high == sp.oo or facts.holds(zero < piece.high):
                return [replace(piece, low=zero, is_first=True), *pieces[index + 1 :]]
    return list(pieces)


def with_particular(problem: Problem, piece: Piece) -> Piece:
    if piece.running == 0:
        return piece
    if problem.discount == 0:
        raise NoClosedFormError("a running term needs a discount here.")
    return replace(piece, particular=piece.running / problem.discount)


def solved(record: Record, problem: Problem, kernel: Kernel, piece: Piece) -> Piece:
    """With its solutions."""
    facts, x = record.facts, problem.x
    if kernel.order > MOST_POLES:
        raise NoClosedFormError(f"the claims' transform has more than {MOST_POLES} poles.")
    line = linear_split(piece.drift, [x])
    if line is None or sp.Tuple(piece.diffusion, piece.running).has(x):
        raise NoClosedFormError(
            "the variance and the running term must be constant on each piece, and the drift linear."
        )
    slope, level = line.get(x, sp.S.Zero), line.get(sp.S.One, sp.S.Zero)
    piece, is_constant = with_particular(problem, piece), facts.vanishes(slope)
    if piece.diffusion == 0:
        start = tidy(piece.drift.subs(x, piece.low))
        if not (facts.holds(start > 0) or (piece.is_first and not is_constant and facts.vanishes(start))):
            raise NoClosedFormError("without diffusion, the surplus must drift upward.")
    if is_constant:
        bounded, unbounded = _exponentials(record, problem, kernel, replace(piece, drift=level))
    elif not kernel.order and piece.diffusion != 0:
        decaying, other = basis(record, piece.diffusion, slope, level)
        bounded, unbounded = [decaying], [other]
    elif kernel.order == 1 and piece.diffusion == 0 and facts.holds(slope > 0):
        bounded, unbounded = _confluent(record, problem, kernel, piece.drift, slope)
    else:
        raise NoClosedFormError("with interest, there is a formula for a diffusion or for exponential claims alone.")
    return replace(piece, solutions=(*unbounded, *bounded), unbounded=tuple(unbounded))


def _exponentials(
    record: Record, problem: Problem, kernel: Kernel, piece: Piece
) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """Each is 1 at the end of the piece at which it is largest."""
    facts, s, x = record.facts, record.unused("s"), problem.x
    local = piece.diffusion * S**2 + piece.drift * S - kernel.rate - problem.discount
    numerator, denominator = kernel.fraction
    coefficients = coefficients_in(local * denominator + numerator, S)
    bounded: list[sp.Expr] = []
    unbounded: list[sp.Expr] = []
    if problem.discount == 0:
        del coefficients[-1]
        # Where ruin is not certain, the value tends to zero and not to a constant.
        unbounded.append(sp.S.One)
    names = []
    for real, imaginary in _roots(facts, coefficients):
        falls = holds_at(facts, {}, less(real, 0))
        names.append(rate := record.let(f"r_{_count(record, 'r') + 1}", -real if falls else real))
        distance = x - (piece.low if falls or piece.high == sp.oo else piece.high)
        waves = [sp.S.One]
        if imaginary != 0:
            names.append(frequency := record.let(f"omega_{_count(record, 'omega') + 1}", imaginary))
            waves = [sp.cos(frequency * (x - piece.low)), sp.sin(frequency * (x - piece.low))]
        (bounded if falls else unbounded).extend(sp.exp((-rate if falls else rate) * distance) * w for w in waves)
    lundberg = equation(local.xreplace({S: s}) + (numerator / denominator).xreplace({S: s}))
    note = f"exp({s} {x}) solves the equation{_where(x, piece)} if {s} solves this one."
    record.step("Lundberg's equation", sp.exp(s * x), sp.Tuple(lundberg, *map(record.definition, names)), note)
    return bounded, unbounded


def _count(record: Record, letter: str) -> int:
    return sum(name.name.startswith(f"{letter}_") for name in record.names)


def _where(x: sp.Symbol, piece: Piece) -> str:
    if piece.low == 0:
        return "" if piece.high == sp.oo else f" for {x} < {piece.high}"
    return f" for {x} > {piece.low}" if piece.high == sp.oo else f" between {piece.low} and {piece.high}"


def _roots(facts: Facts, coefficients: Sequence[sp.Expr]) -> list[tuple[sp.Expr, sp.Expr]]:
    """Their real and imaginary parts, with one of each conjugate pair."""
    polynomial = sp.Add(*(c * S**n for n, c in enumerate(reversed(coefficients))))
    explicit = closed_roots(facts, polynomial, S) if len(coefficients) <= 3 else None
    if explicit is not None and all(holds_at(facts, {}, less(-sp.oo, root)) for root in explicit):
        return [(root, sp.S.Zero) for root in explicit]
    found = []
    for index in range(1, len(coefficients)):
        real, imaginary = (RootPart(index, part, *coefficients) for part in (0, 1))
        if not holds_at(facts, {}, less(imaginary, 0)):
            found.append((real, imaginary if holds_at(facts, {}, less(0, imaginary)) else sp.S.Zero))
    return found


def _confluent(
    record: Record, problem: Problem, kernel: Kernel, drift: sp.Expr, interest: sp.Expr
) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """In z = decay b/interest, the equation without its integral is Kummer's."""
    lead, constant = coefficients_in(kernel.fraction[1], S)
    decay, discount, z = tidy(constant / lead), problem.discount, record.unused("z")
    power = tidy((kernel.rate + discount) / interest)
    if discount == 0:
        pair = sp.uppergamma(power, z, evaluate=False), sp.S.One
    else:
        power = record.let("nu", power)
        first, second = (kind(1 + discount / interest, 1 + power, z) for kind in (KummerU, KummerM))
        pair = sp.exp(-z) * z**power * first, sp.exp(-z) * z**power * second
    value = sp.Function("V")(z)
    kummer = equation(z * value.diff(z, 2) + (1 - power + z) * value.diff(z) - discount / interest * value)
    argument = decay * (interest * problem.x + record.short("B", drift.xreplace({problem.x: 0}))) / interest
    note = f"Applying d/d{problem.x} + {decay} removes the integral. One solution decays, and the other does not."
    shown = sp.Tuple(equation(z, argument), *([record.definition(power)] if discount != 0 else []), kummer, *pair)
    record.step("Kummer's equation", sp.Tuple(), shown, note)
    return [pair[0].xreplace({z: argument})], [pair[1].xreplace({z: argument})]
