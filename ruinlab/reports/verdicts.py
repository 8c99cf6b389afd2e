"""An audit as a terminal table, JSON, Markdown and HTML."""

import json
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from itertools import islice
from xml.etree.ElementTree import tostring

import sympy as sp

from numeric.table import Table, Tabular
from ruinlab.reports.formulas import markdown_text, tex, text
from verify.audit.claims import Claim
from verify.audit.finding import VERDICTS, Finding
from verify.audit.latex import mathml

WIDTH = 118
LONGEST_FORMULA = 400
SLIP = "This may be a slip in the copy of the paper rather than in the paper."
STYLE = """
.ruinlab-audit { font: 15px/1.5 system-ui, sans-serif; max-width: 62rem; margin: auto; padding: 0 1rem }
.ruinlab-audit table { border-collapse: collapse; width: 100% }
.ruinlab-audit td, .ruinlab-audit th { border-top: 1px solid #8885; padding: .5rem; text-align: left }
.ruinlab-audit td { vertical-align: top }
.ruinlab-audit td:last-child { max-width: 0; width: 72% }
.ruinlab-audit p { margin: 0 0 .3rem; overflow-x: auto; overflow-y: hidden }
.ruinlab-audit b { color: white; padding: .1rem .45rem; border-radius: .3rem; background: #666 }
.ruinlab-audit .proved, .ruinlab-audit .confirmed { background: #1b7340 }
.ruinlab-audit .approximate { background: #946200 }
.ruinlab-audit .refuted, .ruinlab-audit .error { background: #b3261e }
"""
# A label, then words or a formula.
Line = tuple[str, str | sp.Basic]


def _is_short(formula: sp.Basic) -> bool:
    return next(islice(sp.preorder_traversal(formula), LONGEST_FORMULA, None), None) is None


def _evidence(claim: Claim, finding: Finding) -> Iterator[Line]:
    yield from ([("", claim.note)] if claim.note else [])
    yield from (("Read as", formula) for formula in finding.reading)
    yield "", finding.reason
    yield from (
        (f"{part.verdict.capitalize()}, {label}", part.reason)
        for label, part in finding.parts
        if part.verdict not in VERDICTS[:2]
    )
    if finding.counterexample:
        yield "At", ", ".join(f"{name} = {value}" for name, value in finding.counterexample.items())
    for name, formula in finding.derived.items():
        yield (
            name if name == "Corrected" else f"Derived {name}",
            formula if _is_short(formula) else "too long to show; see `ruinlab derive`.",
        )
    yield from (("Hint", hint) for hint in finding.hints)
    yield from ([("", SLIP)] if claim.slip and finding.verdict not in VERDICTS[:2] else [])


def _record(finding: Finding) -> dict[str, object]:
    return {
        **{key: getattr(finding, key) for key in ("verdict", "reason", "counterexample", "values", "hints")},
        "reading": [text(formula) for formula in finding.reading],
        "derived": {name: text(formula) for name, formula in finding.derived.items() if _is_short(formula)},
        "parts": [{"label": label, **_record(part)} for label, part in finding.parts],
    }


def _rendered(content: str | sp.Basic) -> str:
    if isinstance(content, str):
        return escape(content)
    tree = mathml(tex(content).replace(r"\!", ""))
    tree.attrib = {"displaystyle": "true"}
    return tostring(tree, encoding="unicode")


