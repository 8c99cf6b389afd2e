"""What a change to a model does to its derived formulas."""

import json
from collections.abc import Iterator, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from derive.algebra.budget import within_steps
from derive.algebra.changes import canonical, changes, size
from derive.algebra.tidy import tidy
from derive.calls import entry_points
from derive.record.steps import Result
from ruinlab.derivation import Derivation
from ruinlab.reports.blocks import Block, Formula, Heading, Words
from ruinlab.reports.documents import Excerpt, Printable
from ruinlab.reports.formulas import Notation, arguments_and_body, notation_of, tex, text
from ruinlab.reports.outline import Typesetter, title, value_of, written

# For showing that two formulas are the same; a few seconds' work.
MOST_STEPS = 3_000_000
# Beyond this share, the two whole formulas are easier to read.
MOST_CHANGED = 0.6


def _same(old: Result, new: Result) -> bool:
    first, second = old.expression, new.expression
    if isinstance(first, sp.Lambda) and isinstance(second, sp.Lambda) and first.variables == second.variables:
        first, second = first.expr, second.expr
    if first == second or not (isinstance(first, sp.Expr) and isinstance(second, sp.Expr)):
        return first == second
    return not isinstance(first, sp.Lambda) and within_steps(MOST_STEPS, lambda: tidy(first - second)) == 0


def _bare(formula: sp.Basic) -> sp.Basic:
    """Without its own arguments and those of the unknowns, which differ as soon as a state is added."""
    _, formula = arguments_and_body(formula)
    plain = (part for part in formula.atoms(sp.Derivative, AppliedUndef) if len(part.free_symbols) > 1)
    whole = (
        part for part in plain if all(a.is_Symbol and not a.is_Dummy for f in part.atoms(AppliedUndef) for a in f.args)
    )
    return formula.xreplace(
        {part: sp.Function(text(part).partition("(")[0])() for part in whole if not formula.has(sp.Subs)}
    )


@entry_points
class Difference(Printable):
    """The derived names of two models, sorted by what the change did. It is made by `diff`.

    Attributes
    ----------
    changed, added, removed, unchanged : tuple of str
        The names whose formula is another, is new, is gone, or is the same.
    revalued : tuple of str
        Those among `unchanged` that now give another number.

    Examples
    --------
    >>> model = ruinlab.load("classical")
    >>> ruinlab.diff(model, model.replace(loading=0.3)).changed
    ()
    """

    def __init__(self, old: Derivation, new: Derivation) -> None:
        self.old, self.new = old, new
        shared = [name for name in new if name in old]
        self.unchanged = tuple(name for name in shared if _same(old.result(name), new.result(name)))
        self.changed = tuple(name for name in shared if name not in self.unchanged)
        self.added = tuple(name for name in new if name not in old)
        self.removed = tuple(name for name in old if name not in new)
        self.revalued = tuple(name for name in self.unchanged if value_of(old, name) != value_of(new, name))

    def _sides(self) -> tuple[tuple[str, Derivation], ...]:
        return ("old", self.old), ("new", self.new)

    def _terms(self, name: str, typesetter: Typesetter) -> Iterator[Block]:
        """What was exchanged; nothing if that is most of the formula."""
        if name not in self.changed:
            return
        old, new = (_bare(canonical(derivation[name])) for _, derivation in self._sides())
        found = list(dict.fromkeys(changes(old, new)))
        if sum(size(change.old) + size(change.new) for change in found) > MOST_CHANGED * (size(old) + size(new)):
            return
        for change in found:
            nothing = {"term": 0, "factor": 1}.get(change.role)
            labels = (f"loses the {change.role}", f"gains the {change.role}")
            if nothing not in (change.old, change.new):
                labels = (f"the {change.role}", "becomes")
            for label, part in zip(labels, (change.old, change.new), strict=True):
                yield from typesetter.blocks(part, {}, label) if part != nothing else ()

    def _blocks(self) -> Iterator[Block]:
        yield Heading("What changed", 1)
        if not (altered := self.changed + self.added + self.removed):
            yield Words("No formula changed.")
        yield from self._changes(altered)
        yield from self._unchanged()

    def _changes(self, names: Sequence[str]) -> Iterator[Block]:
        typesetters = {side: Typesetter(derivation.model.facts()) for side, derivation in self._sides()}
        for name in names:
            yield Heading(title((self.new if name in self.new else self.old).result(name)), 3)
            terms = list(self._terms(name, typesetters["new"]))
            yield from terms
            for side, derivation in self._sides():
                if name not in derivation:
                    yield Words(f"{side}: none. {derivation.refusals.get(name, '')}")
                    continue
                for block in () if terms else typesetters[side].result(derivation.result(name)):
                    yield Formula(block.expression, block.label or f"{side}:") if isinstance(block, Formula) else block
                if (value := value_of(derivation, name)) is not None:
                    yield Words(f"At the {side} values: {written(value)}.")

    def _unchanged(self) -> Iterator[Block]:
        if self.revalued:
            yield Heading("The same formula, with another value", 2)
        for name in self.revalued:
            old, new = (value_of(derivation, name) for _, derivation in self._sides())
            yield Words(
                f"{name}: {'none' if old is None else written(old)} becomes {'none' if new is None else written(new)}."
            )
        if rest := [name for name in self.unchanged if name not in self.revalued]:
            yield Heading("The same formula", 2)
            yield Words(", ".join(rest) + ".")

    def _notation(self) -> Notation:
        return notation_of(self.old.model, self.new.model)

    def show(self, *names: str) -> Excerpt:
        """What the change did to these results alone."""
        for name in names:
            (self.new if name in self.new else self.old).result(name)
        return Excerpt(self._changes(names), self.old.model, self.new.model)

    def json(self) -> str:
        def state(derivation: Derivation, name: str) -> dict[str, object] | None:
            if name not in derivation:
                return None
            _, expression = arguments_and_body(derivation[name])
            return {"text": text(expression), "latex": tex(expression), "value": value_of(derivation, name)}

        report: dict[str, object] = {
            behaviour: {
                name: {side: state(derivation, name) for side, derivation in self._sides()}
                for name in getattr(self, behaviour)
            }
            for behaviour in ("changed", "added", "removed", "revalued")
        }
        return json.dumps(report | {"unchanged": self.unchanged}, indent=2, ensure_ascii=False) + "\n"
