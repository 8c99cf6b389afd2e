"""A fixed policy whose equation is linear piece by piece, and a control that is best at one bound or the other."""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from derive.algebra.nodes import Root
from derive.closed.form import Interval, NoClosedFormError, Rule
from derive.closed.linear import power_series
from derive.closed.pasting.claims import kernel_of
from derive.closed.pasting.conditions import General, general_solution, matrix_names, named_constants, solution_of
from derive.closed.pasting.pieces import Piece, above_certain_ruin, pieces_of, solved
from derive.closed.pasting.residues import by_residues
from derive.equations.method import COSTS, SPECTRALLY_NEGATIVE, STOPPED_TOTAL, Feature
from derive.equations.problem import Problem, asks_for_ruin_ever
from derive.model.pieces import linear_parts
from derive.passes.active_sets import holds_at
from derive.record.steps import Record, equation
from derive.verification.extent import at

CONDITIONS = (
    "They follow from the conditions at zero, from the equation's integral there, and from the continuity of the value "
    "and of that integral where two pieces meet."
)


def _bounded(record: Record, problem: Problem, pieces: Sequence[Piece]) -> General:
    kernel = kernel_of(record.facts, problem.process)
    assert kernel is not None
    return general_solution(record.facts, problem, kernel, pieces, True, problem.boundary.injects)


def _solved(record: Record, problem: Problem, pieces: Sequence[Piece]) -> list[Piece]:
    kernel = kernel_of(record.facts, problem.process)
    assert kernel is not None
    return [solved(record, problem, kernel, piece) for piece in pieces]


def _intervals(record: Record, general: General) -> list[Interval]:
    meanings = solution_of(general.conditions, general.constants, matrix_names(record))
    values = named_constants(record, general, meanings, CONDITIONS)
    return [Interval(p.low, p.high, value, p.policy) for p, value in zip(general.pieces, values, strict=True)]


class Pasted(Rule):
    name = "linear equations, pasted"
    handles = COSTS | SPECTRALLY_NEGATIVE | STOPPED_TOTAL | {Feature.PENALTY}

    def matches(self, record: Record, problem: Problem) -> bool:
        return problem.boundary.has_floor and kernel_of(record.facts, problem.process) is not None

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        facts, x, kernel = record.facts, problem.x, kernel_of(record.facts, problem.process)
        assert kernel is not None
        pieces = pieces_of(facts, problem, {})
        if asks_for_ruin_ever(facts):
            pieces = above_certain_ruin(facts, problem, pieces)
        first, *others = pieces
        if problem.process.jumps and not others and not sp.Tuple(first.diffusion, first.drift, first.running).has(x):
            return [Interval(sp.S.Zero, sp.oo, by_residues(record, problem, kernel, first))]
        intervals = _intervals(record, _bounded(record, problem, _solved(record, problem, pieces)))
        if first.low != 0:
            note = "The surplus cannot pass the zero of the drift, so ruin is certain up to there."
            record.step("Certain ruin", equation(first.drift), equation(x, first.low), note)
            return [Interval(sp.S.Zero, first.low, sp.S.One), *intervals]
        if intervals[0].is_special and first.diffusion != 0 and first.running == 0 and not others:
            level, slope = linear_parts(first.drift, x) or (0, 0)
            power_series(record, first.diffusion, slope, level, intervals[0].value)
        return intervals


class Threshold(Rule):
    """The equation is linear in the control, so the sign of its coefficient picks a bound."""

    name = "a threshold"
    handles = Pasted.handles - {Feature.VARYING} | {Feature.CONTROLS}
    needs = {Feature.CONTROLS, Feature.RUNNING}

    def matches(self, record: Record, problem: Problem) -> bool:
        (u, bounds), *others = problem.bounds.items()
        process, slopes = problem.process, sp.Tuple(problem.process.drift.diff(u), problem.running.diff(u))
        is_linear = not (others or slopes.has(u, problem.x) or replace(process, drift=sp.S.Zero).coefficients.has(u))
        is_bounded = not sp.Tuple(*bounds).has(sp.oo, -sp.oo, problem.x)
        return is_linear and is_bounded and problem.boundary.has_floor and kernel_of(record.facts, process) is not None

    def apply(self, record: Record, problem: Problem) -> Sequence[Interval]:
        facts, x, ((u, bounds),) = record.facts, problem.x, problem.bounds.items()
        # Far out the value is flat, and the running term alone decides.
        is_high = facts.holds(problem.running.diff(u) > 0) == problem.maximises
        near, far = bounds if is_high else bounds[::-1]
        slope = sp.Symbol(f"V'({x})")
        gain = (problem.process.drift.diff(u) * slope + problem.running.diff(u)) * (
            1 if is_high == problem.maximises else -1
        )
        note = f"{u} = {far} is best where this is positive, and {u} = {near} where it is negative."
        record.step("The switching function", sp.Tuple(), gain, note)
        inner, outer = (pieces_of(facts, problem, {u: end}) for end in (near, far))
        if len(inner) + len(outer) > 2:
            raise NoClosedFormError("the coefficients change their formulas at levels of their own.")
        level = record.unused("b" if "b" not in facts.structure.names else f"{x}_s")
        (above,) = _solved(record, problem, [replace(outer[0], low=level, is_first=False)])

        def at_level(general: General, point: sp.Expr) -> sp.Expr:
            meanings = solution_of(general.conditions, general.constants, matrix_names(record))
            value = general.values[-1].xreplace(dict(zip(general.constants, meanings, strict=True)))
            return gain.xreplace({slope: at(value.diff(x), x, point)})

        everywhere = _bounded(record, problem, [_moved(above, level, sp.S.Zero)])
        is_always = holds_at(facts, {}, sp.Ge(at_zero := at_level(everywhere, sp.S.Zero), 0, evaluate=False))
        record.provisos.append((sp.Ge if is_always else sp.Lt)(at_zero, 0, evaluate=False))
        if is_always:
            record.result("switch_level", sp.S.Zero)
            record.result("barrier", sp.S.Zero)
            return _intervals(record, everywhere)
        both = _bounded(record, problem, [*_solved(record, problem, [replace(inner[0], high=level)]), above])
        fit = at_level(both, level)
        bound = sp.Dummy(level.name)
        record.names[level] = Root(sp.Lambda(bound, fit.xreplace({level: bound})), sp.S.Zero, sp.oo)
        note = "The switching function vanishes at the threshold."
        record.step(
            "Smooth fit", equation(gain.xreplace({slope: sp.Symbol(f"V'({level})")})), record.definition(level), note
        )
        record.result("switch_level", level)
        record.result("barrier", level)
        return _intervals(record, both)


def _moved(piece: Piece, level: sp.Symbol, place: sp.Expr) -> Piece:
    solutions, unbounded = (
        tuple(f.xreplace({level: place}) for f in part) for part in (piece.solutions, piece.unbounded)
    )
    return replace(piece, low=place, solutions=solutions, unbounded=unbounded)
