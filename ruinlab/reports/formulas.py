"""One formula as plain text or as LaTeX, written as a paper would write it."""

import re
import unicodedata
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary
from sympy.printing.precedence import PRECEDENCE

from derive.language.unparse import LanguagePrinter
from derive.steps import Where

_TEX_SPECIALS = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "–": "--",
    "—": "---",
    "’": "'",
}
_GREEK = greek_letters_set | {"varphi", "varepsilon", "vartheta", "varrho", "varsigma"}
_NAME = re.compile(r"(?P<base>.+?)(?P<subscript>\d+|\d*_.+?)?(?:\^(?P<superscript>\w+))?(?P<suffix>'*\(0\))?")


def _positive_first(terms: list[sp.Expr]) -> list[sp.Expr]:
    """x - s rather than -s + x."""
    first = next((term for term in terms if not term.could_extract_minus_sign()), terms[0])
    return [first, *(term for term in terms if term is not first)]


def _primed(derivative: sp.Derivative) -> tuple[AppliedUndef, str] | None:
    function = derivative.expr
    single = isinstance(function, AppliedUndef) and len(function.args) == 1 and function.args[0].is_Symbol
    return (function, "'" * derivative.derivative_count) if single else None


class TextPrinter(LanguagePrinter):
    def _as_ordered_terms(self, expression: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return _positive_first(super()._as_ordered_terms(expression, order))

    def _print_Relational(self, relation: sp.Rel) -> str:
        return super()._print_Relational(relation).replace(" == ", " = ")

    def _print_Pi(self, _: sp.Expr) -> str:
        return "π"

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return symbol.name

    def _print_Where(self, where: Where) -> str:
        return f"{self._print(where.args[0])}  for {self._print(where.args[1])}"

    def _print_Derivative(self, derivative: sp.Derivative) -> str:
        if primed := _primed(derivative):
            return f"{primed[0].name}{primed[1]}({self._print(primed[0].args[0])})"
        return super()._print_Derivative(derivative)

    def _print_Subs(self, at: sp.Subs) -> str:
        if isinstance(at.expr, sp.Derivative) and (primed := _primed(at.expr)):
            return f"{primed[0].name}{primed[1]}({self._print(at.point[0])})"
        return super()._print_Subs(at)

    def _print_Integral(self, integral: sp.Integral) -> str:
        ranges = ", ".join("{} from {} to {}".format(*map(self._print, limit)) for limit in integral.limits)
        return f"integral({self._print(integral.function)}, {ranges})"


def text(expression: sp.Basic) -> str:
    return TextPrinter().doprint(expression).replace("**", "^")


def tex_text(words: str) -> str:
    """Words that LaTeX must take as words, whatever they hold."""

    def escaped(character: str) -> str:
        if character in _TEX_SPECIALS or character.isascii() and character.isprintable():
            return _TEX_SPECIALS.get(character, character)
        if greek := _greek(character):
            return rf"\ensuremath{{{greek}}}"
        return character if character.isalpha() and 0xC0 <= ord(character) <= 0xFF else f"[U+{ord(character):04X}]"

    return "".join(map(escaped, " ".join(words.split())))


def _greek(word: str) -> str | None:
    if len(word) == 1 and (match := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(word, ""))):
        word = match[2].replace("LAMDA", "LAMBDA").lower()
        word = word.capitalize() if match[1] == "CAPITAL" else word
    if word in _GREEK or word.lower() in greek_letters_set and word.istitle():
        return tex_greek_dictionary.get(word, "\\" + word)
    return None


def tex_name(name: str) -> str:
    """sigma1 with its Greek letter and subscript. SymPy's own rules would read 'local' as a calligraphic 'lo'."""

    def word(part: str) -> str:
        if part.isascii() and (len(part) == 1 and part.isalpha() or part.isdigit()):
            return part
        return _greek(part) or (
            rf"\mathit{{{part}}}" if part.isascii() and part.isalnum() else rf"\text{{{tex_text(part)}}}"
        )

    parts = _NAME.fullmatch(name)
    assert parts is not None
    written = word(parts["base"])
    if parts["subscript"]:
        written += "_{" + ",".join(word(part) for part in parts["subscript"].split("_") if part) + "}"
    return written + (f"^{{{word(parts['superscript'])}}}" if parts["superscript"] else "") + (parts["suffix"] or "")


class TexPrinter(LatexPrinter):
    def __init__(self, declared: frozenset[str]) -> None:
        super().__init__({"ln_notation": True})
        self.declared = declared

    def _as_ordered_terms(self, expression: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return _positive_first(super()._as_ordered_terms(expression, order))

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        name = symbol.name
        if name not in self.declared and name[0] == "d" and (name[1:] in self.declared or name.startswith("dW")):
            return rf"\,\mathrm{{d}}{tex_name(name[1:])}"
        return tex_name(name)

    def _function_name(self, function: AppliedUndef) -> str:
        return tex_name(function.name).replace(r"\mathit{Fbar}", r"\bar{F}").replace(r"\mathit{A", r"\mathcal{A}{", 1)

    def _print_AppliedUndef(self, function: AppliedUndef, exp: str | None = None) -> str:
        written = rf"{self._function_name(function)}\!\left({', '.join(map(self._print, function.args))}\right)"
        return written if exp is None else f"{written}^{{{exp}}}"

    def _print_Function(self, function: sp.Function, exp: str | None = None) -> str:
        printer = self._print_AppliedUndef if isinstance(function, AppliedUndef) else super()._print_Function
        return printer(function, exp)

    def _print_Where(self, where: Where) -> str:
        return rf"{self._print(where.args[0])} \quad \text{{for }} {self._print(where.args[1])}"

    def _print_And(self, conjunction: sp.And) -> str:
        return r" \text{ and } ".join(
            self.parenthesize(part, PRECEDENCE["And"], strict=True) for part in conjunction.args
        )

    def _print_Derivative(self, derivative: sp.Derivative) -> str:
        if primed := _primed(derivative):
            return rf"{self._function_name(primed[0])}{primed[1]}({self._print(primed[0].args[0])})"
        return super()._print_Derivative(derivative)

    def _print_Subs(self, at: sp.Subs) -> str:
        if isinstance(at.expr, sp.Derivative) and (primed := _primed(at.expr)):
            return rf"{self._function_name(primed[0])}{primed[1]}({self._print(at.point[0])})"
        return super()._print_Subs(at)


def tex(expression: sp.Basic, declared: frozenset[str] = frozenset()) -> str:
    """`declared` holds the model's own names, which tells the differential dN from a parameter of that name."""
    return TexPrinter(declared).doprint(expression)
