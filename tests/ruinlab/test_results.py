import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure

import ruinlab
from ruinlab.reports.formulas import tex_name

HOSTILE = r"100% of $x_1$ & \input{secrets} <script>λ 保险"


def titled():
    return ruinlab.Model(
        title=HOSTILE,
        state="x_now",
        dynamics="local*dt + σ*dW",
        parameters={"local": 1, "σ": 2},
        objective={"kind": "ruin"},
    )


def test_arrays_keep_their_shape():
    solution = ruinlab.solve(ruinlab.load("classical"))
    assert solution.value(np.zeros((2, 3))).shape == solution.error(np.zeros((2, 3))).shape == (2, 3)
    assert isinstance(solution.value(1), float) and solution.value([]).size == 0
    assert solution.value([-1, np.inf]).tolist() == [1, 0]
    for bad in (np.nan, "one", 1j):
        with pytest.raises(ruinlab.RuinlabError, match="surplus"):
            solution.value(bad)


def test_evaluate_explains_itself():
    derivation = ruinlab.derive(ruinlab.load("classical"))
    for arguments, message in [
        (["kernal"], "Did you mean 'kernel'"),
        (["kernel", 1], "x, s"),
        (["generator"], "no real value"),
    ]:
        with pytest.raises(ruinlab.RuinlabError, match=message):
            derivation.evaluate(*arguments)


def test_names_in_latex():
    names = ["sigma1", "lambda", "λ", "local", "mu_2", "c_gross", "phi'(0)"]
    written = [r"\sigma_{1}", r"\lambda", r"\lambda", r"\mathit{local}", r"\mu_{2}", r"c_{\mathit{gross}}", r"\phi'(0)"]
    assert [tex_name(name) for name in names] == written


def test_a_title_stays_text():
    derivation = ruinlab.derive(titled())
    assert r"\input" not in derivation.latex() and r"100\% of \$x\_1\$" in derivation.latex()
    assert r"\<script\>" in derivation.markdown()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize(
    "model", [titled, lambda: ruinlab.load("excess-of-loss", Y="Any()"), lambda: ruinlab.load("li-rong-zhao-insurer")]
)
def test_latex_compiles(model, tmp_path):
    (tmp_path / "out.tex").write_text(ruinlab.derive(model()).latex(), encoding="utf-8")
    result = subprocess.run(["pdflatex", "-halt-on-error", "out.tex"], cwd=tmp_path, capture_output=True, input=b"")
    assert result.returncode == 0, result.stdout[-800:]


def test_plot_shows_the_value_and_its_bound():
    given = Figure().subplots()
    ax = ruinlab.solve(ruinlab.load("classical")).plot(given, upto=30, log=True)
    value, bound = (line.get_ydata() for line in ax.lines)
    assert ax is given and ax.get_yscale() == "log" and ax.get_xlabel() == "initial surplus x"
    np.testing.assert_allclose(bound / value, 1.2)


def test_results_show_themselves_and_convert():
    model = ruinlab.load("classical", loading=1)
    solution = ruinlab.solve(model)
    run = ruinlab.simulate(solution, 1, paths=200)
    results = {
        "value": solution,
        "reference": ruinlab.check(solution, [1]),
        "estimate": run,
        "loading": ruinlab.optimize(model, {"loading": (0.1, 1)}),
        "verdict": ruinlab.audit("kasumo", only=["eq-4"]),
    }
    for column, result in results.items():
        assert "<table>" in result._repr_html_()
        assert column in result.to_dataframe() and column in result.to_csv().splitlines()[0]
    assert solution.table([0, 1])["value"][0] == pytest.approx(0.5)
    assert len(run.plot(Figure().subplots()).lines) >= 10
    assert r"\mathrm{d}N" in model._repr_markdown_()
    assert r"\phi(0)" in ruinlab.derive(model).show("forcing")._repr_markdown_()


def test_a_title_stays_text_in_a_notebook():
    model = ruinlab.Model(state="x", dynamics="dt + dW", objective={"kind": "ruin"}, title="<script>$x$")
    assert "<script>" not in model._repr_markdown_() + ruinlab.sweep(model, {"discount": [1]}, [0])._repr_html_()
