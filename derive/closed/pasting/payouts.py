"""Dividends, where the equation below the barrier is linear with known solutions.

The conditions at zero leave one constant free: V = P + C W. With k the share of a payment that counts,

    a barrier B needs           V'(B) = k,  and the best one  V''(B) = 0;
    a fixed cost K needs        V'(a) = V'(B) = k  and  V(B) - V(a) = k (B - a) - K,  to pay from B down to a.

For claims that are a mixture of exponentials the slope has one valley, so such a strategy is optimal. The proof tries
the variational inequality as well.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import sympy as sp

from derive.algebra.nodes import Argmin, Root
from derive.algebra.tidy import tidy
from derive.closed.form import Interval, NoClosedFormError, Rule
from derive.closed.pasting.claims import LOSS, Kernel, kernel_of
from derive.closed.pasting.conditions import carried, general_solution, matrix_names, solution_of
from derive.closed.pasting.pieces import Piece, pieces_of, solved
from derive.equations.method import DIVIDEND_COSTS, SPECTRALLY_NEGATIVE, Feature
from derive.equations.problem import Problem
from derive.model.expect import power_and_tilt, terms_in
from derive.model.facts import Facts
from derive.passes.active_sets import holds_at, less
from derive.record.steps import Record, equation, spelled


@dataclass(frozen=True)
class Family:
    """P and W."""

    particular: sp.Expr
    free: sp.Expr

    def with_slope(self, x: sp.Symbol, level: sp.Expr, slope: sp.Expr) -> sp.Expr:
        """The constant for which V has this slope at this level."""
        return (slope - self.particular.diff(x).subs(x, level)) / self.free.diff(x).subs(x, level)


class Payouts(Rule):
    name = "a linear equation below a barrier"
    handles = SPECTRALLY_NEGATIVE | DIVIDEND_COSTS | {Feature.DIVIDENDS, Feature.DISCOUNT, Feature.BARRIER}
    needs = {Feature.DIVIDENDS}

    def matches(self, record: Record, problem: Problem) -> bool:
        kernel = kernel_of(record.facts, problem.process)
        return kernel is not None and (kernel.is_completely_monotone or problem.barrier is not None)

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        facts, kernel = record.facts, kernel_of(record.facts, problem.process)
        assert kernel is not None
        first, *others = pieces_of(facts, problem, {})
        if others:
            raise NoClosedFormError("the coefficients change their formulas at levels of their own.")
        piece = solved(record, problem, kernel, first)
        if problem.boundary.injects:
            if (rescued := self._with_injections(record, problem, kernel, piece)) is not None:
                return rescued
        return barrier_strategy(record, problem, _family(record, problem, kernel, piece, False))

    def _with_injections(self, record: Record, problem: Problem, kernel: Kernel, piece: Piece) -> list[Interval] | None:
        """None where ruin is the better choice."""
        if kernel.order:
            return _with_partial_rescue(record, problem, kernel, piece)
        trial = Record(record.facts, "")
        trial.names.update(record.names)
        first, *_ = barrier_strategy(trial, problem, _family(trial, problem, kernel, piece, True))
        start = first.value.subs(problem.x, 0)
        own_names = {name: meaning for name, meaning in trial.names.items() if name not in record.names}
        name = record.let("V_0", spelled(start, own_names))
        note = "The value at zero if capital is always injected. That is best if it is not negative, and else ruin is."
        record.step("Rescue or ruin", sp.Tuple(), record.definition(name), note)
        pays = holds_at(record.facts, {}, less(0, name))
        record.provisos.append(less(0, name) if pays else less(0, name).negated)
        return barrier_strategy(record, problem, _family(record, problem, kernel, piece, True)) if pays else None


def _family(record: Record, problem: Problem, kernel: Kernel, piece: Piece, is_rescued: bool) -> Family:
    general = general_solution(record.facts, problem, kernel, [piece], False, is_rescued)
    # The first constant is that of the solution that grows.
    (free, *others), (value,), parts = general.constants, general.values, []
    offsets = [condition.xreplace(dict.fromkeys(general.constants, sp.S.Zero)) for condition in general.conditions]
    homogeneous = [condition - offset for condition, offset in zip(general.conditions, offsets, strict=True)]
    for letter, own, conditions in (("p", sp.S.Zero, general.conditions), ("w", sp.S.One, homogeneous)):
        meanings = solution_of([c.xreplace({free: own}) for c in conditions], others, matrix_names(record))
        named = [record.short(f"{letter}_{i}", meaning) for i, meaning in enumerate(meanings, 1)]
        parts.append(value.xreplace({free: own, **dict(zip(others, named, strict=True))}))
    shown = [equation(sp.Symbol(name), part) for name, part in zip("PW", parts, strict=True) if part != 0]
    note = "They solve the equation and its conditions at zero, and the value is P plus a multiple of W."
    record.step(
        "Below the barrier", sp.Tuple(), sp.Tuple(*shown), note if parts[0] != 0 else "The value is a multiple of W."
    )
    return Family(*parts)


def barrier_strategy(record: Record, problem: Problem, family: Family, start: sp.Expr = sp.S.Zero) -> list[Interval]:
    """The value from `start` on."""
    x, payout = problem.x, problem.boundary.payout
    assert payout is not None
    share, cost, level = payout.received, payout.fixed_cost, sp.Dummy("B")
    shape = family.particular + family.with_slope(x, level, share) * family.free
    barrier = landing = payout.level
    if barrier is None:
        barrier = landing = _least_slope(record, problem, family, share, start, "B" if cost == 0 else "B_0")
        if cost != 0:
            barrier, landing = _lump_sums(record, problem, shape, level, barrier)
        record.result("barrier", barrier)
    constant = record.let("C", family.with_slope(x, barrier, share))
    value = family.particular + constant * family.free
    top = record.let("V_B", value.subs(x, landing) + share * (barrier - landing) - cost)
    record.step(
        "The slope at the barrier",
        equation(sp.Symbol("V'(B)"), share),
        sp.Tuple(*map(record.definition, (constant, top))),
    )
    below = [Interval(start, barrier, value)] if barrier != 0 else []
    return [*below, Interval(barrier, sp.oo, top + share * (x - barrier), landing=landing)]


def _least_slope(
    record: Record, problem: Problem, family: Family, share: sp.Expr, start: sp.Expr, wish: str
) -> sp.Expr:
    x, level, fit = problem.x, sp.Dummy("B"), equation(sp.Symbol("V''(B)"))
    slopes, bends = (
        [part.diff(x, n).subs(x, start + level) for part in (family.particular, family.free)] for n in (1, 2)
    )
    # It has the sign of V'' at this distance from the start, and a value even where W' vanishes.
    curvature = bends[0] * slopes[1] + (share - slopes[0]) * bends[1]
    distance, falls = Root(sp.Lambda(level, curvature), sp.S.Zero, sp.oo), less(curvature, 0)
    pair = _two_exponentials(record.facts, curvature, level)
    if pair is not None:
        balance = record.let("q", pair[0])
        distance, falls = sp.log(balance) / pair[1], sp.Gt(balance, 1)
    is_inside = holds_at(record.facts, {level: sp.S.Zero}, falls)
    if pair is not None:
        record.provisos.append(falls if is_inside else falls.negated)
    if is_inside:
        best = record.let(wish, start + distance)
        record.step("Smooth fit", fit, record.definition(best), "Where the slope is least.")
        return best
    if start != 0:
        raise NoClosedFormError("the barrier lies below the level at which the control meets its bound.")
    record.step("Smooth fit", fit, equation(sp.Symbol("B")), "The slope rises from the start, so all is paid at once.")
    return sp.S.Zero


def _two_exponentials(facts: Facts, function: sp.Expr, z: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    """(q, r), with r > 0, if the function is a positive factor times exp(r z) - q."""
    terms = terms_in(function, z)
    shapes = [power_and_tilt(factor, z) for factor in terms]
    tilts = [shape[1] for shape in shapes if shape is not None and shape[0] == 0]
    if not len(terms) == len(tilts) == 2:
        return None
    for (rising, falling), (front, back) in zip(permutations(tilts), permutations(terms.values()), strict=True):
        if holds_at(facts, {}, less(falling, rising), less(0, front)):
            return tidy(-back / front), rising - falling
    return None


def _lump_sums(
    record: Record, problem: Problem, shape: sp.Expr, level: sp.Symbol, valley: sp.Expr
) -> tuple[sp.Expr, sp.Expr]:
    """`shape` is the value whose slope is k at `level`. The two levels lie on either side of the slope's valley."""
    x, payout, low = problem.x, problem.boundary.payout, sp.Dummy("a")
    assert payout is not None
    landing = sp.S.Zero
    if valley != 0:
        landing = Argmin(sp.Lambda(low, payout.received - shape.diff(x).subs(x, low)), sp.S.Zero, valley)
    profit = payout.received * (level - low) - shape.subs(x, level) + shape.subs(x, low) - payout.fixed_cost
    barrier = record.let("B", Root(sp.Lambda(level, profit.xreplace({low: landing})), valley, sp.oo))
    named = record.let("a", landing.xreplace({level: barrier})) if valley != 0 else landing
    note = "The slope is the same at both levels, unless all is paid, and a payment between them just covers its cost."
    definitions = [record.definition(name) for name in (barrier, named) if name in record.names]
    record.step(
        "Lump sums",
        equation(
            sp.Symbol("V(B)") - sp.Symbol("V(a)"),
            payout.received * (sp.Symbol("B") - sp.Symbol("a")) - payout.fixed_cost,
        ),
        sp.Tuple(*definitions),
        note,
    )
    record.result("pay_down_to", named)
    return barrier, named