class Audit(Tabular):
    """The verdicts on a paper's claims, made by `audit`.

    Attributes
    ----------
    verdicts : dict of str to str
        By the claim's id.
    findings : dict of str to Finding
        The evidence for each verdict.
    unchecked : dict of str to str
        What the claims file leaves out, and why.

    Examples
    --------
    >>> ruinlab.audit("kasumo", only=["eq-4"])
    <Audit: 1 proved>
    """

    def __init__(
        self, title: str, examined: Sequence[tuple[Claim, Finding]], unchecked: Mapping[str, str], count: str = ""
    ) -> None:
        """For a manuscript, `count` says how many of its equations were checked."""
        self.title, self.unchecked = title, dict(unchecked)
        self._examined, self._count = tuple(examined), count
        self.findings = {claim.id: finding for claim, finding in examined}
        self.verdicts = {claim.id: finding.verdict for claim, finding in examined}

    @property
    def _worst_first(self) -> list[tuple[Claim, Finding]]:
        """A referee wants the refuted claims, and then the doubtful ones. Those that hold keep the paper's order."""
        return sorted(self._examined, key=lambda pair: -max(VERDICTS.index(pair[1].verdict), 1))

    def _summary(self) -> str:
        return f"{self._count} Computed verdicts: {self._tally()}.".strip()

    def _tally(self) -> str:
        given = [finding.verdict for _, finding in self._examined]
        return ", ".join(f"{given.count(verdict)} {verdict}" for verdict in VERDICTS if verdict in given) or "none"

    def text(self) -> str:
        width = min(max((len(claim.id) for claim, _ in self._examined), default=0), 36)
        lines = [self.title, ""]
        for claim, finding in self._worst_first:
            head = f"{claim.id:{width}}  {finding.verdict:11}  "
            for label, content in _evidence(claim, finding):
                words = (f"{label}: " if label else "") + (content if isinstance(content, str) else text(content))
                indent = " " * (width + 15)
                lines.append(
                    textwrap.fill(
                        words, WIDTH, initial_indent=head, subsequent_indent=indent + "  ", break_on_hyphens=False
                    )
                )
                head = indent
        if self.unchecked:
            entries = (
                textwrap.fill(f"  {name}: {reason}", WIDTH, subsequent_indent="    ")
                for name, reason in self.unchecked.items()
            )
            lines += ["", "Not checked:", *entries]
        return "\n".join([*lines, "", self._summary(), ""])

    def json(self) -> str:
        claims = [{"id": c.id, "note": c.note, "slip": c.slip, **_record(finding)} for c, finding in self._examined]
        whole = {"title": self.title, "verdicts": self.verdicts, "claims": claims, "unchecked": self.unchecked}
        return json.dumps(whole, indent=2)

    def markdown(self) -> str:
        lines = [f"# {markdown_text(self.title)}", "", self._summary()]
        for claim, finding in self._worst_first:
            lines += ["", f"## {markdown_text(claim.id)}: {finding.verdict}", ""]
            for label, content in _evidence(claim, finding):
                shown = markdown_text(content) if isinstance(content, str) else f"${tex(content)}$"
                lines.append("- " + (f"{markdown_text(label)}: " if label else "") + shown)
        if self.unchecked:
            lines += ["", "## Not checked", "", *(f"- {markdown_text(f'{n}: {r}')}" for n, r in self.unchecked.items())]
        return "\n".join([*lines, ""])

    def _repr_html_(self) -> str:
        rows = []
        for claim, finding in self._worst_first:
            lines = (
                f"<p>{f'<i>{escape(label)}:</i> ' * bool(label)}{_rendered(content)}</p>"
                for label, content in _evidence(claim, finding)
            )
            rows.append(
                f'<tr><td>{escape(claim.id)}<td><b class="{finding.verdict}">{finding.verdict}</b><td>{"".join(lines)}'
            )
        left = "".join(f"<li>{escape(f'{name}: {reason}')}" for name, reason in self.unchecked.items())
        return "\n".join(
            [
                f'<style>{STYLE}</style><div class="ruinlab-audit"><h2>{escape(self.title)}</h2>',
                f"<p>{self._summary()}</p><table><tr><th>Claim<th>Verdict<th>Evidence",
                *rows,
                "</table>" + (f"<h3>Not checked</h3><ul>{left}</ul>" if left else "") + "</div>",
            ]
        )

    def html(self) -> str:
        """A whole page, which needs no network."""
        head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        head += f"<title>{escape(self.title)}</title>"
        whole = f'<!doctype html>\n<html lang="en">{head}\n{self._repr_html_()}\n</html>\n'
        # In ASCII, the page survives a shell's redirection under any code page.
        return whole.encode("ascii", "xmlcharrefreplace").decode()

    def _table(self) -> Table:
        reasons = [finding.reason for finding in self.findings.values()]
        return Table({"claim": list(self.verdicts), "verdict": list(self.verdicts.values()), "reason": reasons})

    def __repr__(self) -> str:
        return f"<Audit: {self._tally()}>"
