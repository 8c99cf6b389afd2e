"""Mutation of true claims. `python tests/mutation.py` runs it over the bundled audits and prints the counts."""

import re
import sys
from collections import Counter
from dataclasses import replace

from ruinlab.auditing import models_beside
from ruinlab.io.files import AUDITS, bundled, read_toml
from verify.audit.claims import read_claims
from verify.audit.kinds import examine

HOLDS = ("proved", "confirmed")


def changed_formulas(formula, parameters):
    """One change of each kind that the text allows."""
    signs = list(re.finditer(r"(?<=[\w)}] )[-+](?= )", formula))
    if signs:
        sign = signs[len(signs) // 2]
        yield "sign", formula[: sign.start()] + "+-"[sign[0] == "+"] + formula[sign.end() :]
    if square := re.search(r"(\^|\*\*)2(?![\d.])", formula):
        yield "exponent", formula[: square.end() - 1] + "3" + formula[square.end() :]
    named = [name for name in re.finditer(r"(?<![\w.\\])[A-Za-z]\w*(?![\w.(])", formula) if name[0] in parameters]
    if "\\" not in formula and named:
        name = named[len(named) // 2]
        before, after = formula[: name.start()], formula[name.end() :]
        yield "factor", f"{before}({name[0]}*(1 + 1/10^12)){after}"
        if others := [other for other, value in parameters.items() if value != parameters[name[0]]]:
            yield "symbol", before + others[0] + after
    elif re.fullmatch(r"\s*-?[\d.]+(e-?\d+)?\s*", formula) and float(formula):
        yield "sign", f"-({formula})"
        yield "factor", f"2*({formula})"


def mutants(claim, model):
    """Those that are false whenever the claim is true. A changed inequality is often still true, so it is reversed."""
    entries, fixed = dict(claim.entries), claim.merged("set")
    parameters = {name: value for name, value in model.parameters.items() if name not in fixed}
    for key, opposite in (("increases", "decreases"), ("decreases", "increases")):
        if key in entries:
            yield "sign", {(opposite if name == key else name): value for name, value in entries.items()}
    for key in entries.keys() & {"says", "formula", "latex", "function"}:
        left, equals, right = entries[key].rpartition("==")
        if not re.search(r"[<>]|\\[lg]e", entries[key]):
            if key == "formula" and right.strip() == "0":
                changes = ((kind, f"{text}== 0") for kind, text in changed_formulas(left, parameters))
            else:
                changes = ((kind, left + equals + text) for kind, text in changed_formulas(right, parameters))
            yield from ((kind, entries | {key: text}) for kind, text in changes)
    if len(signs := re.findall(r"[<>]=?", says := entries.get("says", ""))) == 1 and " if " not in says:
        yield "direction", entries | {"says": says.replace(signs[0], ">" if "<" in signs[0] else "<")}
    if "==" in says and "limit" not in entries and entries.get("about") != "values" and not re.search(r"\d\.\d", says):
        # An error that shows only where one parameter is over three times its usual size.
        for name, value in [(name, value) for name, value in parameters.items() if value > 0 and name in says][:1]:
            yield "branch", entries | {"says": f"{says} + (1 if {name} > 3*{value} else 0)", "about": "all"}
    if "==" in says and re.fullmatch(r"(0|switch_level) < x < (switch|safe)_level", entries.get("where", "")):
        # The formula is that of one interval, and is wrong on the next.
        yield "condition", {key: value for key, value in entries.items() if key != "where"}


def mutate(path):
    """The number of true claims, the count of each verdict on their mutants, and the mutants that still hold."""
    load, true, counts, survivors = models_beside(path), 0, Counter(), []
    for claim in read_claims(read_toml(path)).claims:
        changed = list(mutants(claim, load(claim.model, claim.merged("set"))))
        if changed and examine(claim, load).verdict in HOLDS:
            true += 1
            for kind, entries in changed:
                counts[verdict := examine(replace(claim, entries=entries), load).verdict] += 1
                survivors += [(kind, entries)] * (verdict in HOLDS)
    return true, counts, survivors


if __name__ == "__main__":
    for name, path in bundled(AUDITS).items():
        if name in (sys.argv[1:] or [name]):
            true, counts, survivors = mutate(path)
            print(f"{name}: {true} true claims, {counts.total()} mutants: {dict(counts)}", flush=True)
            for kind, entries in survivors:
                print("  holds after a change of", kind, {key: entries[key] for key in entries.keys() - {"note"}})