def _with_partial_rescue(record: Record, problem: Problem, kernel: Kernel, piece: Piece) -> list[Interval] | None:
    """A deficit is made good if it costs less than V(0). That value fixes the solution, whose least slope must be k."""
    facts, x, boundary, start = record.facts, problem.x, problem.boundary, sp.Dummy("v", positive=True)
    assert boundary.payout is not None and boundary.injection is not None
    share, price = boundary.payout.received, -boundary.injection.worth
    if boundary.payout.fixed_cost != 0:
        raise NoClosedFormError("claims, injections and a fixed cost together need three nested roots.")
    constants = [sp.Dummy() for _ in piece.solutions]
    value = sp.Add(*(c * f for c, f in zip(constants, piece.solutions, strict=True)))
    known = [
        start,
        *([price] if piece.diffusion != 0 else []),
        *kernel.against(facts, start - price * LOSS, start / price),
    ]
    conditions = [
        own - wanted
        for own, wanted in zip(carried(facts, problem, kernel, piece, value, sp.S.Zero), known, strict=True)
    ]
    meanings = solution_of(conditions, constants, matrix_names(record))
    shape, level = value.xreplace(dict(zip(constants, meanings, strict=True))), sp.Dummy("B")
    if (given := boundary.payout.level) is None:
        curvature = shape.diff(x, 2)
        valley = Root(sp.Lambda(level, curvature.subs(x, level)), sp.S.Zero, sp.oo)
        given = sp.Piecewise((0, sp.Ge(curvature.subs(x, 0), 0, evaluate=False)), (valley, True), evaluate=False)
    excess = shape.diff(x).xreplace({x: given}) - share
    if piece.diffusion != 0 and not holds_at(facts, {start: sp.S.Zero}, less(excess, 0)):
        return None
    name = record.let("V_0", Root(sp.Lambda(start, excess), sp.S.Zero, sp.oo))
    barrier = boundary.payout.level
    if barrier is None:
        is_inside = holds_at(facts, {start: name}, less(curvature.subs(x, 0), 0))
        barrier = record.let("B", valley.xreplace({start: name})) if is_inside else sp.S.Zero
        record.result("barrier", barrier)
    named = [record.let(f"C_{i}", meaning.xreplace({start: name})) for i, meaning in enumerate(meanings, 1)]
    value = value.xreplace(dict(zip(constants, named, strict=True)))
    top = record.let("V_B", value.subs(x, barrier))
    note = (
        "A deficit is made good if it costs less than the value at zero, and the slope at the barrier fixes that value."
    )
    defined = [record.definition(one) for one in (name, barrier, *named, top) if one in record.names]
    record.step("Rescue up to a limit", equation(sp.Symbol("V"), value), sp.Tuple(*defined), note)
    record.result("rescued_deficit", name / price)
    below = [Interval(sp.S.Zero, barrier, value)] if barrier != 0 else []
    return [*below, Interval(barrier, sp.oo, top + share * (x - barrier))]
