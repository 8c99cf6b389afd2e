"""Words for LaTeX: any text stays text, and the symbols in a step's note are set as mathematics."""

import re
from collections.abc import Set

from ruinlab.reports.formulas import Notation, is_greek, tex_text

_TOKEN = re.compile(r"[^\W\d]\w*'*(?!s\b)|\d+(?:\.\d+)?|<=|>=|\s+|.")
_OPERATORS = {"<=": r"\leq", ">=": r"\geq", **{sign: sign for sign in "=<>+-/"}}
# What follows a symbol named a, and never the article.
_AFTER_A = re.compile(r"\s*($|[^\w\s]|(must|is|has|and|then|depends|alone|stands|solves)\b)")


def with_mathematics(words: str, symbols: Set[str], notation: Notation) -> str:
    if not symbols:
        return tex_text(words)
    matches = list(_TOKEN.finditer(words))

    def is_symbol(i: int) -> bool:
        name = matches[i][0].rstrip("'")
        if name not in symbols or not (len(name) == 1 or is_greek(name) or not name.isalpha()):
            return False
        if i and matches[i - 1][0] in ("'", "-") and i > 1 and matches[i - 2][0].isalpha() and not is_symbol(i - 2):
            return False
        follows_a_sign = words[: matches[i].start()].rstrip().endswith(tuple(_OPERATORS))
        return name not in ("a", "A") or follows_a_sign or bool(_AFTER_A.match(words, matches[i].end()))

    written, i = [], 0
    while i < len(matches):
        if not is_symbol(i):
            written.append(" " if matches[i][0].isspace() else tex_text(matches[i][0]))
            i += 1
            continue
        # The formula runs on over signs and numbers, and ends with a symbol or a number.
        last = i
        for j in range(i + 1, len(matches)):
            token = matches[j][0]
            if is_symbol(j) or token[0].isdigit():
                last = j
            elif not (token.isspace() or token in _OPERATORS):
                break
        sign = written.pop() if written[-2:] == [" ", "-"] else ""
        written.append(f"${sign}{''.join(_as_mathematics(match[0], notation) for match in matches[i : last + 1])}$")
        i = last + 1
    return "".join(written).strip()


def _as_mathematics(token: str, notation: Notation) -> str:
    if not token[0].isalpha():
        return _OPERATORS.get(token, token) + " " * (token in ("<=", ">="))
    name = token.rstrip("'")
    return notation.name(name) + token[len(name) :]
