"""What is done to a formula's text before it is parsed: its layout is removed, and a trailing range is split off."""

import html
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element

from derive.errors import RuinlabError, shortened
from derive.language.parser import LONGEST_TEXT

INEQUALITY = r"<|>|≤|≥|\\(?:[lg]eq?(?:slant)?|in)(?![A-Za-z])"
_TOKEN = re.compile(r"\\(?:begin|end)\{[^}]*\}|\\(?:text|textrm|mbox)\s*\{[^{}]*\}|\\[A-Za-z]+|\\.|.", re.S)
_SIZES = r"\\(?:[Bb]igg?[lrm]?|middle|displaystyle|textstyle|(?:no)?limits|nonumber|notag)(?![A-Za-z])"
_SPACES = r"\\[,;!: ]|\\q?quad(?![A-Za-z])|~|\\[hv]space\*?\{[^{}]*\}"
_INTRODUCES_A_RANGE = re.compile(r",|\\q?quad|\\forall|\\(?:text|textrm|mbox)\s*\{\s*(?:for|if|when|on)\b[^}]*\}")
_SYNONYMS = {
    r"\\(?:mbox|textrm|textit)(?![A-Za-z])": r"\\text",
    r"\\[dtc]frac": r"\\frac",
    r"\\(?:mathbbm|mathds)": r"\\mathbb",
    r"\\[dt]binom": r"\\binom",
    "<=": r"\\le ",
    ">=": r"\\ge ",
    r"\\lbrace": r"\\{",
    r"\\rbrace": r"\\}",
    r"\\[lr]?vert(?![A-Za-z])": "|",
    r"\\text\s*\{\s*d\s*\}|\{\\rm\s+d\}": " d ",
    r"\{dcases\}": "{cases}",
    r"\\left\\\{\s*\\begin\{array\}\{[^}]*\}(.*?)\\end\{array\}\s*\\right\.": r"\\begin{cases}\1\\end{cases}",
}


def mathml(latex: str) -> Element:
    """The tree, with plain characters for its text."""
    root = convert_to_element(latex)
    for element in root.iter():
        element.text = element.text and html.unescape(element.text)
    return root


def outermost(latex: str) -> Iterator[re.Match[str]]:
    """The tokens that lie in no braces, brackets or environment."""
    depth = 0
    for token in _TOKEN.finditer(latex):
        opens = token[0] in ("{", "(", "[", r"\{") or token[0].startswith(r"\begin")
        depth -= token[0] in ("}", ")", "]", r"\}") or token[0].startswith(r"\end")
        if depth == 0 and not opens:
            yield token
        depth += opens


def _outside_environments(latex: str) -> Iterator[re.Match[str]]:
    depth = 0
    for token in _TOKEN.finditer(latex):
        depth += token[0].startswith(r"\begin") - token[0].startswith(r"\end")
        if depth == 0:
            yield token


def bare(latex: str) -> str:
    """Without sizes, spaces, and the punctuation of the sentence around it."""
    if len(latex) > LONGEST_TEXT:
        raise RuinlabError(f"the formula has {len(latex):,} characters; the limit is {LONGEST_TEXT:,}.")
    text = latex.strip().strip("$")
    for pattern, plain in _SYNONYMS.items():
        text = re.sub(pattern, plain, text, flags=re.S)
    text = re.sub(r"\\\\(\[[^\]]*\])?|" + _SPACES + "|" + _SIZES, lambda m: r"\\ " if m[0][:2] == "\\\\" else " ", text)
    # Only bars need their sides told apart.
    text = re.sub(r"\\(?:left|right)(?![A-Za-z])\s*(?:\.|(?!\s*\|))", " ", text)
    for token in reversed([token for token in _outside_environments(text) if token[0] in ("&", "\\\\")]):
        text = f"{text[: token.start()]} {text[token.end() :]}"
    return text.strip().rstrip(".,; ")


def parsed(latex: str) -> Element:
    text = bare(latex)
    if text.replace(r"\{", "").count("{") != text.replace(r"\}", "").count("}"):
        raise RuinlabError("the braces { } do not match.")
    if "%" in text or re.search(r"\\(new|renew|provide|def|Declare)", text):
        raise RuinlabError("a formula holds no % and defines no commands.")
    try:
        return mathml(text)
    except Exception:  # The library's errors share no base class.
        raise RuinlabError(f"cannot read '{shortened(latex)}' as LaTeX.") from None


def pieces(latex: str) -> list[str]:
    """What commas, wide spaces and words such as "for" set apart."""
    cuts = [token.span() for token in outermost(latex) if _INTRODUCES_A_RANGE.fullmatch(token[0])]
    starts, ends = [0, *(end for _, end in cuts)], [*(start for start, _ in cuts), len(latex)]
    return [piece for start, end in zip(starts, ends, strict=True) if bare(piece := latex[start:end])]


def is_range(piece: str) -> bool:
    tokens = [token[0] for token in outermost(piece)]
    return "=" not in tokens and any(re.fullmatch(INEQUALITY, token) for token in tokens)


def split_range(latex: str) -> tuple[str, list[str]]:
    r"""The formula, and the conditions that follow it, as in `, \quad x \ge 0`."""
    formula, ranges = pieces(latex), list[str]()
    while len(formula) > 1 and is_range(formula[-1]):
        ranges.insert(0, formula.pop())
    return (latex[: latex.rindex(formula[-1]) + len(formula[-1])], ranges) if ranges else (latex, [])
