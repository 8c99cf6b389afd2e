"""The pieces that a formula is read in, and how a letter is spelled as a name."""

import re
import unicodedata
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from derive.errors import RuinlabError

ACCENTS = {"~": "tilde", "˜": "tilde", "¯": "bar", "―": "bar", "^": "hat"}
STARS = ("*", "∗", "⋆")
PRIMES = {"′": 1, "″": 2, "‴": 3, "'": 1}


@dataclass(frozen=True)
class Token:
    """A name, a number, a sign, a large operator, a group in brackets or a finished formula, with its scripts."""

    kind: str
    text: str
    lower: Element | None = None
    upper: Element | None = None
    accent: str = ""
    # Of a group: the bracket that opened it.
    bracket: str = ""

    @property
    def subscript(self) -> str:
        return "" if self.lower is None else flat(self.lower).replace(",", "_")

    @property
    def marks(self) -> str:
        """The superscript's own characters."""
        return "" if self.upper is None else "".join(self.upper.itertext())

    @property
    def primes(self) -> int:
        return sum(PRIMES[mark] for mark in self.marks) if set(self.marks) <= PRIMES.keys() else 0

    def is_sign(self, *signs: str) -> bool:
        return self.kind == "sign" and self.text in signs


def spelled(text: str) -> str:
    """A Greek letter's name; a styled Latin letter as the plain one."""
    plain = unicodedata.normalize("NFKC", text)
    name = unicodedata.name(plain, "") if len(plain) == 1 else ""
    if match := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        word = match[2].replace("LAMDA", "LAMBDA")
        return word.lower() if match[1] == "SMALL" else word.capitalize()
    return plain.replace("\\_", "_").strip()


def flat(element: Element) -> str:
    return "".join(map(spelled, element.itertext()))


def ambiguous(what: str, mend: str) -> RuinlabError:
    return RuinlabError(f"{what} is ambiguous; {mend}.")
