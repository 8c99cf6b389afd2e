"""Audit a claims file."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from derive.calls import entry_point
from derive.errors import RuinlabError, located, unknown
from derive.model.model import Model
from numeric.progress import showing_progress
from numeric.table import Table, Tabular
from ruinlab.io.files import AUDITS, EXAMPLES, bundled, load, locate, read_toml
from ruinlab.reports import verdicts
from verify.audit.claims import Claim, read_claims
from verify.audit.finding import Finding
from verify.audit.kinds import examine
from verify.audit.points import forget_cases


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

    def __init__(self, title: str, examined: Sequence[tuple[Claim, Finding]], unchecked: Mapping[str, str]) -> None:
        self.title, self.unchecked = title, dict(unchecked)
        self.findings = {claim.id: finding for claim, finding in examined}
        self.verdicts = {claim.id: finding.verdict for claim, finding in examined}
        self._report = verdicts.Report(title, tuple(examined), self.unchecked)

    def text(self) -> str:
        return self._report.text()

    def json(self) -> str:
        return self._report.json()

    def markdown(self) -> str:
        return self._report.markdown()

    def html(self) -> str:
        """A whole page, which needs no network."""
        return self._report.page()

    def _table(self) -> Table:
        reasons = [finding.reason for finding in self.findings.values()]
        return Table({"claim": list(self.verdicts), "verdict": list(self.verdicts.values()), "reason": reasons})

    def _repr_html_(self) -> str:
        return self._report.fragment()

    def __repr__(self) -> str:
        return f"<Audit: {self._report.tally()}>"


def models_beside(path: Path) -> Callable[[str, Mapping[str, Any]], Model]:
    """Loads the models that a claims file names: by a path from that file, or else by an example's name."""

    def model_of(name: str, settings: Mapping[str, Any]) -> Model:
        beside = Path(path.parent, name)
        is_example = name in bundled(EXAMPLES) and not beside.is_file()
        return load(name if is_example else beside, **settings)

    return model_of


@entry_point
def audit(
    source: str | os.PathLike[str], /, *, only: Sequence[str] | None = None, overrides: Mapping[str, Any] | None = None
) -> Audit:
    """Give a computed verdict on each claim of a claims file.

    Parameters
    ----------
    source : str or path
        A claims file, or a bundled paper's name.
    only : sequence of str, optional
        The ids of the claims to judge. By default, all.
    overrides : mapping, optional
        Overrides of the model, which add to the file's `set`.

    Returns
    -------
    Audit
        The verdicts, with their evidence.

    Examples
    --------
    >>> ruinlab.audit("kasumo", only=["eq-4"]).verdicts
    {'eq-4': 'proved'}
    """
    model_of = models_beside(path := locate(source, AUDITS))
    with located(str(source)):
        document = read_toml(path)
        if overrides and isinstance(document.get("set", {}), dict):
            document["set"] = {**document.get("set", {}), **overrides}
        claims = read_claims(document)
        if claims.model is not None:
            with located("model"):
                model_of(claims.model, claims.overrides)
        known = {claim.id: claim for claim in claims.claims}
        for name in (chosen := [only] if isinstance(only, str) else list(known if only is None else only)):
            if name not in known:
                raise unknown("claim", str(name), known)
        if not chosen:
            raise RuinlabError("only: name at least one claim.")
    examined = []
    with showing_progress("Auditing") as progress:
        for number, name in enumerate(chosen, 1):
            progress(f"claim {number} of {len(chosen)}")
            examined.append((known[name], examine(known[name], model_of)))
    forget_cases()
    return Audit(claims.title or str(source), examined, claims.unchecked if only is None else {})
