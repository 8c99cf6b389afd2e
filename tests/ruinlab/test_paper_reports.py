"""A derivation reads like a paper: the answer first, each thing once, and LaTeX that fits the page."""

import re
import shutil
import subprocess

import pytest
import sympy as sp
from typer.testing import CliRunner

import ruinlab
from ruinlab.cli import app
from ruinlab.reports.lines import broken


def brownian(**keys):
    return ruinlab.Model(state="x", dynamics="mu*dt + dW", parameters={"mu": 0.5}, objective={"kind": "ruin"}, **keys)


def test_the_answer_comes_before_the_steps_and_each_condition_once():
    text = ruinlab.derive(ruinlab.load("li-rong-zhao-insurer")).text()
    assert text.index("The model") < text.index("V(x) = ") < text.index("The generator")
    conditions = re.findall(r"provided .*", text)
    assert conditions and len(conditions) == len(set(conditions))


def test_a_parameter_that_happens_to_be_zero_stays_in_the_formula():
    derivation = ruinlab.derive(ruinlab.load("qian-lin"))
    assert derivation["stationary.theta"].has(sp.Symbol("rho"))
    assert not any(condition.has(sp.Eq) for name in derivation for condition in derivation.conditions(name))
    assert len(derivation.conditions("bound_policy.a")) == 1


def test_all_cases_of_a_result_are_listed():
    retention = ruinlab.derive(ruinlab.load("qian-lin")).cases("bound_policy.a")
    assert {sp.S.Zero, sp.S.One} < {case.formula for case in retention} and "Case 3" in retention.text()


def test_show_prints_one_result():
    assert CliRunner().invoke(app, ["derive", "classical", "--show", "bound"]).stdout.startswith("bound(x)")


def test_a_diff_shows_the_term():
    text = ruinlab.diff(brownian(), brownian().replace(discount=0.1)).show("hjb").text()
    assert "gains the term" in text and "V''" not in text


def test_a_model_may_set_a_symbol_and_do_nothing_else():
    assert r"{\bar{\mu}}" in ruinlab.derive(brownian(latex={"mu": r"\bar{\mu}"})).latex()
    for text in (r"\input{a}", "a}", "a$", "^^5c", r"\bar"):
        with pytest.raises(ruinlab.RuinlabError, match="latex.mu"):
            brownian(latex={"mu": text})


def test_a_long_root_is_opened_and_broken():
    terms = " + ".join(f"a_{{{n}}} b" for n in range(40))
    lines = broken(rf"x = \frac{{\sqrt{{{terms}}}}}{{2}}")
    assert (
        lines.count("\\\\") >= 2
        and "^{1/2}" in lines
        and re.findall(r"a_\{\d+\}", lines) == re.findall(r"a_\{\d+\}", terms)
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
@pytest.mark.parametrize("name", ["li-rong-zhao-insurer", "stochastic-volatility", None])
def test_it_compiles_within_the_margins(name, tmp_path):
    model = ruinlab.load(name) if name else brownian(title="Łódź: ψ ≤ 5% & more")
    (tmp_path / "a.tex").write_text(latex := ruinlab.derive(model).latex(), encoding="utf-8")
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "a"], cwd=tmp_path, capture_output=True, errors="replace"
    )
    assert run.returncode == 0 and "Overfull" not in run.stdout and r"\label{eq:value}" in latex and "U+" not in latex
