"""LaTeX to the model language. latex2mathml parses it; this module resolves the names and the implicit products."""

import html
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element

from derive.errors import RuinlabError, shortened, unknown
from derive.language.parser import DEEPEST_NESTING, FUNCTIONS, LONGEST_TEXT

_CLOSERS = {"(": ")", "[": "]", "{": "}", "|": "|"}
_OPERATORS = {
    **{sign: sign for sign in "+-/<>,"},
    **dict.fromkeys("*·⋅×∗", "*"),
    "−": "-",
    "÷": "/",
    "=": "==",
    "≤": "<=",
    "⩽": "<=",
    "≥": ">=",
    "⩾": ">=",
    "∧": "min",
    "∨": "max",
}
_SEPARATORS = {",", "==", "<", ">", "<=", ">="}
_PRIMES = {"′": 1, "″": 2, "‴": 3, "'": 1}
_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")


def mathml(latex: str) -> Element:
    """The tree, with plain characters for its text."""
    root = convert_to_element(latex)
    for element in root.iter():
        element.text = element.text and html.unescape(element.text)
    return root


def from_latex(latex: str, symbols: Collection[str], functions: Collection[str]) -> str:
    if len(latex) > LONGEST_TEXT:
        raise RuinlabError(f"the formula has {len(latex):,} characters; the limit is {LONGEST_TEXT:,}.")
    bare = re.sub(r"\\[,;!: ]|\\q?quad\b|\\displaystyle\b|~", " ", latex.strip().strip("$")).strip().rstrip(".,;")
    if bare.replace(r"\{", "").count("{") != bare.replace(r"\}", "").count("}"):
        raise RuinlabError("the braces { } do not match.")
    if "%" in bare or re.search(r"\\(new|renew|provide|def|Declare)", bare):
        raise RuinlabError("a formula holds no % and defines no commands.")
    try:
        tree = mathml(bare)
    except Exception:  # The library's errors share no base class.
        raise RuinlabError(f"cannot read '{shortened(latex)}' as LaTeX.") from None
    return _Translation(symbols, [*functions, *FUNCTIONS]).row(list(tree), 0)


@dataclass(frozen=True)
class _Token:
    """A name, a number, a sign or a finished formula, with the scripts on it."""

    kind: str
    text: str
    subscript: str = ""
    superscript: Element | None = None


def _spelled(text: str) -> str:
    """A Greek letter's name; a styled Latin letter as the plain one."""
    plain = unicodedata.normalize("NFKC", text)
    name = unicodedata.name(plain, "") if len(plain) == 1 else ""
    if match := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        word = match[2].replace("LAMDA", "LAMBDA")
        return word.lower() if match[1] == "SMALL" else word.capitalize()
    return plain.replace("\\_", "_").strip()


def _flat(element: Element) -> str:
    return "".join(map(_spelled, element.itertext()))


def _ambiguous(what: str, mend: str) -> RuinlabError:
    return RuinlabError(f"{what} is ambiguous; {mend}.")


