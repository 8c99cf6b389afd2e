"""Breaks a LaTeX formula into lines that fit the page, with nothing but amsmath.

TeX breaks neither a display nor anything within a fraction, a root or stretched brackets. So those that are too wide
are first rewritten with brackets of a fixed size. Widths are estimates, in points of a 10-point font, and err upward.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

LINE, INDENT, BRACE = 400.0, 12.0, 25.0
_TOKEN = re.compile(
    r"\\(?:begin|end)\{\w+\*?\}|\\(?:left|right)(?![a-z])\s*(?:\\[A-Za-z]+|\\.|.)|\\[A-Za-z]+\*?|\\.|.", re.S
)
_RELATIONS = {"=", "<", ">", r"\leq", r"\geq", r"\neq", r"\mapsto", r"\quad", r"\wedge", r"\vee"}
_WIDTHS = {"+": 12.5, "-": 12.5, ",": 5, " ": 0, "'": 3, r"\,": 2, r"\!": 0, r"\int": 14, r"\sum": 18, r"\prod": 16}
_SILENT = (
    r"\math",
    r"\text",
    r"\operatorname",
    r"\bar",
    r"\hat",
    r"\tilde",
    r"\limits",
    r"\displaystyle",
    r"\substack",
)
_WORDS = {r"\exp", r"\min", r"\max", r"\sup", r"\inf", r"\sin", r"\cos", r"\tan", r"\log", r"\ln", r"\sinh", r"\cosh"}


@dataclass(frozen=True)
class Part:
    """One token, or a pair that encloses others: braces, stretched brackets or an environment."""

    opening: str
    inner: tuple["Part", ...] = ()
    closing: str = ""
    # The groups that a fraction, a root, or a raised or lowered index takes.
    arguments: tuple["Part", ...] = ()

    def __str__(self) -> str:
        return self.opening + _joined(self.inner) + self.closing + _joined(self.arguments)

    @property
    def width(self) -> float:
        sizes = [argument.width for argument in self.arguments]
        if self.opening in ("^", "_"):
            return 0.8 * sum(sizes)
        if self.arguments:
            return max(sizes) + (3 if self.opening == r"\frac" else 11)
        if self.opening.startswith(r"\begin"):
            rows = [[_width(cell) for cell in _split(row, "&")] for row in _split(self.inner, r"\\")]
            columns = [max(row[i] for row in rows if i < len(row)) for i in range(max(map(len, rows)))]
            return sum(columns) + 10 * len(columns) + 5
        if self.closing:
            return _width(self.inner) + (0 if self.opening == "{" else 16)
        if self.opening.startswith(_SILENT):
            return 0
        if self.opening in _RELATIONS or self.opening in _WORDS:
            return 14 if self.opening in _RELATIONS else 19
        return _WIDTHS.get(self.opening, 8.5 if self.opening.isupper() or self.opening.startswith(r"\Big") else 6)


Parts = tuple[Part, ...]


def _joined(parts: Parts) -> str:
    return "".join(map(str, parts))


def _width(parts: Parts) -> float:
    return sum(part.width for part in parts)


def _split(parts: Parts, separator: str) -> list[Parts]:
    pieces: list[list[Part]] = [[]]
    for part in parts:
        if part.opening == separator:
            pieces.append([])
        else:
            pieces[-1].append(part)
    return [tuple(piece) for piece in pieces]


def _parsed(tokens: Iterator[str]) -> tuple[Parts, str]:
    """The parts up to the token that closes them, and that token."""
    parts: list[Part] = []
    for token in tokens:
        if token == "}" or token.startswith((r"\right", r"\end{")):
            return tuple(parts), token
        parts.append(_part(token, tokens))
    return tuple(parts), ""


def _part(token: str, tokens: Iterator[str]) -> Part:
    if token == "{" or token.startswith((r"\left", r"\begin{")):
        return Part(token, *_parsed(tokens))
    count = {r"\frac": 2, r"\sqrt": 1, "^": 1, "_": 1}.get(token, 0)
    return Part(token, arguments=tuple(_part(next(tokens), tokens) for _ in range(count)))


def _read(text: str) -> Parts:
    return _parsed(iter(_TOKEN.findall(text)))[0]


def _opened(parts: Parts, room: float, depth: int = 0) -> Iterator[tuple[Part, int]]:
    """The parts, with those that take too much of a line opened up; each with its depth in brackets."""

    def bracketed(inner: Parts, power: str = "", left: str = "(", right: str = ")") -> Iterator[tuple[Part, int]]:
        yield Part(rf"\Bigl{left} "), depth + 1
        yield from _opened(inner, room, depth + 1)
        yield Part(rf"\Bigr{right}{power}"), depth + 1

    for part in parts:
        if part.width <= 0.8 * room:
            yield part, depth
        elif part.opening == r"\frac" and (bottom := part.arguments[1]).width < room / 2:
            yield _read(rf"\frac{{1}}{bottom}")[0], depth
            yield from bracketed(part.arguments[0].inner)
        elif part.opening == r"\frac":
            yield from bracketed(part.arguments[0].inner)
            yield from bracketed(part.arguments[1].inner, "^{-1}")
        elif part.opening == r"\sqrt" and part.arguments[0].closing:
            yield from bracketed(part.arguments[0].inner, "^{1/2}")
        elif part.opening.startswith(r"\left"):
            yield from bracketed(part.inner, "", part.opening[5:], part.closing[6:])
        elif part.opening == "{" and part.inner[0].opening.startswith(r"\left"):
            yield from _opened(part.inner, room, depth)
        elif part.opening == r"\begin{cases}" and part.width > room:
            yield _read(_cases(part, room - BRACE))[0], depth
        else:
            yield part, depth


def _cases(cases: Part, room: float) -> str:
    """Each condition goes on a line below its formula."""
    rows = []
    for row in _split(cases.inner, r"\\"):
        formula, *condition = _split(row, "&")
        rows += _lines(formula, room) + [rf"\qquad {line}" for cell in condition for line in _lines(cell, room - 20)]
    return r"\begin{cases} " + " \\\\\n".join(rf"\displaystyle {row}" for row in rows) + r" \end{cases}"


def _cost(part: Part, before: Part) -> float | None:
    """How ill a line begins with this part; None if it may not."""
    if before.opening.startswith((r"\Bigl", *_SILENT)) or part.opening.startswith((r"\Bigr", r"\limits", "{")):
        return None
    if part.opening in _RELATIONS or part.opening in ("+", "-") or before.opening == ",":
        return 0 if before.opening not in _RELATIONS else None
    is_factor = part.opening.startswith((r"\Bigl", r"\frac", r"\begin")) or before.opening == " "
    return 2 if is_factor and part.opening not in ("^", "_", " ", ",", "'") else None


def _lines(parts: Parts, room: float) -> list[str]:
    if _width(parts) <= room:
        return [_joined(parts).strip()]
    rest, lines = list(_opened(parts, room)), list[str]()
    while rest:
        used, options = INDENT * bool(lines), []
        for i, (part, depth) in enumerate(rest):
            if i and (cost := _cost(part, rest[i - 1][0])) is not None:
                # A fuller line is better, and so is a break outside the brackets.
                options.append((cost + depth - 6 * used / room, i))
            if (used := used + part.width) > room and options:
                break
        end = min(options)[1] if used > room and options else len(rest)
        line, rest = tuple(part for part, _ in rest[:end]), rest[end:]
        text = _joined(line).strip()
        if _width(line) > 1.1 * room:
            text = rf"\resizebox{{{room - INDENT:.0f}pt}}{{!}}{{$\displaystyle {text}$}}"
        lines.append((r"\quad {} " if lines else "") + text)
    return lines


def broken(formula: str) -> str:
    """The formula itself if it fits on a line, and otherwise an aligned environment."""
    # Fractions within cases are otherwise set too small to read.
    if r"\begin{cases}" in formula:
        formula = re.sub(r"(\\begin\{cases\}|\\\\)", r"\1 \\displaystyle ", formula)
    lines = _lines(_read(formula), LINE)
    if len(lines) == 1:
        return lines[0]
    return "\\begin{aligned}\n" + " \\\\\n".join(f"& {line}" for line in lines) + "\n\\end{aligned}"
