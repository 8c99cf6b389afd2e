"""Audit a claims file or a manuscript."""

import os
import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import sympy as sp

from derive.accuracy import collected_warnings
from derive.algebra.budget import within_seconds
from derive.calls import entry_point
from derive.errors import RuinlabError, located, unknown
from derive.model.model import Model
from numeric.progress import PATIENCE, showing_progress
from numeric.search.parallel import completed, cores, local_processes
from ruinlab.api import check, solve
from ruinlab.io.files import AUDITS, EXAMPLES, bundled, load, locate, read_toml
from ruinlab.manuscripts import examined_manuscript, write_draft
from ruinlab.reports.verdicts import Audit
from verify.audit.claims import Claim, read_claims
from verify.audit.finding import Finding, SolverInput
from verify.audit.kinds import examine
from verify.audit.points import forget_cases

# For the check of one point, in seconds of processor time.
CHECK_SECONDS = 120
# Neighbouring claims share their derivations, so they go to a process together.
BATCH, MOST_PROCESSES = 3, 4


def models_beside(path: Path) -> Callable[[str, Mapping[str, Any]], Model]:
    """Loads the models that a claims file names: by a path from that file, or else by an example's name."""

    def model_of(name: str, settings: Mapping[str, Any]) -> Model:
        beside = Path(path.parent, name)
        is_example = name in bundled(EXAMPLES) and not beside.is_file()
        return load(name if is_example else beside, **settings)

    return model_of


def corroborated(finding: Finding) -> Finding:
    """A refutation that took numbers from the solver stands only if the independent check agrees with them."""
    for at in finding.solved if finding.verdict == "refuted" else ():
        try:
            with collected_warnings():
                checked = within_seconds(CHECK_SECONDS, partial(_checked, at))
        except RuinlabError:
            checked = None
        if not checked:
            doubt = "disagrees with the solver" if checked is False else "could not be made"
            reason = f"The solver speaks against it, but the independent check {doubt} there. {finding.reason}"
            parts = tuple(
                (label, replace(part, verdict="undecided") if part.solved else part) for label, part in finding.parts
            )
            return replace(finding, verdict="undecided", reason=reason, parts=parts, solved=())
    agrees = " The independent check agrees with the solver there." * bool(finding.solved)
    return replace(finding, reason=finding.reason + agrees, solved=())


def _checked(at: SolverInput) -> bool:
    return check(solve(at.model), [at.x], at.t, at.given or None).agrees


def _findings(task: tuple[Sequence[Claim], Path]) -> bytes:
    """For another process. The formulas are to be unpacked without SymPy's evaluating them."""
    claims, path = task
    return pickle.dumps([corroborated(examine(claim, models_beside(path))) for claim in claims])


def _examined(claims: Sequence[Claim], path: Path) -> list[tuple[Claim, Finding]]:
    """It starts here, and goes on in several processes if it turns out to be slow."""
    findings, start = list[Finding](), time.monotonic()
    with showing_progress("Auditing") as progress:
        while rest := claims[len(findings) :]:
            progress(f"claim {len(findings) + 1} of {len(claims)}")
            if len(rest) < 2 * BATCH or time.monotonic() - start < PATIENCE or cores() < 2:
                findings.append(corroborated(examine(rest[0], models_beside(path))))
                continue
            tasks = [(rest[i : i + BATCH], path) for i in range(0, len(rest), BATCH)]
            done: dict[int, bytes] = {}
            with local_processes(min(cores(), len(tasks), MOST_PROCESSES)) as pool:
                for i, packed in completed(pool, _findings, tasks):
                    if isinstance(packed, Exception):
                        raise packed
                    done[i] = packed
                    progress(f"claim {min(len(findings) + BATCH * len(done), len(claims))} of {len(claims)}")
            with sp.evaluate(False):
                findings += [finding for i in sorted(done) for finding in pickle.loads(done[i])]
    return list(zip(claims, findings, strict=True))


def _of_manuscript(
    path: Path,
    source: Any,
    only: Sequence[str] | None,
    overrides: Mapping[str, Any],
    draft: str | os.PathLike[str] | None,
) -> Audit:
    model = source.replace(**overrides) if isinstance(source, Model) else load(source, **overrides)
    if draft is not None and (Path(draft).exists() or isinstance(source, Model)):
        raise RuinlabError("draft: name a file that does not exist yet, and give the model by its file.")
    with located(str(path)):
        examined, unchecked, count = examined_manuscript(path, model, only)
    forget_cases()
    if draft is not None:
        write_draft(Path(draft), path.name, model, overrides, [claim for claim, _ in examined], unchecked)
    return Audit(path.name, [(claim, corroborated(finding)) for claim, finding in examined], unchecked, count)


@entry_point
def audit(
    source: str | os.PathLike[str],
    /,
    *,
    only: Sequence[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    model: str | os.PathLike[str] | Model | None = None,
    draft: str | os.PathLike[str] | None = None,
) -> Audit:
    """Give a computed verdict on each claim of a claims file, or on each displayed equation of a manuscript.

    Parameters
    ----------
    source : str or path
        A claims file, a bundled paper's name, or a LaTeX file.
    only : sequence of str, optional
        The ids of the claims to judge. By default, all.
    overrides : mapping, optional
        Overrides of the model, which add to the file's `set`.
    model : str, path or Model, optional
        The model that a manuscript is about.
    draft : str or path, optional
        A new file, in which to write a manuscript's equations as claims.

    Returns
    -------
    Audit
        The verdicts, with their evidence.

    Examples
    --------
    >>> ruinlab.audit("kasumo", only=["eq-4"]).verdicts
    {'eq-4': 'proved'}
    """
    only = [only] if isinstance(only, str) else only
    if model is not None:
        return _of_manuscript(Path(source), model, only, overrides or {}, draft)
    if draft is not None or str(source).endswith(".tex"):
        raise RuinlabError("a manuscript is audited against a model: name one with --model.")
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
        for name in (chosen := list(known if only is None else only)):
            if name not in known:
                raise unknown("claim", str(name), known)
        if not chosen:
            raise RuinlabError("only: name at least one claim.")
    examined = _examined([known[name] for name in chosen], path)
    forget_cases()
    return Audit(claims.title or str(source), examined, claims.unchecked if only is None else {})
