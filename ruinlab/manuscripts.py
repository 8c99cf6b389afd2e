"""Audit a manuscript, and draft a claims file from it."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from derive.errors import RuinlabError, unknown
from derive.model.model import Model
from numeric.progress import showing_progress
from verify.audit.claims import Claim
from verify.audit.finding import Finding
from verify.audit.manuscript.displays import displays
from verify.audit.manuscript.matching import Matcher
from verify.audit.manuscript.source import Source


def _read(path: Path) -> str:
    content = path.read_bytes()
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def examined_manuscript(
    path: Path, model: Model, only: Sequence[str] | None
) -> tuple[list[tuple[Claim, Finding]], dict[str, str], str]:
    """The claims with their findings, what was not checked and why, and a sentence that counts them."""
    if not path.is_file():
        raise RuinlabError("there is no such file.")
    source = Source(path, _read)
    found = displays(source)
    if not (ids := [display.id for display in found if not display.is_inline]):
        raise RuinlabError("it has no displayed equation.")
    for name in set(only or ()) - set(ids):
        raise unknown("equation", name, ids)
    matcher, examined, unchecked = Matcher(model, {"model": model.source}, found), [], dict[str, str]()
    with showing_progress("Auditing") as progress:
        for index, display in enumerate(found):
            if display.is_inline or (only is not None and display.id not in only):
                continue
            progress(f"the equation in {display.place}")
            outcome = matcher.outcome(index)
            if outcome.claim is None or outcome.finding is None:
                unchecked[display.id] = f"{display.whereabouts}: {outcome.reason}"
            else:
                examined.append((outcome.claim, outcome.finding))
    count = f"{len(examined)} of {len(examined) + len(unchecked)} displayed equations were checked."
    return examined, unchecked | source.skipped, count


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{json.dumps(key)} = {_toml(entry)}" for key, entry in value.items()) + " }"
    text = str(value)
    return f"'{text}'" if "'" not in text and text.isprintable() else json.dumps(text, ensure_ascii=False)


def write_draft(
    path: Path,
    title: str,
    model: Model,
    settings: Mapping[str, Any],
    claims: Sequence[Claim],
    unchecked: Mapping[str, str],
) -> None:
    """A referee's corrections may be in an earlier draft, so no file is overwritten."""
    name = os.path.relpath(model.source, path.parent) if Path(model.source).is_file() else model.source
    lines = [f"title = {_toml(title)}", f"model = {_toml(Path(name).as_posix())}"]
    lines += [f"set = {_toml(settings)}"] * bool(settings)
    for claim in claims:
        lines += ["", "[[claim]]", *(f"{key} = {_toml(value)}" for key, value in claim.entries.items())]
    for label, reason in unchecked.items():
        lines += ["", "[[unchecked]]", f"id = {_toml(label)}", f"reason = {_toml(reason)}"]
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write("\n".join(lines) + "\n")
    except OSError as error:
        raise RuinlabError(f"draft: cannot write {path}: {error.strerror}.") from None
