"""The displayed equations of a manuscript, with their labels, numbers and lines."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from derive.errors import RuinlabError
from verify.audit.latex.markup import INEQUALITY, bare, is_range, outermost, pieces
from verify.audit.manuscript.prose import Prose, prose_before
from verify.audit.manuscript.source import Source

MOST_EQUATIONS = 1000
_IN_ROWS = "align|alignat|flalign|eqnarray|gather"
_OPENING = rf"\\begin\{{(?P<kind>(?:equation|multline|displaymath|{_IN_ROWS})\*?)\}}|(?<!\\)\\\[|\$\$"
_WRAPPER = re.compile(r"\\begin\{(?:split|aligned|gathered)\}|\\end\{(?:split|aligned|gathered)\}")
_MARKS = re.compile(r"\\(label|tag)\*?\s*\{([^{}]*)\}|\\(?:nonumber|notag)\b")
_BY_HAND = re.compile(r"(?:\\q?quad|\\eqno)\s*\((\d+(?:\.\d+)*[a-z]?)\)\s*$")
_INLINE = re.compile(r"\b(?:where|[Ll]et|[Ww]rite|[Ss]et|[Pp]ut|[Dd]efine|with|and)\s+\$([^$]{3,300})\$")
_DEFINES = re.compile(r":\s*=|\\coloneqq|\\equiv|\\triangleq")


@dataclass(frozen=True)
class Display:
    id: str
    latex: str
    place: str
    number: str = ""
    # Why it cannot be read at all.
    fault: str = ""
    is_inline: bool = False
    prose: Prose = Prose()

    @property
    def whereabouts(self) -> str:
        return self.place.capitalize() + f", equation ({self.number})" * bool(self.number)


def displays(source: Source) -> list[Display]:
    """In the order of the text, with the definitions that stand in its sentences."""
    found = [*_displayed(source), *_inline(source)]
    if len(found) > MOST_EQUATIONS:
        raise RuinlabError(f"it has {len(found):,} equations; the limit is {MOST_EQUATIONS:,}.")
    uses, unique = Counter[str](), []
    for _, display in sorted(found, key=lambda pair: pair[0]):
        uses[display.id] += 1
        unique.append(replace(display, id=f"{display.id}/{uses[display.id]}") if uses[display.id] > 1 else display)
    return unique


def _inline(source: Source) -> Iterator[tuple[int, Display]]:
    for match in _INLINE.finditer(source.text):
        if "=" in match[1] and not re.search(r"=\s*-?[\d.]+\s*$", match[1]):
            place = source.place(match.start(1))
            for display in _statements(source, Display(_line_id(place), match[1], place, is_inline=True)):
                yield match.start(), display


def _line_id(place: str) -> str:
    return place.replace(" of ", "@").replace(" ", "-")


def _bodies(source: Source) -> Iterator[tuple[str, int, int]]:
    """Each display's environment, and where its body starts and ends."""
    shorthands, position = source.environment_macros(), 0
    opening = re.compile("|".join([_OPENING, *(re.escape(name) + "(?![A-Za-z])" for name in shorthands)]))
    while match := opening.search(source.text, position):
        meant, position = re.fullmatch(_OPENING, shorthands.get(match[0], match[0])), match.end()
        if meant is not None:
            end = {"\\[": "\\]", "$$": "$$"}.get(meant[0], rf"\end{{{meant['kind']}}}")
            ends = [
                re.escape(end),
                *(re.escape(name) + "(?![A-Za-z])" for name, body in shorthands.items() if body == end),
            ]
            if (closing := re.compile("|".join(ends)).search(source.text, position)) is None:
                raise RuinlabError(f"{source.place(position)}: the display is never closed.")
            yield meant["kind"] or "displaymath", position, closing.start()
            position = closing.end()


def _displayed(source: Source) -> Iterator[tuple[int, Display]]:
    counter, section, previous = 0, 0, 0
    by_section = bool(re.search(r"\\numberwithin\s*\{equation\}\s*\{section\}", source.text))
    sections = [match.start() for match in re.finditer(r"\\section\s*[\[{]", source.text)]
    for kind, start, end in _bodies(source):
        if by_section and (current := sum(position < start for position in sections)) != section:
            counter, section = 0, current
        body, prose = source.text[start:end], prose_before(source.text, start, previous)
        previous = end
        breaks = (
            [t.end() for t in outermost(_without_brackets(body)) if t[0] == "\\\\"] if re.match(_IN_ROWS, kind) else []
        )
        rows: list[tuple[int, str, str]] = []
        for begin, stop in zip([0, *breaks], [*breaks, len(body)], strict=True):
            row, number = body[begin:stop], ""
            if not row.strip():
                continue
            if tag := re.search(r"\\tag\*?\s*\{([^{}]*)\}", row) or _BY_HAND.search(row):
                number, row = tag[1], _BY_HAND.sub(" ", row)
            elif not (kind.endswith("*") or kind == "displaymath" or re.search(r"\\(nonumber|notag)\b", row)):
                counter += 1
                number = f"{section}.{counter}" if by_section else str(counter)
            if rows and _continues(rows[-1][1], row):
                rows[-1] = rows[-1][0], f"{rows[-1][1]} {row}", rows[-1][2] or number
            else:
                rows.append((start + begin + len(row) - len(row.lstrip()), row, number))
        for position, row, number in rows:
            place, label = source.place(position), re.search(r"\\label\s*\{([^{}]*)\}", row)
            name = label[1] if label else f"eq-{number}" if number else _line_id(place)
            text = re.sub(r"^\s*\{\d+\}", "", row) if kind.startswith("alignat") else row
            for display in _statements(source, Display(name, _MARKS.sub(" ", text), place, number, prose=prose)):
                yield position, display


def _without_brackets(body: str) -> str:
    """Of the same length. A bracket may stay open over the end of a row."""
    return re.sub(r"\\\\|\\[{}]|[()\[\]]", lambda match: match[0] if match[0] == "\\\\" else " " * len(match[0]), body)


def _continues(before: str, row: str) -> bool:
    """Whether the row carries on the equation above, instead of starting one."""
    start = re.sub(r"^(?:\s|&|\{\}|\\q?quad|\\left\.|\[[^\]]*(?:pt|ex|em|mm)\])+", "", row)
    has_relation = re.compile(rf"=|{INEQUALITY}|\\coloneqq|\\equiv").search
    return bool(
        re.match(rf"[-+=]|{INEQUALITY}|\\times|\\cdot", start) or not has_relation(row) or not has_relation(before)
    )


def _statements(source: Source, display: Display) -> Iterator[Display]:
    """One for each equation in the display, with the ranges that follow any of them."""
    try:
        text = _DEFINES.sub("=", _WRAPPER.sub(" ", source.expanded(display.latex)))
        text = re.sub(r"\\(?:text|mbox)\s*\{\s*and\s*\}", ",", text) if "cases" not in text else text
        found = list[str]()
        for piece in pieces(text):
            # A wide space also indents a line that carries on.
            if found and re.match(r"[-+=]|\\times|\\cdot", bare(piece)):
                found[-1] += f" {piece}"
            else:
                found.append(piece)
        ranges = [bare(piece) for piece in found[1:] if is_range(piece)]
        statements = [bare(piece) for i, piece in enumerate(found) if i == 0 or not is_range(piece)]
    except RuinlabError as error:
        yield replace(display, fault=str(error))
        return
    for statement in statements:
        yield replace(display, latex=", ".join([" ".join(statement.split()), *ranges]))
