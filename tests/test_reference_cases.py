"""Values computed independently of the product. Each case names its source."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import ruinlab

CASES = [
    case for file in sorted(Path(__file__).with_name("cases").glob("*.json")) for case in json.loads(file.read_text())
]


def having(key):
    return pytest.mark.parametrize("case", [pytest.param(case, id=case["id"]) for case in CASES if key in case])


def model_of(case):
    beside = Path(__file__).with_name("models") / case["model"]
    return ruinlab.load(beside if beside.is_file() else case["model"], **case.get("set", {}))


@having("value")
def test_value_and_error(case):
    solution, want = ruinlab.solve(model_of(case), method=case.get("method", "auto")), np.array(case["value"])
    solution = solution.player(case["player"]) if "player" in case else solution
    when = {key: case[key] for key in ("t", "given") if key in case}
    miss = np.abs(solution.value(case["x"], **when) - want)
    assert np.all(miss <= case.get("abs", np.inf))
    assert "rel" not in case or np.all(miss <= case["rel"] * np.abs(want))
    assert np.all(miss <= solution.error(case["x"], **when) + case["reference_error"])
    for name, rule in case.get("policy", {}).items():
        for got, expected in zip(solution.policy(case["x"], **when)[name], rule, strict=True):
            assert expected is None or abs(got - expected) <= case.get("policy_error", 1e-7) * max(1, abs(expected))


@having("formula")
def test_the_derived_value(case):
    derivation, name = ruinlab.derive(model_of(case)), f"value.{case['player']}" if "player" in case else "value"
    rest = [*case.get("given", {}).values(), case.get("t", 0)][: len(derivation[name].variables) - 1]
    got = [derivation.evaluate(name, x, *rest) for x in case["x"]]
    assert got == pytest.approx(case["value"], rel=case.get("rel", 0), abs=case.get("abs", 0))


@having("check")
def test_a_right_answer_passes_its_check(case):
    assert ruinlab.check(ruinlab.solve(model_of(case)), case["x"]).passed


@having("derived")
def test_derived_numbers(case):
    derivation = ruinlab.derive(model_of(case))
    for name, want in case["derived"].items():
        for arguments, number in want if isinstance(want, list) else [([], want)]:
            assert derivation.evaluate(name, *arguments) == pytest.approx(number, rel=1e-9)


@having("formulas")
def test_formulas_hold_at_other_values(case):
    model = model_of(case)
    nearby = {name: float(value) * (1 + 0.002 * i) for i, (name, value) in enumerate(model.parameters.items(), 1)}
    for name, formula in case["formulas"].items():
        want = sp.sympify(re.sub(r"[A-Za-z]\w*", lambda m: f"({nearby[m[0]]})" if m[0] in nearby else m[0], formula))
        got = ruinlab.derive(model)[name].subs({sp.Symbol(key): value for key, value in nearby.items()})
        assert float(got) == pytest.approx(float(want), rel=1e-9)


@having("refused")
def test_refusals(case):
    for name in case["refused"]:
        with pytest.raises(ruinlab.RuinlabError, match="does not exist"):
            ruinlab.derive(model_of(case)).evaluate(name)


@having("optimize")
def test_optimum(case):
    assert ruinlab.optimize(model_of(case), **case["optimize"]).parameters == pytest.approx(case["best"], abs=1e-3)
