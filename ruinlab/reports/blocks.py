"""What a report is made of. Each format writes these in its own way."""

from collections.abc import Set
from dataclasses import dataclass

import sympy as sp


@dataclass(frozen=True)
class Heading:
    text: str
    level: int
    # The names in the text that are symbols.
    symbols: Set[str] = frozenset()


@dataclass(frozen=True)
class Words:
    text: str
    symbols: Set[str] = frozenset()


@dataclass(frozen=True)
class Formula:
    expression: sp.Basic
    # Words that come before it on its line.
    label: str = ""
    # What its LaTeX label is made from. Without one it has no number.
    tag: str = ""


Block = Heading | Words | Formula
