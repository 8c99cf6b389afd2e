"""The symbols that a manuscript defines for itself."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

import sympy as sp

from derive.errors import RuinlabError
from verify.audit.case import Case
from verify.audit.latex import Vocabulary
from verify.audit.latex.elements import Tokeniser
from verify.audit.latex.markup import parsed
from verify.audit.latex.tokens import STARS
from verify.audit.reading import Reader

# A definition may rest on later ones, to this depth.
ROUNDS = 4


@dataclass(frozen=True)
class Head:
    """A left side that is one symbol, or one function of plain variables."""

    name: str
    variables: tuple[str, ...]
    is_starred: bool
    control: str | None

    @property
    def signature(self) -> str:
        return self.name + f"({', '.join(self.variables)})" * bool(self.variables)


def head_of(latex: str, vocabulary: Vocabulary) -> Head | None:
    def refuse(*_: object) -> str:
        raise RuinlabError("not a plain name")

    with suppress(RuinlabError, ValueError):
        tokeniser = Tokeniser(vocabulary, refuse)
        first, *rest = (token for element in parsed(latex)[0] for token in tokeniser.tokens(element, 0))
        is_call = len(rest) > 2 and rest[0].is_sign("(") and rest[-1].is_sign(")") and rest[-1].upper is None
        is_plain = all(
            t.is_sign(",") if i % 2 else t.kind == "name" and t.upper is None for i, t in enumerate(rest[1:-1])
        )
        is_starred = first.marks in STARS
        if (
            first.kind != "name"
            or (rest and not (is_call and is_plain))
            or (first.upper is not None and not is_starred)
        ):
            return None
        known = vocabulary.matches(first)
        if not known and vocabulary.coordinates_in(first.subscript) and vocabulary.is_function(first.text):
            return None
        name = known[0] if known else "_".join(filter(None, [first.text, first.subscript, first.accent]))
        control = name if name in vocabulary.controls else None
        variables = tuple(token.text + token.subscript for token in rest[1:-1:2])
        return Head(name + "_star" * is_starred, variables, is_starred, control) if name.isidentifier() else None
    return None


class Definitions:
    """`sides` holds each display, cut at its equals signs."""

    def __init__(self, case: Case, sides: Sequence[Sequence[str]], reserved: Collection[str]) -> None:
        self._case, plain = case, Reader(case, {}, [], [], is_wary=True)
        heads = {i: head_of(parts[0], plain.vocabulary()) for i, parts in enumerate(sides) if len(parts) > 1}
        taken = {*plain.names, *plain.functions, *reserved, "d", "e"}
        waiting = {i: head for i, head in heads.items() if head and head.control is None and head.name not in taken}
        self._adopted: dict[int, tuple[Head, str]] = {}
        for _ in range(ROUNDS):
            for i, head in list(waiting.items()):
                if text := next((side for side in reversed(sides[i][1:]) if self._is_readable(i, head, side)), None):
                    self._adopted[i] = waiting.pop(i), "{}" + text
        # A symbol with several definitions, read or not, may mean any of them.
        names = [head.name for head in (*waiting.values(), *(head for head, _ in self._adopted.values()))]
        self._doubtful = {name for name in names if names.count(name) > 1}
        self._sides = sides

    def _is_readable(self, index: int, head: Head, text: str) -> bool:
        others = {key: meaning for key, meaning in self.nearest(index).items() if key.partition("(")[0] != head.name}
        with suppress(RuinlabError):
            meaning = Reader(self._case, others, [], [], is_wary=True).expression("{}" + text, head.variables)
            return isinstance(meaning, sp.Expr)
        return False

    def nearest(self, index: int) -> dict[str, str]:
        """For each symbol the last definition before the display, or else the first after it."""
        return {self._adopted[i][0].signature: self._adopted[i][1] for i in self._places(index).values()}

    def _places(self, index: int) -> dict[str, int]:
        order = sorted(self._adopted, key=lambda i: (i <= index, -abs(i - index)))
        return {self._adopted[i][0].name: i for i in order}

    def sources(self, index: int) -> dict[str, int]:
        """The display that defines each of the symbols that this one needs."""
        names = (signature.partition("(")[0] for signature in self.at(index)[0])
        return {name: self._places(index)[name] for name in names}

    def defined_by(self, index: int) -> str | None:
        return self._adopted[index][0].name if index in self._adopted else None

    def at(self, index: int) -> tuple[dict[str, str], bool]:
        """The definitions that a display needs, and whether each is the only one of its symbol."""
        reader = Reader(self._case, nearest := self.nearest(index), [], [], is_wary=True)
        for side in self._sides[index][index in self._adopted :]:
            with suppress(RuinlabError):
                reader.latex(side)
        needed = {key: text for key, text in nearest.items() if key.partition("(")[0] in reader.used}
        return needed, self._doubtful.isdisjoint(reader.used)
