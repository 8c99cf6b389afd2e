"""The prose's conditions, read in the model's symbols."""

from contextlib import suppress
from dataclasses import dataclass

import sympy as sp

from derive.errors import RuinlabError
from derive.language.unparse import unparse
from verify.audit.case import Case
from verify.audit.comparison import compare
from verify.audit.manuscript.candidates import if_readable
from verify.audit.manuscript.prose import Prose
from verify.audit.points import Point
from verify.audit.reading import Reader
from verify.audit.symbols import Derived, Unknown, with_exact_decimals


@dataclass(frozen=True)
class Scope:
    # Conditions in the model language: the parameters that are set to numbers, and the inequalities that are assumed.
    # The second is None if they cannot all be read.
    setting: str
    assumption: str | None
    # Whether it may be about a special case that these do not describe.
    is_special: bool

    @property
    def is_whole(self) -> bool:
        return not (self.setting or self.is_special) and self.assumption == ""


def scope_of(prose: Prose, case: Case, definitions: dict[str, str]) -> Scope:
    reader, numbers, is_special = Reader(case, definitions, [], [], is_wary=True), {}, False
    for name, meaning in prose.settings:
        left, right = (if_readable(reader, side) for side in (name, meaning))
        if left in case.facts.values and right is not None and with_exact_decimals(right).is_Rational:
            numbers[left] = f"{left} == {unparse(with_exact_decimals(right))}"
        elif left is not None and right is not None:
            is_special |= _restricts(case, left, right)
    is_aside = prose.is_aside and not (numbers or prose.assumptions)
    return Scope(" and ".join(numbers.values()), _assumed(prose, reader), is_special or is_aside)


def _restricts(case: Case, left: sp.Basic, right: sp.Basic) -> bool:
    """Whether it fixes a control, or ties the parameters. A definition holds anyway, and so ties nothing."""
    if left in case.facts.structure.controls:
        return bool(with_exact_decimals(right).is_number)
    relation = with_exact_decimals(sp.Basic.__new__(sp.Eq, left, right))
    with suppress(RuinlabError):
        resolved = case.resolved(relation)[0]
        if resolved.lhs.free_symbols and resolved.free_symbols <= case.facts.values.keys():
            return compare(Point(case), resolved, (False, False)).fails
    return False


def _assumed(prose: Prose, reader: Reader) -> str | None:
    """As one condition, if each is plainly one on the parameters and the states."""
    case, conditions = reader.case, [if_readable(reader, text) for text in prose.assumptions]
    plain = {*case.facts.values, *case.facts.structure.constants, *case.arguments}
    texts = []
    for condition in conditions:
        if not isinstance(condition, sp.Rel | sp.And) or condition.has(Unknown, Derived) or prose.may_be_negated:
            return None
        if not with_exact_decimals(condition).free_symbols <= plain:
            return None
        texts.append(unparse(with_exact_decimals(condition)))
    return " and ".join(texts)
