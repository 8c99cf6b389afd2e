"""Numerical results, as plain data for JSON and as text for the terminal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import mpmath as mp
import numpy as np

from derive.accuracy import collected_warnings
from derive.verification.findings import Finding, left_open
from numeric.search.optimize import Optimum
from numeric.search.treaty import Agreement
from numeric.table import aligned, sentence
from ruinlab.inputs import Given
from ruinlab.solution import Solution
from verify.checks.result import Check

Report = dict[str, Any]


def with_digits(value: float, error: float) -> str:
    """The value to the digits that its error leaves meaningful, and twelve at the most."""
    known = 12 if not 0 < error < math.inf or value == 0 else math.ceil(math.log10(abs(value) / error))
    return f"{value:.{min(max(known, 1), 12)}g}"


def solution_report(
    solution: Solution,
    points: Sequence[float],
    t: float,
    targets: Sequence[float],
    others: Mapping[str, Solution],
    given: Given = None,
) -> Report:
    with collected_warnings() as caught:
        values = solution.value(points, t, given)
        beside = {label: other.value(points, t, given).tolist() for label, other in others.items()}
        rules = solution.policy(points, t, given)
        parts = {name: part(points).tolist() for name, part in solution._other_quantities(t, given).items()}
    return {
        "title": solution.model.title,
        "state": solution.model.state,
        "quantity": solution.quantity,
        "t": t,
        "given": solution.states(given),
        "method": solution.method,
        "status": solution.status,
        "verified": solution.verified,
        "verification": {name: asdict(finding) for name, finding in solution.verification.items()},
        "tol": solution.tol,
        "x": list(points),
        "value": values.tolist(),
        "error": solution.error(points, t, given).tolist(),
        "policy": {name: rule.tolist() for name, rule in rules.items() if rule.ndim == 1},
        "parts": parts,
        "beside": beside,
        "switches": list(solution.switches),
        "barrier": solution.barrier,
        "regions": [asdict(region) | {"words": str(region)} for region in solution.regions(t, given)],
        "bound": None if (bound := solution.bound(points)) is None else bound.tolist(),
        "capital": [
            {
                "target": target,
                "capital": float(solution.capital(target, given)),
                "error": float(solution.capital_error(target, given)),
            }
            for target in targets
        ],
        "notes": list(solution.notes),
        "warnings": caught,
    }


def solution_text(report: Report) -> str:
    columns = {
        report["state"]: [f"{x:.10g}" for x in report["x"]],
        report["quantity"]: list(map(with_digits, report["value"], report["error"])),
        "error ": [f"{error:.0e}" for error in report["error"]],
    }
    if report["bound"] and not np.allclose(report["bound"], report["value"]):
        columns["upper bound"] = [f"{bound:.6g}" for bound in report["bound"]]
    columns |= {
        name: [f"{value:.6g}" for value in rule]
        for name, rule in (report["parts"] | report["policy"] | report["beside"]).items()
    }
    status = "exact" if report["status"] == "exact" else "a bound"
    verification = {name: Finding(**finding) for name, finding in report["verification"].items()}
    caution = left_open(verification)
    standing = "solves the equation" if caution else f"is {status}"
    lines = [
        *filter(None, [caution and f"{sentence(caution)}.", report["title"]]),
        f"Method: {report['method']}. The result {standing} up to its error; tolerance {report['tol']:g}.",
        *(f"Given {name} = {value:.10g}." for name, value in report["given"].items()),
        "",
        aligned([name.strip() for name in columns], list(zip(*columns.values(), strict=True))),
    ]
    remarks = [
        f"Capital for a ruin probability of {row['target']:g}: {with_digits(row['capital'], row['error'])} "
        f"(error {row['error']:.0e})."
        + (" The target is below the value's own error." if row["error"] == np.inf else "")
        for row in report["capital"]
    ]
    if any(region["action"] == "pay" for region in report["regions"]):
        remarks.append(sentence("; ".join(region["words"] for region in report["regions"]) + "."))
    if report["policy"] and report["switches"] not in ([], [report["barrier"]]):
        remarks.append(
            f"The policy switches at {report['state']} = {', '.join(f'{x:.6g}' for x in report['switches'])}."
        )
    remarks += [*map(sentence, report["notes"]), *(f"Warning: {warning}" for warning in report["warnings"])]
    return "\n".join(lines + ([""] if remarks else []) + remarks)


def check_report(check: Check) -> Report:
    rows = [asdict(row) | {"reference": float(row.reference)} for row in check.rows]
    return {
        "passed": check.passed,
        "verdict": check.verdict,
        "accuracy": check.accuracy,
        "method": check.method,
        "digits": check.digits,
        "rows": rows,
        "conditions": [*map(asdict, check.conditions)],
    }


def check_text(check: Check, state: str) -> str:
    rows = [
        [
            f"{row.x:.10g}",
            f"{row.value:.14g}",
            mp.nstr(row.reference, 14 if row.reference_error < 1e-8 * abs(row.reference) else 5, min_fixed=-5),
            f"{row.difference:.1e}",
            f"{row.reference_error:.0e}",
            "-" if row.residual is None else f"{row.residual:.0e}",
        ]
        for row in check.rows
    ]
    faults = [f"At {state} = {row.x:g}, {row.findings}." for row in check.rows if row.findings]
    if left_out := max(row.left_out for row in check.rows):
        faults.append(f"A reference leaves out at most {left_out:.1e}, as the paths were stopped.")
    faults += [
        f"{sentence(c.name)}: {'holds' if c.holds else 'FAILS'} (off by {c.miss:.0e})." for c in check.conditions
    ]
    return "\n".join(
        [
            f"Cross-check by {check.method}" + (f" (mpmath, {check.digits} digits)" if check.digits else ""),
            "",
            aligned([state, "value", "reference", "difference", "reference error", "residual"], rows),
            "",
            *faults,
            sentence(check.summary),
        ]
    )


def optimum_report(optimum: Optimum) -> Report:
    fields = ("parameters", "quantity", "at", "value", "error", "on_boundary", "notes")
    return {"title": optimum.model.title, **{field: getattr(optimum, field) for field in fields}}


def optimum_text(optimum: Optimum) -> str:
    best = ", ".join(f"{name} = {value:.6g}" for name, value in optimum.parameters.items())
    value = f"The {optimum.quantity} is then {with_digits(optimum.value, optimum.error)} (error {optimum.error:.0e})."
    return "\n".join([*filter(None, [optimum.model.title]), f"Best: {best}", value, *map(sentence, optimum.notes)])


def profitable_text(name: str, low: float, high: float) -> str:
    return f"Both have a net profit for {low:.9g} < {name} < {high:.9g}."


def agreement_report(agreement: Agreement) -> Report:
    return {field: getattr(agreement, field) for field in ("parameters", "measure", "values", "errors")}


def agreement_text(agreement: Agreement) -> str:
    chosen = ", ".join(f"{name} = {value:.6g}" for name, value in agreement.parameters.items())
    cedent, reinsurer = agreement.values
    return f"{chosen}: the {agreement.measure} is {cedent:.6g} for the cedent and {reinsurer:.6g} for the reinsurer."
