"""What the prose before a displayed equation confines it to: an assumption, or a parameter's special value."""

import re
from dataclasses import dataclass

from verify.audit.latex.markup import INEQUALITY

LONGEST_PARAGRAPH, LONGEST_PASSAGE = 3000, 20_000
_STATEMENT = "theorem|proposition|lemma|corollary|example|remark|thm|prop|lem|cor|rem|proof"
_PARAGRAPH = re.compile(rf"\n\s*\n|\\(?:sub)*section|\\(?:begin|end)\{{(?:{_STATEMENT})\}}")
# A blank line beside a display ends nothing unless the sentence has ended too.
_AFTER_A_SENTENCE = re.compile(r"\.(?:\s|\$|\\\]|\\end\{\w+\*?\}|\\(?:tag|label)\{[^{}]*\})*?\n\s*\n")
# What is assumed after one of these holds until the next, over any number of paragraphs.
_HEADING = re.compile(
    rf"(?P<opens>\\begin\{{(?:{_STATEMENT})\}}|\bCase[\s~]+\(?\w{{1,4}}\b)|\\end\{{(?:{_STATEMENT})\}}|\\(?:sub)*section"
)
_ASSUMES = re.compile(
    r"\b(?:if|when|case|suppose|assume|assuming|provided)\b(?:[\s~]+\(?\w{1,4}\)?\.)?[^$.]{0,40}"
    r"(?P<conditions>\$[^$]+\$(?:,?\s*and\s*\$[^$]+\$)*)",
    re.I,
)
_INLINE = re.compile(r"\$\$[^$]*\$\$|\$([^$]+)\$")
_NEGATES = re.compile(r"\b(?:otherwise|else|opposite|contrary|unless|not|fails?|or)\b", re.I)
_SETTING = re.compile(
    r"\s*([^=<>]{1,30}?)\s*(?:=|\\(?:to|rightarrow|downarrow|uparrow|equiv)(?![A-Za-z]))([^=<>]{1,60}?)[,.]?"
)
_ASIDE = re.compile(r"\\begin\{(?:remark|rem|example)\}|\b(?:instead|special case|reduces to)\b", re.I)


@dataclass(frozen=True)
class Prose:
    # Inequalities, as in "If $c > 0$, then". Not all of them need bear on the equation.
    assumptions: tuple[str, ...] = ()
    # Whether a word such as "otherwise" may have turned one of them round.
    may_be_negated: bool = False
    # What its paragraph sets, and to what, as in "For $\beta = 0$, this becomes".
    settings: tuple[tuple[str, str], ...] = ()
    # Whether it stands in a remark or the like, which may be about a case that only words describe.
    is_aside: bool = False


def prose_before(text: str, start: int, previous: int) -> Prose:
    """Of the display at `start`. The display before it ended at `previous`."""
    paragraph = _PARAGRAPH.split(text[max(start - LONGEST_PARAGRAPH, 0) : start])[-1]
    passage = text[min(previous, _start_of_passage(text, start)) : start]
    found = list(_ASSUMES.finditer(passage))
    conditions = (condition for match in found for condition in match["conditions"].split("$")[1::2])
    return Prose(
        tuple(dict.fromkeys(condition for condition in conditions if re.search(INEQUALITY, condition))),
        bool(found and _NEGATES.search(passage, found[0].start())),
        tuple((match[1], match[2]) for match in map(_SETTING.fullmatch, _INLINE.findall(paragraph)) if match),
        bool(_ASIDE.search(passage)),
    )


def _start_of_passage(text: str, start: int) -> int:
    """Of the theorem or case that the display stands in, or else of its paragraph."""
    earliest = max(start - LONGEST_PASSAGE, 0)
    headings = list(_HEADING.finditer(text, earliest, start))
    if headings and headings[-1]["opens"]:
        return headings[-1].start()
    return max(
        (match.end() for match in (*headings, *_AFTER_A_SENTENCE.finditer(text, earliest, start))), default=earliest
    )
