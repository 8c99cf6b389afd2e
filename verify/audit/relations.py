"""The verdict on one relation: tried at seeded points, proved if that takes few enough steps, and else probed."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import mpmath as mp
import sympy as sp
from sympy.core.function import AppliedUndef

from derive.algebra.budget import within_steps
from derive.algebra.changes import size
from derive.algebra.nodes import Named
from derive.algebra.walk import symbols_of
from derive.errors import RuinlabError
from derive.language.unparse import unparse
from derive.record.steps import names_used, spelled
from verify.audit.branches import Proof
from verify.audit.comparison import Comparison, OneSidedError, compare, is_printed
from verify.audit.corrections import differing_parts, differing_terms, in_own_symbols
from verify.audit.equations import as_equations
from verify.audit.finding import Finding
from verify.audit.hints import hints
from verify.audit.points import Point, distinct_parts
from verify.audit.probes import around_switches, in_round_numbers, is_within, least_margin, nearby
from verify.audit.region import BY_FORMULA, BY_SOLVER, IN_PART, NO_CLOSED_FORM, Region, extent
from verify.audit.symbols import Derived, Printed

APPROXIMATE = 0.01
HINT_STEPS, LONGEST_CORRECTION = 5_000_000, 40
Shape = Callable[[Point, sp.Rel], sp.Rel]


def judge(region: Region, relation: sp.Rel, shape: Shape | None = None) -> Finding:
    """`shape` turns the relation, once its quantities are in place, into the one to be tested."""
    return _Trial(region, relation, shape).verdict()


def judge_in_part(region: Region, relation: sp.Rel) -> Finding:
    """Whether it holds near some point, and not only at isolated values."""
    trial = _Trial(region, relation, None)
    for point, found in region.trials(
        relation, trial.test, effort=None if region.effort(relation) is BY_SOLVER else IN_PART
    ):
        if not found.fails:
            for _, near in region.attempt(relation, trial.test, nearby(point, region.movable)):
                if not near.fails and near.allowed <= APPROXIMATE * near.size and not near.is_lost_in_rounding:
                    return Finding("confirmed", "It holds on a part of the region.", point.shown())
    return Finding("refuted", "It holds nowhere.")


class _Trial:
    def __init__(self, region: Region, relation: sp.Rel, shape: Shape | None) -> None:
        self.region, self.relation, self.shape = region, relation, shape
        is_numerical = not region.everywhere and isinstance(relation, sp.Eq)
        # Whether the decimals on each side count to their last digit only.
        self.rounded = (is_numerical and is_printed(relation.lhs), is_numerical and is_printed(relation.rhs))
        self.tested: list[tuple[Point, Comparison]] = []
        self.one_sided: list[tuple[Point, OneSidedError]] = []
        self.proof = Proof(region, relation, lambda: [(point, found.relation) for point, found in self.tested])

    def test(self, point: Point) -> Comparison:
        resolved = point.case.resolved(self.relation)[0]
        try:
            return compare(point, self.shape(point, resolved) if self.shape else resolved, self.rounded)
        except OneSidedError as error:
            self.one_sided.append((point, error))
            raise

    def fails(self, point: Point) -> bool:
        return any(
            found.fails and not self._is_near(found)
            for _, found in self.region.attempt(self.relation, self.test, point)
        )

    def _points(self) -> Iterator[tuple[Point, Comparison]]:
        region, relation = self.region, self.relation
        yield from region.trials(relation, self.test, far=False)
        yield from self.proof.further_trials(self.test)
        if self.proof.is_complete:
            return
        first, fixed = self.tested[0][0], region.movable
        yield from region.far_trials(relation, self.test, first)
        if (effort := region.effort(relation)) is BY_SOLVER:
            return
        with suppress(RuinlabError):
            resolved, results, asked = first.case.resolved(relation)
            conditions = [first.case.resolved(region.where)[0]]
            if effort is BY_FORMULA:
                conditions += [*resolved.args, *asked, *(c for result in results for c in result.conditions)]
            # An edge of `assume` at zero is met by the small parameters already.
            required = sp.Tuple(*(requirement.condition for requirement in first.case.facts.structure.requirements))
            conditions += [edge for edge in sp.ordered(required.atoms(sp.Rel)) if 0 not in edge.args]
            points = around_switches(first, sp.Tuple(*conditions), fixed, region.where)
            yield from region.attempts(relation, self.test, points)
        if effort is not BY_FORMULA:
            return
        if not isinstance(relation, sp.Eq) and self.shape is None:
            for point, found in sorted(self.tested, key=lambda pair: _margin(pair[1]))[
                :: max(len(self.tested) // 3, 1)
            ][:2]:
                # The search keeps to this branch's formula, and its find is then tried afresh.
                margin = partial(_margin_at, found.relation)
                yield from region.attempts(relation, self.test, [least_margin(point, fixed, region.where, margin)])

    def _is_near(self, found: Comparison) -> bool:
        """Whether a printed number is wrong in its last digits only."""
        parameters = self.region.case.facts.values.keys()
        is_number = any(not side.free_symbols & parameters for side in self.relation.args if is_printed(side))
        truth = abs(found.left if self.rounded[1] else found.right)
        return any(self.rounded) and is_number and found.excess <= APPROXIMATE * truth

    def verdict(self) -> Finding:
        worst = None
        for point, found in self._points():
            self.tested.append((point, found))
            if found.fails and not self._is_near(found):
                return self._refuted(point)
            worst = worst or ((point, found) if found.fails else None)
        if (gap := self._missing_condition()) is not None:
            return gap
        if self.proof.is_complete:
            scope = " that has a closed form" if NO_CLOSED_FORM in self.region.trouble else ""
            reason = f"Shown symbolically on each branch{scope}, and tested at {len(self.tested)} points."
            reason += " A law that is left open is taken to have a density." * bool(self.tested[0][0].stand_ins)
            return Finding("proved", reason + self._exceptions())
        if worst is not None:
            point, found = worst
            share = float(found.excess / found.size)
            reason = f"The last digits differ: {' against '.join(found.shown())}, or by {share:.2g} of the value."
            return Finding("approximate", reason, point.shown(), found.shown())
        return self._held()

    def _missing_condition(self) -> Finding | None:
        """Where only one side has a value, and not just at isolated values such as r = 0 in a formula with 1/r."""
        for point, error in list(self.one_sided):
            for condition in _domain(point, error.formula):
                with suppress(RuinlabError):
                    near = nearby(point, self.region.movable)
                    if is_within(near, self.region.where) and not near.measure(condition)[0]:
                        reason = f"It holds where both sides have a value, but the {error.side} side has none unless "
                        return Finding(
                            "undecided", f"{reason}{_text(condition)}. Add that under `where`.", point.shown()
                        )
        return None

    def _exceptions(self) -> str:
        absent = next((reason for reason in self.region.trouble if " does not exist here" in reason), None)
        remarks = [f" It says nothing where {absent.replace(' here:', ':')}"] if absent else []
        return "".join(remarks) + " One side has no value at some of the points, which were left out." * bool(
            self.one_sided
        )

    def _held(self) -> Finding:
        first, count = self.tested[0][1], len(self.tested)
        solved = any(isinstance(part, Derived) for _, found in self.tested for part in distinct_parts(found.relation))
        decimals = any(self.rounded) and any(isinstance(symbol, Printed) for symbol in symbols_of(self.relation))
        is_vague = all(found.allowed > APPROXIMATE * found.size > 0 for _, found in self.tested)
        if solved and isinstance(self.relation, sp.Eq) and not decimals and is_vague:
            return Finding("undecided", "The solver's error is too large to tell.", values=first.shown())
        limits = ["the last printed digit"] * decimals + ["the solver's error"] * solved
        places = f"at {count} seeded points" if count > 1 else f"({' against '.join(first.shown())})"
        reason = f"Holds to {' and '.join(limits) or '30 digits'} {places}"
        reason += extent(self.region, [point for point, _ in self.tested]) + self._exceptions()
        reason += " The algebra of a proof was too long." * self.proof.is_too_long
        return Finding("confirmed", reason, values=first.shown() if count == 1 else ())

    def _refuted(self, point: Point) -> Finding:
        region, relation = self.region, self.relation
        is_cheap = region.effort(relation) is not BY_SOLVER
        point = in_round_numbers(point, Point(region.case), region.where, self.fails, is_cheap and region.everywhere)
        left, right = (found := self.test(point)).shown()
        reason = f"The left side is {left} and the right side is {right}."
        advice: list[str] = []
        formulas = derived_formulas(point, relation)
        if isinstance(relation, sp.Eq) and region.everywhere and is_cheap:
            # A hint tries values at which SymPy may refuse the formula. The verdict stands without it.
            with suppress(ValueError):
                within_steps(HINT_STEPS, lambda: self._explain(point, found, advice, formulas))
            if len(self.tested) > 1 and point.case is not region.case and self._holds_at_values():
                advice.append("It holds at the model's own values, but not for all that `assume` allows.")
        if self.shape is as_equations:
            reason = "The equations differ: one is not a multiple of the other."
        solved = point.solver_inputs(found.relation)
        return Finding("refuted", reason, point.shown(), (left, right), formulas, tuple(advice), solved=solved)

    def _explain(self, point: Point, found: Comparison, advice: list[str], formulas: dict[str, sp.Basic]) -> None:
        relation, facts = self.relation, point.case.facts
        is_equation = self.shape is as_equations
        advice += [h for h in hints(point, *found.relation.args) if not is_equation or h.startswith("It holds when")]
        if mp.isinf(found.left) != mp.isinf(found.right):
            cases = (part for part in distinct_parts(found.relation) if isinstance(part, sp.Piecewise))
            advice += [
                f"The mean is finite only if {_text(part.args[0].cond)}."
                for part in cases
                if part.args[-1].expr == sp.oo
            ]
        quantity, printed = sorted(relation.args, key=lambda side: not isinstance(side, Derived))
        if not isinstance(quantity, Derived) or printed.has(Derived) or (self.shape and not is_equation):
            return
        with suppress(RuinlabError):
            derived, said = (point.case.resolved(side)[0] for side in (quantity, printed))
            if is_equation:
                advice[:0] = differing_terms(facts, said, derived)
                return
            advice[:0] = self._missing_terms(point, quantity, said)
            if (
                size(corrected := in_own_symbols(facts, derived, printed, self.region.definitions))
                <= LONGEST_CORRECTION
            ):
                formulas["Corrected"] = corrected
                advice[:0] = differing_parts(in_own_symbols(facts, said, printed, self.region.definitions), corrected)
            advice[:] = dict.fromkeys(advice)

    def _missing_terms(self, point: Point, quantity: Derived, said: sp.Expr) -> Iterator[str]:
        """Of the derived formula as it is shown, with its short names."""
        if (result := point.case.formula(quantity)) is None or result.shown.has(AppliedUndef):
            return
        variables, shown = result.shown.args if isinstance(result.shown, sp.Lambda) else ((), result.shown)
        for term in shown.args if shown.is_Add and tuple(variables) == quantity.args[1:] else ():
            rest = sp.Eq(spelled(shown - term, result.branch.names), said, evaluate=False)
            if not compare(nearby(point, self.region.movable), rest, (False, False)).fails:
                yield f"The term {_text(term)} is missing."

    def _holds_at_values(self) -> bool:
        try:
            return judge(replace(self.region, everywhere=False), self.relation, self.shape).verdict == "confirmed"
        except RuinlabError:
            return False


def _margin(found: Comparison) -> float:
    """By what share of its sides an inequality holds."""
    return float(-found.excess / found.size) if 0 < found.size < mp.inf else 2.0


def _margin_at(relation: sp.Rel, point: Point) -> float:
    left, right = (point.measure(side, 50)[0] for side in (relation.gts, relation.lts))
    return _margin(Comparison(relation, left, right, right - left, 0))


def _domain(point: Point, formula: sp.Expr) -> Iterator[sp.Basic]:
    """The conditions that its roots, logarithms and series need and that fail at the point."""
    for part in distinct_parts(formula):
        if isinstance(part, sp.Piecewise) and part.args[-1].expr.has(sp.Sum):
            yield part.args[0].cond
        if isinstance(part, sp.log) or part.is_Pow and not part.exp.is_integer:
            with suppress(RuinlabError):
                if point.measure(part.args[0])[0] < 0:
                    yield (sp.Ge if part.is_Pow else sp.Gt)(part.args[0], 0, evaluate=False)


def _text(condition: sp.Basic) -> str:
    return unparse(condition).replace("**", "^")


def derived_formulas(point: Point, subject: sp.Basic) -> dict[str, sp.Basic]:
    """The formula of each quantity on the point's branch, and then of the short names in them."""
    formulas: dict[str, sp.Basic] = {}
    for quantity in sorted(subject.atoms(Derived), key=str):
        if (result := point.case.formula(quantity)) is not None:
            shown, label = result.shown, quantity.name
            if isinstance(shown, sp.Lambda):
                shown, label = shown.expr, f"{label}({', '.join(map(str, shown.variables))})"
            functions = {
                f"{f.args[0]}({f.args[1].variables[0]})": f.args[1].expr for f in sp.ordered(shown.atoms(Named))
            }
            formulas |= (
                {label: shown} | functions | {str(n): m for n, m in names_used(shown, result.branch.names).items()}
            )
    return formulas
