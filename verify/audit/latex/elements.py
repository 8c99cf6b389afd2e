"""From latex2mathml's tree to a row of tokens. Fractions, roots and cases are finished here."""

import re
from collections.abc import Callable
from dataclasses import replace
from xml.etree.ElementTree import Element

from derive.errors import RuinlabError, shortened
from verify.audit.latex.names import Vocabulary
from verify.audit.latex.tokens import ACCENTS, Token, flat, spelled

CLOSERS = {"(": ")", "[": "]", "{": "}", "|": "|", "⌊": "⌋", "⌈": "⌉"}
# The brackets that stand for a function.
FUNCTIONS_OF = {"|": "abs", "⌊": "floor", "⌈": "ceiling"}
SIGNS = {
    **{sign: sign for sign in ("+", "-", "/", "<", ">", ",", "!", "and", "or", *CLOSERS, *CLOSERS.values())},
    **dict.fromkeys("*·⋅×∗", "*"),
    **dict.fromkeys("≤⩽", "<="),
    **dict.fromkeys("≥⩾", ">="),
    "−": "-",
    "÷": "/",
    "=": "==",
    "∧": "min",
    "∨": "max",
    "∣": "given",
    "∈": "in",
}
LARGE = {"∫": "integral", "∑": "total", "∂": "partial", "sup": "sup", "inf": "inf"}
_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")
_FILLER = re.compile(r"(if|for|when|otherwise|else|elsewhere|[\s,;.])*")
_SCRIPTS = {"msub": (1, None), "munder": (1, None), "msup": (None, 1), "msubsup": (1, 2), "munderover": (1, 2)}

Row = Callable[[list[Element], int], str]


class Tokeniser:
    def __init__(self, vocabulary: Vocabulary, row: Row) -> None:
        self._vocabulary, self._row = vocabulary, row

    def tokens(self, element: Element, depth: int) -> list[Token]:
        tag, children, text = element.tag, list(element), (element.text or "").strip()
        if tag == "mspace" or tag in ("mi", "mo", "mtext") and not text:
            return []
        if tag in ("mi", "mo", "mn", "mtext"):
            return [self._leaf(tag, text)]
        if tag in ("mrow", "mstyle"):
            return self._braces(element, depth)
        if tag == "mfrac" and len(children) == 2 and not element.get("linethickness"):
            if derivative := self._derivative(children[0], children[1], depth):
                return derivative
            return [Token("formula", "(({})/({}))".format(*(self._row([child], depth) for child in children)))]
        if tag == "mfrac" and len(children) == 2 and element.get("linethickness") == "0":
            return [Token("formula", "binomial({}, {})".format(*(self._row([child], depth) for child in children)))]
        if tag == "msqrt":
            return [Token("formula", f"sqrt({self._row(children, depth)})")]
        if tag == "mroot" and len(children) == 2:
            return [Token("formula", "(({})**(1/({})))".format(*(self._row([child], depth) for child in children)))]
        if (tag in _SCRIPTS or tag == "mover") and len(found := self.tokens(children[0], depth + 1)) == 1:
            if tag != "mover":
                lower, upper = (None if i is None else children[i] for i in _SCRIPTS[tag])
                if found[0].upper is None and (lower is None or found[0].lower is None):
                    return [replace(found[0], lower=found[0].lower if lower is None else lower, upper=upper)]
            elif found[0].kind == "name" and children[1].text in ACCENTS:
                return [replace(found[0], accent=ACCENTS[children[1].text])]
        raise RuinlabError(f"cannot read the LaTeX around '{shortened(flat(element))}'.")

    @staticmethod
    def _leaf(tag: str, text: str) -> Token:
        if text in SIGNS:
            return Token("sign", SIGNS[text])
        if text in LARGE:
            return Token("large", LARGE[text])
        if _NUMBER.fullmatch(text):
            return Token("number", text)
        if text == "∞":
            return Token("formula", "inf")
        if re.fullmatch(r"[^\W\d][\w.]*", spelled(text)):
            return Token("name", spelled(text))
        raise RuinlabError(f"cannot read '{shortened(text)}' in LaTeX; write the formula in the model language.")

    def _braces(self, element: Element, depth: int) -> list[Token]:
        children = list(element)
        if children and all(child.tag == "mi" for child in children) and self._vocabulary.is_function(flat(element)):
            return [Token("name", flat(element))]
        if len(children) < 2:
            return [token for child in children for token in self.tokens(child, depth + 1)]
        if len(children) == 2 and children[0].text == "{" and children[1].tag == "mtable":
            return [Token("formula", self._cases(children[1], depth))]
        return [Token("formula", f"({self._row(children, depth)})")]

    def _cases(self, table: Element, depth: int) -> str:
        written = "undefined"
        for row in reversed([row for row in table if flat(row)]):
            if not 1 <= len(row) <= 2:
                raise RuinlabError("each of the cases is a formula, then & and its condition.")
            formula, condition = (_without_filler(cell) for cell in (row[0], row[1] if len(row) > 1 else Element("")))
            value = self._row(formula, depth)
            written = f"(({value}) if {self._row(condition, depth)} else {written})" if condition else f"({value})"
        return written

    def _derivative(self, top: Element, bottom: Element, depth: int) -> list[Token]:
        """Leibniz's notation, as the operator and then what stands after the d on top."""
        marks = ("∂",) if "d" in self._vocabulary.symbols else ("∂", "d")
        above, below = (list(part) if part.tag == "mrow" else [part] for part in (top, bottom))
        if len(below) < 2 or not above or below[0].text not in marks or flat(above[0])[:1] not in marks:
            return []
        variables = []
        for token in (token for part in below if part.text not in marks for token in self.tokens(part, depth + 1)):
            if not (order := token.marks or "1").isdigit() or int(order[:2]) > 4:
                raise RuinlabError("a derivative's order is a number up to 4.")
            variables += [self._vocabulary.name(token)] * int(order)
        operand = [token for part in above[1:] for token in self.tokens(part, depth + 1)]
        return [Token("derivative", ", ".join(variables)), *operand]


def _without_filler(cell: Element) -> list[Element]:
    """Without the words and the punctuation at its ends."""
    parts = list(cell)
    for end in (0, -1):
        while parts and not len(parts[end]) and _FILLER.fullmatch(parts[end].text or ""):
            parts.pop(end)
    return parts
