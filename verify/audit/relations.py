"""The verdict on one relation: tried at seeded points, and then proved if that can be done in few enough steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import mpmath as mp
import sympy as sp

from derive.algebra.budget import within_steps
from derive.algebra.walk import UndefinedError, symbols_of
from derive.errors import RuinlabError
from derive.record.steps import names_used
from verify.audit.branches import Proof
from verify.audit.equations import as_equations
from verify.audit.finding import Finding
from verify.audit.hints import hints
from verify.audit.points import BITS, Point, digits, distinct_parts
from verify.audit.region import NO_CLOSED_FORM, Region
from verify.audit.symbols import Derived, Printed, Unknown

AGREEMENT = 1e-30
APPROXIMATE = 0.01
HINT_STEPS = 5_000_000
Shape = Callable[[Point, sp.Rel], sp.Rel]


@dataclass(frozen=True)
class Comparison:
    """`excess` is by how much the relation fails, and `allowed` what errors and rounding account for."""

    relation: sp.Rel
    left: Any
    right: Any
    excess: Any
    allowed: Any

    @property
    def fails(self) -> bool:
        return self.excess > self.allowed

    @property
    def size(self) -> Any:
        return max(abs(self.left), abs(self.right))

    def shown(self) -> tuple[str, str]:
        count = (
            10
            if not self.excess or not mp.isfinite(self.excess)
            else max(10, 3 - int(mp.log10(abs(self.excess) / self.size)))
        )
        count = min(count, 40) if self.fails else 10
        return digits(self.left, count), digits(self.right, count)


def is_printed(side: sp.Basic) -> bool:
    """Whether it holds nothing that the engine supplies."""
    return not side.has(Derived, Unknown)


def compare(point: Point, relation: sp.Rel, rounded: tuple[bool, bool], bits: int = BITS) -> Comparison:
    if not all(isinstance(side, sp.Expr) for side in relation.args):
        raise RuinlabError("an equation or a condition cannot be one side of a relation; name it under `quantity`.")
    (left, a), (right, b) = (point.measure(side, bits, r) for side, r in zip(relation.args, rounded, strict=True))
    with mp.workprec(bits):
        gap, size = 0 if left == right else left - right, max(abs(left), abs(right))
        excess = abs(gap) if isinstance(relation, sp.Eq) else gap if "<" in relation.rel_op else -gap
        if relation.rel_op in ("<", ">") and gap == 0 and not a + b:
            return Comparison(relation, left, right, 0, -1)
        found = Comparison(relation, left, right, excess, a + b + (AGREEMENT * size if mp.isfinite(size) else 0))
    if found.fails and bits == BITS and not a + b and mp.isfinite(excess):
        # Noise from a root or an integral shrinks at a higher precision, and a real difference stays.
        again = compare(point, relation, rounded, 2 * BITS)
        if abs(again.excess - excess) > 1e-6 * abs(excess):
            if again.excess > 1e-10 * abs(excess):
                raise UndefinedError("the two sides cannot be computed accurately enough.")
            return replace(again, allowed=abs(excess))
    return found


def judge(region: Region, relation: sp.Rel, shape: Shape | None = None) -> Finding:
    """`shape` turns the relation, once its quantities are in place, into the one to be tested."""
    parameters = region.case.facts.values.keys()
    left, right = (not region.everywhere and isinstance(relation, sp.Eq) and is_printed(side) for side in relation.args)
    tested: list[tuple[Point, Comparison]] = []

    def test(point: Point) -> Comparison:
        resolved = point.case.resolved(relation)[0]
        return compare(point, shape(point, resolved) if shape else resolved, (left, right))

    worst: tuple[Point, Comparison] | None = None
    proof = Proof(region, relation, lambda: [(point, found.relation) for point, found in tested])
    for point, found in chain(region.trials(relation, test), proof.further_trials(test)):
        tested.append((point, found))
        if found.fails:
            printed = any(not side.free_symbols & parameters for side in relation.args if is_printed(side))
            truth = abs(found.left if right else found.right)
            if not ((left or right) and printed and found.excess <= APPROXIMATE * truth):
                return _refuted(region, relation, point, found, len(tested), shape)
            worst = worst or (point, found)
    if proof.is_complete:
        scope = " that has a closed form" if NO_CLOSED_FORM in region.trouble else ""
        return Finding("proved", f"Shown symbolically on each branch{scope}, and tested at {len(tested)} points.")
    if worst is not None:
        point, found = worst
        share = float(found.excess / found.size)
        reason = f"The last digits differ: {' against '.join(found.shown())}, or by {share:.2g} of the value."
        return Finding("approximate", reason, point.shown(), found.shown())
    held = _held(region, relation, tested, left or right)
    return replace(held, reason=f"{held.reason} The algebra of a proof was too long.") if proof.is_too_long else held


def _held(region: Region, relation: sp.Rel, tested: list[tuple[Point, Comparison]], rounded: bool) -> Finding:
    first, count = tested[0][1], len(tested)
    solved = any(isinstance(part, Derived) for _, found in tested for part in distinct_parts(found.relation))
    decimals = rounded and any(isinstance(symbol, Printed) for symbol in symbols_of(relation))
    if (
        solved
        and isinstance(relation, sp.Eq)
        and not decimals
        and all(f.allowed > APPROXIMATE * f.size > 0 for _, f in tested)
    ):
        return Finding("undecided", "The solver's error is too large to tell.", values=first.shown())
    accuracy = ("the last printed digit" if decimals else "") + (" and " if decimals and solved else "") + (
        "the solver's error" if solved else ""
    ) or "30 digits"
    places = f"at {count} seeded points" if count > 1 else f"({' against '.join(first.shown())})"
    reason = f"Holds to {accuracy} {places}" + (
        " across the allowed parameters." if region.everywhere else ", for the model's values."
    )
    return Finding("confirmed", reason, values=first.shown() if count == 1 else ())


def _refuted(
    region: Region, relation: sp.Rel, point: Point, found: Comparison, count: int, shape: Shape | None
) -> Finding:
    (left, right), shaped = found.shown(), shape is as_equations
    if shaped:
        reason = f"The equations differ: their ratio is {left} for one choice of the unknowns and {right} for another."
    else:
        reason = f"The left side is {left} and the right side is {right}."
    advice: list[str] = []
    if isinstance(relation, sp.Eq) and region.everywhere:
        within_steps(HINT_STEPS, lambda: [advice.append(hint) for hint in hints(point, *found.relation.args)])  # type: ignore[func-returns-value]
        if count > 1 and point.case is not region.case and _holds_at_values(region, relation, shape):
            advice.append("It holds at the model's own values, but not for all that `assume` allows.")
    advice = [hint for hint in advice if not shaped or hint.startswith("It holds when") or "own values" in hint]
    return Finding("refuted", reason, point.shown(), (left, right), derived_formulas(point, relation), tuple(advice))


def _holds_at_values(region: Region, relation: sp.Rel, shape: Shape | None) -> bool:
    try:
        return judge(replace(region, everywhere=False), relation, shape).verdict == "confirmed"
    except RuinlabError:
        return False


def derived_formulas(point: Point, subject: sp.Basic) -> dict[str, sp.Basic]:
    """The formula of each quantity on the point's branch, and then of the short names in them."""
    formulas: dict[str, sp.Basic] = {}
    for quantity in sorted(subject.atoms(Derived), key=str):
        if (result := point.case.formula(quantity)) is not None:
            shown, label = result.shown, quantity.name
            if isinstance(shown, sp.Lambda):
                shown, label = shown.expr, f"{label}({', '.join(map(str, shown.variables))})"
            formulas |= {label: shown} | {str(n): m for n, m in names_used(shown, result.branch.names).items()}
    return formulas
