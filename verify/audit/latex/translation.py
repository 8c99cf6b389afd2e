"""A row of tokens to the model language: brackets, implicit products, functions, integrals and sums."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from xml.etree.ElementTree import Element

from derive.errors import RuinlabError
from derive.language.parser import DEEPEST_NESTING, FUNCTIONS
from verify.audit.latex.elements import CLOSERS, FUNCTIONS_OF, Tokeniser
from verify.audit.latex.markup import parsed
from verify.audit.latex.names import Vocabulary
from verify.audit.latex.tokens import PRIMES, Token, ambiguous, flat, spelled

_RELATIONS = ("==", "<", ">", "<=", ">=")
_INDICATORS = ("1", "I", "chi")
Factor = tuple[str, list[Token]]


def from_latex(latex: str, symbols: Collection[str], functions: Collection[str]) -> str:
    return translated(latex, Vocabulary(symbols, functions))


def translated(latex: str, vocabulary: Vocabulary) -> str:
    """The variables of its integrals and sums are added to the vocabulary."""
    tree = parsed(latex)
    return _Translation(vocabulary, tree).row(list(tree), 0)


class _Translation:
    def __init__(self, vocabulary: Vocabulary, tree: Element) -> None:
        self.words, self._tokeniser = vocabulary, Tokeniser(vocabulary, self.row)
        self._unknown = self._differentiated_letter(tree)
        leaves = [spelled(text) for text in tree.itertext() if text.strip()]
        for i, (leaf, following) in enumerate(zip(leaves, leaves[1:], strict=False)):
            if following.isidentifier() and (leaf == "∑" or leaf == "d" and "∫" in leaves[:i]):
                is_measure = leaf == "d" and following.isupper() and leaves[i + 2 : i + 3] == ["("]
                vocabulary.bound.add(leaves[i + 3] if is_measure and leaves[i + 3 :] else following)

    def _differentiated_letter(self, tree: Element) -> str:
        """A letter with no other meaning that bears primes, or the coordinates as its index, is the unknown V."""
        found = set()
        for element in tree.iter():
            if element.tag in ("msub", "msup", "msubsup") and element[0].tag == "mi":
                letter, script = flat(element[0]), "".join(element[1].itertext())
                index = Token("name", letter, element[1] if element.tag != "msup" else None)
                is_derivative = set(script) <= PRIMES.keys() or element.tag != "msup" and self._slopes(index)
                if is_derivative and letter.isidentifier() and not self.words.matches(index):
                    found |= set() if self.words.matches(Token("name", letter)) else {letter}
        return found.pop() if len(found) == 1 else ""

    def _slopes(self, token: Token) -> list[str] | None:
        return self.words.coordinates_in(token.subscript)

    def row(self, elements: list[Element], depth: int) -> str:
        if depth > DEEPEST_NESTING:
            raise RuinlabError(f"the formula is nested too deeply; the limit is {DEEPEST_NESTING} levels.")
        tokens = [token for element in elements for token in self._tokeniser.tokens(element, depth + 1)]
        if len(tokens) > 2 and tokens[1].is_sign("in"):
            return self._interval(tokens, depth)
        return self._sequence(self._grouped(self.words.joined(tokens), depth), depth)

    def _interval(self, tokens: list[Token], depth: int) -> str:
        if len(tokens) == 3 and tokens[2].text == "R" and tokens[2].upper is None and tokens[2].subscript in ("", "+"):
            return f"{self._sequence(tokens[:1], depth)} {'>= 0' if tokens[2].subscript else '> -inf'}"
        variable, _, opener, *inside, closer = tokens if len(tokens) > 3 else [*tokens, tokens[0]]
        ends = self._grouped(inside, depth)
        commas = [i for i, token in enumerate(ends) if token.is_sign(",")]
        if len(commas) != 1 or not (opener.is_sign("(", "[") and closer.is_sign(")", "]")):
            raise RuinlabError(r"after \in, give an interval such as [0, b).")
        low, high = (self._sequence(part, depth) for part in (ends[: commas[0]], ends[commas[0] + 1 :]))
        below, above = ("<=" if bracket.is_sign("[", "]") else "<" for bracket in (opener, closer))
        return f"{low} {below} {self._sequence([variable], depth)}" + ("" if high == "inf" else f" {above} {high}")

    def _grouped(self, tokens: list[Token], depth: int) -> list[Token]:
        """Each pair of brackets, with what it holds, as one token."""
        stack: list[tuple[str, list[Token]]] = [("", [])]
        for token in tokens:
            if stack[-1][0] == "|" and token.is_sign(")", "]", "}"):
                # A bar that is never closed brings in a condition.
                condition = stack.pop()[1]
                stack[-1][1].extend([Token("sign", "given"), *condition])
            opener, inside = stack[-1]
            if token.is_sign(CLOSERS.get(opener, "")):
                stack.pop()
                kind, function = ("formula", FUNCTIONS_OF[opener]) if opener in FUNCTIONS_OF else ("group", "")
                text = f"{function}({self._sequence(inside, depth)})"
                stack[-1][1].append(replace(token, kind=kind, text=text, bracket=opener))
            elif token.is_sign(*CLOSERS):
                stack.append((token.text, []))
            elif token.kind == "sign" and (token.text in CLOSERS.values() or token.upper is not None):
                raise RuinlabError(f"'{token.text}' is out of place: check the brackets.")
            else:
                inside.append(token)
        if len(stack) > 1:
            raise RuinlabError(f"the bracket '{stack[-1][0]}' is not closed.")
        return stack[0][1]

    def _sequence(self, tokens: list[Token], depth: int) -> str:
        for signs in (("given",), (",", "and", "or", *_RELATIONS)):
            for i in (i for i, token in enumerate(tokens) if token.is_sign(*signs)):
                if (
                    tokens[i].text == ","
                    and not depth
                    and [t.kind for t in tokens[max(i - 1, 0) : i + 2 : 2]] == ["number"] * 2
                ):
                    raise ambiguous("a comma between digits", "write decimals with a point")
                left, right = (self._sequence(part, depth) for part in (tokens[:i], tokens[i + 1 :]))
                return f"given({left}, {right})" if signs == ("given",) else f"{left} {tokens[i].text} {right}"
        tokens = self._with_integrals(tokens, depth)
        present = {token.text for token in tokens if token.kind == "sign"}
        if not (extreme := present & {"min", "max"}):
            return self._terms(tokens, depth)
        if len(present - {"*", "/"}) > 1:
            raise ambiguous(r"\wedge or \vee beside a sum or each other", "add parentheses")
        cuts = [-1, *(i for i, token in enumerate(tokens) if token.is_sign(*extreme)), len(tokens)]
        parts = (self._sequence(tokens[a + 1 : b], depth) for a, b in zip(cuts, cuts[1:], strict=False))
        return f"{extreme.pop()}({', '.join(parts)})"

    def _with_integrals(self, tokens: list[Token], depth: int) -> list[Token]:
        """From the innermost out, each with all that lies before its differential."""
        for i in reversed([i for i, token in enumerate(tokens) if token.kind == "large" and token.text == "integral"]):
            sign, after = tokens[i], tokens[i + 1 :]
            found = next(filter(None, (self._differential(after, j) for j in range(len(after)))), None)
            if found is None or sign.lower is None or sign.upper is None:
                raise RuinlabError("cannot read an integral without both limits and a differential such as dy.")
            start, end, variable, weight = found
            low, high = (self._limit(limit, depth) for limit in (sign.lower, sign.upper))
            integrand = self._sequence(after[:start], depth + 1) or "1"
            whole = Token("formula", f"integral(({integrand}){weight}, {variable}, {low}, {high})")
            tokens = [*tokens[:i], whole, *after[end:]]
        return tokens

    def _differential(self, tokens: list[Token], i: int) -> tuple[int, int, str, str] | None:
        """dy, or dF(y) for the claims' law: where it starts and ends, its variable, and the density if there is one."""
        d, name, group = (*tokens[i : i + 3], Token("", ""), Token("", ""))[:3]
        if (d.kind, d.text, name.kind) != ("name", "d", "name"):
            return None
        if name.text.isupper() and group.kind == "group" and (variable := group.text[1:-1]) in self.words.bound:
            return i, i + 3, variable, f"*density({variable})"
        return (i, i + 2, name.text, "") if name.text in self.words.bound and name.upper is None else None

    def _limit(self, element: Element, depth: int) -> str:
        """0+ and 0- are 0."""
        return "0" if re.fullmatch("0[-−+]", flat(element)) else self.row([element], depth + 1)

    def _terms(self, tokens: list[Token], depth: int) -> str:
        written, divisor, previous = "", False, None
        while tokens:
            if (first := tokens[0]).kind == "sign":
                if first.text not in "+-*/":
                    raise RuinlabError(f"cannot read '{first.text}' there.")
                written, tokens, divisor = written + first.text, tokens[1:], first.text == "/"
            else:
                if previous is not None and previous.kind != "sign":
                    if divisor:
                        raise ambiguous("a product after a slash, as in a/bc,", r"use \frac or parentheses")
                    is_plain = first.kind == "number" and first.lower is None
                    if is_plain and (previous.kind == "number" or previous.upper is not None):
                        raise ambiguous("a number just after a number or a power", r"use braces or \cdot")
                    written += "*"
                factor, tokens = self._factor(tokens, depth)
                if tokens and tokens[0].is_sign("!"):
                    factor, tokens = f"factorial({factor})", tokens[1:]
                written += factor
            previous = first
        return written

    def _factor(self, tokens: list[Token], depth: int) -> Factor:
        token, *rest = tokens
        if token.text in _INDICATORS and (indicator := self._indicator(token, rest, depth)):
            return indicator
        if token.kind in ("large", "derivative") or token.text in ("min", "max") and token.lower is not None:
            return self._operator(token, rest, depth)
        if token.kind != "name":
            if token.lower is not None and token.subscript != "+":
                raise RuinlabError(f"cannot read the index on '{token.text}'.")
            base = token.text if token.lower is None else f"max({token.text}, 0)"
            return self._raised(base, token.upper, depth), rest
        if token.text == "e" and token.lower is None and "e" not in self.words.symbols:
            return f"exp({'1' if token.upper is None else self.row([token.upper], depth + 1)})", rest
        if token.text == "e" and token.lower is None and token.upper is not None:
            raise ambiguous("a power of e, which is also one of the names,", r"write \exp(...) or (e)^{...}")
        return self._named(token, rest, depth)

    def _indicator(self, token: Token, rest: list[Token], depth: int) -> Factor | None:
        if token.lower is not None and re.search("[<>≤≥⩽⩾∈]", flat(token.lower)):
            return f"(1 if {self.row([token.lower], depth + 1)} else 0)", rest
        if rest and rest[0].kind == "group" and re.search("[<>]", rest[0].text) and " if " not in rest[0].text:
            return f"(1 if {rest[0].text} else 0)", rest[1:]
        return None

    def _operator(self, token: Token, rest: list[Token], depth: int) -> Factor:
        """A derivative acts on the next factor. A sum, a sup or an inf acts up to the next plus or minus."""
        if not rest or rest[0].kind == "sign":
            raise RuinlabError(f"{token.text} needs something to act on.")
        if token.kind == "derivative" or token.text == "partial":
            variables = token.text if token.kind == "derivative" else ", ".join(self._slopes(token) or ())
            operand, rest = self._factor(rest, depth + 1)
            return f"partial({operand}, {variables})", rest
        end = next((i for i, later in enumerate(rest) if later.is_sign("+", "-")), len(rest))
        operand = self._sequence(rest[:end], depth + 1)
        if token.text != "total":
            arguments = ", ".join([operand, *self._below(token.lower, depth)])
            return f"{'sup' if token.text in ('sup', 'max') else 'infimum'}({arguments})", rest[end:]
        start = "" if token.lower is None else self.row([token.lower], depth + 1).strip()
        if token.upper is None or not (
            match := re.fullmatch(r"\(?(\w+) == (.+?)\)?" if start[:1] != "(" else r"\((\w+) == (.+)\)", start)
        ):
            raise RuinlabError(r"cannot read a sum without both limits, as in \sum_{n=1}^\infty.")
        return f"total({operand}, {match[1]}, {match[2]}, {self._limit(token.upper, depth)})", rest[end:]

    def _below(self, script: Element | None, depth: int) -> list[str]:
        """The controls under a sup, each with its range where that is an interval or the real line."""
        elements = [] if script is None else list(script) if script.tag == "mrow" else [script]
        parts, opened, found = [list[Element]()], 0, []
        for element in elements:
            opened += (element.text in ("(", "[")) - (element.text in (")", "]"))
            if element.text in (",", ";") and not opened:
                parts.append([])
            else:
                parts[-1].append(element)
        for part in filter(None, parts):
            # A set such as "all admissible strategies" says nothing that could be checked.
            for attempt in (part, part[:1]):
                with suppress(RuinlabError):
                    text = self.row(attempt, depth + 1)
                    if set(re.findall(r"\w+", text)) & set(self.words.controls):
                        found.append(text)
                    break
        return found

    def _named(self, token: Token, rest: list[Token], depth: int) -> Factor:
        words, group = self.words, rest[0] if rest and rest[0].kind == "group" else None
        if token.text == self._unknown and not words.matches(token):
            token = replace(token, text="V")
        slopes = None if words.matches(token) else self._slopes(token)
        if slopes and words.is_function(token.text) and token.text not in ("E", "P"):
            token = replace(token, lower=None)
        else:
            slopes = []
        name = (starred := words.starred(token)) or words.name(token)
        power = None if starred or token.primes else token.upper
        inside = set() if group is None else {part.strip() for part in group.text[1:-1].split(",")}
        has_coordinates = group is not None and group.bracket == "(" and inside <= set(words.coordinates)
        if not words.is_function(name) or (name in words.symbols and group is None and not token.primes):
            if token.primes:
                raise RuinlabError(f"cannot read a prime on {name}.")
            if group is not None and has_coordinates and name in words.processes:
                return self._raised(self._raised(name, power, depth), group.upper, depth), rest[1:]
            if has_coordinates and words.is_wary:
                raise ambiguous(f"{name}(...), for a constant {name},", "it may be a function of the paper's own")
            return self._raised(name, power, depth), rest
        if name in FUNCTIONS or name in ("E", "P", "Var"):
            return self._function(name, power, rest, depth)
        # Without its arguments, a function stands at the coordinates themselves.
        is_called = group is not None and (group.bracket == "(" or not (slopes or name == "V"))
        call, outer = (name + group.text, group.upper) if group is not None and is_called else (name, None)
        if name == "V" and token.primes:
            call = {1: "dV", 2: "d2V"}.get(token.primes, "d3V") + call[1:]
        elif token.primes:
            call = f"primed({call}, {token.primes})"
        call = f"partial({call}, {', '.join(slopes)})" if slopes else call
        if power is not None and not flat(power).isdigit():
            raise ambiguous(f"a superscript on {name}", "put it after the argument")
        return self._raised(self._raised(call, outer, depth), power, depth), rest[is_called:]

    def _function(self, name: str, power: Element | None, rest: list[Token], depth: int) -> Factor:
        if not rest or rest[0].kind == "sign":
            raise RuinlabError(f"{name} needs an argument.")
        if power is not None and (name not in FUNCTIONS or not flat(power).isdigit()):
            raise ambiguous(f"a superscript on {name}", "put it after the argument")
        if (group := rest[0]).kind != "group":
            argument, rest = self._factor(rest, depth + 1)
            if rest and not rest[0].is_sign("+", "-"):
                raise ambiguous(f"the argument of {name}", "put it in parentheses")
            return self._raised(f"{name}({argument})", power, depth), rest
        if name == "E" and (group.upper is not None or group.lower is not None):
            # Round brackets about a sum are the sum's own, and the positive part of a mean is of no use.
            is_sum = bool(re.search(r"[\w)][-+]", group.text))
            if "+" in (group.marks, group.subscript) or is_sum and group.bracket == "(":
                return f"E({self._factor([group], depth + 1)[0]})", rest[1:]
            if is_sum:
                raise ambiguous("a power after E[...]", r"write E[(...)^2] or (E[...])^2")
        if group.lower is not None or name not in ("E", "P", "min", "max", "exp") and group.upper is not None:
            raise ambiguous(f"a power after {name}(...)", "add parentheses")
        return self._raised(self._raised(name + group.text, group.upper, depth), power, depth), rest[1:]

    def _raised(self, base: str, superscript: Element | None, depth: int) -> str:
        if superscript is None:
            return base
        if flat(superscript) == "+":
            return f"max({base}, 0)"
        return f"(({base})**({self.row([superscript], depth + 1)}))"