class _Translation:
    def __init__(self, symbols: Collection[str], functions: Collection[str]) -> None:
        self.symbols, self.functions = symbols, functions

    def row(self, elements: list[Element], depth: int) -> str:
        if depth > DEEPEST_NESTING:
            raise RuinlabError(f"the formula is nested too deeply; the limit is {DEEPEST_NESTING} levels.")
        tokens = self._joined([token for element in elements for token in self._tokens(element, depth + 1)])
        return self._sequence(self._grouped(tokens, depth), depth)

    def _tokens(self, element: Element, depth: int) -> list[_Token]:
        tag, children, text = element.tag, list(element), (element.text or "").strip()
        if tag == "mspace" or tag in ("mi", "mo", "mtext") and not text:
            return []
        if tag in ("mi", "mo", "mn", "mtext"):
            if text in _OPERATORS or text in (*_CLOSERS, *_CLOSERS.values()):
                return [_Token("sign", _OPERATORS.get(text, text))]
            if _NUMBER.fullmatch(text):
                return [_Token("number", text)]
            if text == "∞":
                return [_Token("formula", "inf")]
            if re.fullmatch(r"[^\W\d][\w.]*", _spelled(text)):
                return [_Token("name", _spelled(text))]
            raise RuinlabError(f"cannot read '{shortened(text)}' in LaTeX; write the formula in the model language.")
        if tag in ("mrow", "mstyle"):
            if children and all(child.tag == "mi" for child in children) and _flat(element) in self.functions:
                return [_Token("name", _flat(element))]
            if len(children) == 1:
                return self._tokens(children[0], depth + 1)
            fenced = children and children[0].get("fence") and children[0].text != "|"
            inside = self.row(children, depth)
            return [_Token("group" if fenced else "formula", inside if fenced else f"({inside})")]
        if tag == "mfrac" and len(children) == 2 and not element.get("linethickness"):
            return [_Token("formula", "(({})/({}))".format(*(self.row([child], depth) for child in children)))]
        if tag == "msqrt":
            return [_Token("formula", f"sqrt({self.row(children, depth)})")]
        if tag == "mroot" and len(children) == 2:
            return [_Token("formula", "(({})**(1/({})))".format(*(self.row([child], depth) for child in children)))]
        if tag in ("msub", "msup", "msubsup") and len(base := self._tokens(children[0], depth + 1)) == 1:
            subscript = base[0].subscript if tag == "msup" else _flat(children[1]).replace(",", "_")
            if base[0].superscript is None and (not subscript or base[0].kind == "name"):
                return [_Token(base[0].kind, base[0].text, subscript, None if tag == "msub" else children[-1])]
        raise RuinlabError(f"cannot read the LaTeX around '{shortened(_flat(element))}'.")

    def _joined(self, tokens: list[_Token]) -> list[_Token]:
        """Runs of letters that spell a name, as one token."""
        joined: list[_Token] = []
        while tokens:
            run = 0
            while run < min(len(tokens), 40) and tokens[run].kind == "name" and len(tokens[run].text) == 1:
                run += 1
                if tokens[run - 1].subscript or tokens[run - 1].superscript is not None:
                    break
            for length in range(run, 1, -1):
                last, word = tokens[length - 1], "".join(token.text for token in tokens[:length])
                if self._matches(word, last.subscript):
                    if all(self._matches(token.text, token.subscript) for token in tokens[:length]):
                        raise _ambiguous(
                            f"'{word}', a name and also a product,", rf"write \text{{{word}}} or use \cdot"
                        )
                    tokens = [_Token("name", word, last.subscript, last.superscript), *tokens[length:]]
                    break
            joined.append(tokens[0])
            tokens = tokens[1:]
        return joined

    def _matches(self, base: str, subscript: str) -> list[str]:
        letters = (
            {base, *(chr(code) for code in range(0x391, 0x3CA) if _spelled(chr(code)) == base)} if base[1:] else {base}
        )
        forms = {name + joint + subscript for name in letters for joint in ("", ("_" if subscript else ""))}
        return sorted(form for form in forms if form in self.symbols or form in self.functions)

    def _name(self, token: _Token) -> str:
        if len(found := self._matches(token.text, token.subscript)) > 1:
            raise _ambiguous(f"{token.text} beside the names {' and '.join(found)}", rf"write \text{{{found[0]}}}")
        if not found and token.subscript and token.text == "V" and set(token.subscript) <= {"x", "t"}:
            raise RuinlabError("write the unknown function's derivatives as V'(x) and V''(x).")
        if not found:
            raise unknown("name", token.text + token.subscript, [*self.symbols, *self.functions])
        return found[0]

    def _grouped(self, tokens: list[_Token], depth: int) -> list[_Token]:
        """Each pair of brackets, with what it holds, as one token."""
        stack: list[tuple[str, list[_Token]]] = [("", [])]
        for token in tokens:
            opener, inside = stack[-1]
            if token.kind == "sign" and token.text == _CLOSERS.get(opener):
                stack.pop()
                kind, function = ("formula", "abs") if opener == "|" else ("group", "")
                stack[-1][1].append(_Token(kind, f"{function}({self._sequence(inside, depth)})", "", token.superscript))
            elif token.kind == "sign" and token.text in _CLOSERS:
                stack.append((token.text, []))
            elif token.kind == "sign" and (token.text in _CLOSERS.values() or token.superscript is not None):
                raise RuinlabError(f"'{token.text}' is out of place: check the brackets.")
            else:
                inside.append(token)
        if len(stack) > 1:
            raise RuinlabError(f"the bracket '{stack[-1][0]}' is not closed.")
        return stack[0][1]

    def _sequence(self, tokens: list[_Token], depth: int) -> str:
        for i, token in enumerate(tokens):
            if token.kind == "sign" and token.text in _SEPARATORS:
                if (
                    token.text == ","
                    and [t.kind for t in tokens[max(i - 1, 0) : i + 2 : 2]] == ["number"] * 2
                    and not depth
                ):
                    raise _ambiguous("a comma between digits", "write decimals with a point")
                return f"{self._sequence(tokens[:i], depth)} {token.text} {self._sequence(tokens[i + 1 :], depth)}"
        signs = {token.text for token in tokens if token.kind == "sign"}
        if extreme := signs & {"min", "max"}:
            if len(signs - {"*", "/"}) > 1:
                raise _ambiguous(r"\wedge or \vee beside a sum or each other", "add parentheses")
            cuts = [
                -1,
                *(i for i, token in enumerate(tokens) if token.kind == "sign" and token.text in extreme),
                len(tokens),
            ]
            parts = (self._sequence(tokens[a + 1 : b], depth) for a, b in zip(cuts, cuts[1:], strict=False))
            return f"{extreme.pop()}({', '.join(parts)})"
        written, divisor, previous = "", False, None
        while tokens:
            if (first := tokens[0]).kind == "sign":
                written, tokens, divisor = written + first.text, tokens[1:], first.text == "/"
            else:
                if previous is not None and previous.kind != "sign":
                    if divisor:
                        raise _ambiguous("a product after a slash, as in a/bc,", r"use \frac or parentheses")
                    if first.kind == "number" and (previous.kind == "number" or previous.superscript is not None):
                        raise _ambiguous("a number just after a number or a power", r"use braces or \cdot")
                    written += "*"
                factor, tokens = self._factor(tokens, depth)
                written += factor
            previous = first
        return written

    def _factor(self, tokens: list[_Token], depth: int) -> tuple[str, list[_Token]]:
        token, *rest = tokens
        if token.kind != "name":
            return self._raised(token.text, token.superscript, depth), rest
        if token.text == "e" and not token.subscript and "e" not in self.symbols:
            return f"exp({'1' if token.superscript is None else self.row([token.superscript], depth + 1)})", rest
        if token.text == "e" and not token.subscript and token.superscript is not None:
            raise _ambiguous("a power of e, which is also one of the names,", r"write \exp(...) or (e)^{...}")
        name, power = self._name(token), token.superscript
        if name == "V" and power is not None and set(marks := "".join(power.itertext())) <= _PRIMES.keys():
            name = {1: "dV", 2: "d2V"}.get(sum(map(_PRIMES.__getitem__, marks)), "d3V")
            power = None
        if name not in self.functions or (name in self.symbols and not (rest and rest[0].kind == "group")):
            return self._raised(name, power, depth), rest
        if not rest or rest[0].kind == "sign":
            raise RuinlabError(f"{name} needs an argument.")
        if power is not None and (name not in FUNCTIONS or not _flat(power).isdigit()):
            raise _ambiguous(f"a superscript on {name}", "put it after the argument")
        if rest[0].kind == "group":
            if name in FUNCTIONS and name not in ("min", "max", "exp") and rest[0].superscript is not None:
                raise _ambiguous(f"a power after {name}(...)", "add parentheses")
            return self._raised(self._raised(name + rest[0].text, rest[0].superscript, depth), power, depth), rest[1:]
        argument, rest = self._factor(rest, depth + 1)
        if rest and (rest[0].kind != "sign" or rest[0].text in "*/"):
            raise _ambiguous(f"the argument of {name}", "put it in parentheses")
        return self._raised(f"{name}({argument})", power, depth), rest

    def _raised(self, base: str, superscript: Element | None, depth: int) -> str:
        if superscript is None:
            return base
        if _flat(superscript) == "+":
            return f"max({base}, 0)"
        if _flat(superscript) in ("*", "∗", "⋆"):
            raise RuinlabError(f"{base} with a star is not one of the names; give it a name under [definitions].")
        return f"(({base})**({self.row([superscript], depth + 1)}))"
