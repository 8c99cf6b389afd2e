import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import ruinlab
from ruinlab.cli import main

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["ruinlab", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return command


def python(*arguments, cwd):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run([sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True)


def test_the_main_job(run):
    status, out, _ = run("solve", "kasumo", "--at", "0,1,5,10", "--check", "--plot", "ruin.png")
    assert status == 0
    assert "0.538767261" in out and "The check passed." in out
    assert Path("ruin.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_check_exits_1(run):
    status, out, _ = run("solve", "classical", "--method", "block-by-block", "--step", "0.4", "--at", "2", "--check")
    assert status == 1 and "FAILED" in out and "Warning: the tolerance" in out


def test_solve_as_json(run):
    status, out, _ = run(
        "solve", "classical", "--at", "0", "--capital", "0.5", "--set", "loading=1", "--check", "--json"
    )
    report = json.loads(out)
    assert (status, report["status"], report["check"]["passed"]) == (0, "exact", True)
    assert report["value"] == pytest.approx([0.5]) and report["capital"][0]["capital"] == pytest.approx(0, abs=1e-9)


def test_derive_in_each_format(run):
    assert "loading/(loading + 1)" in run("derive", "classical")[1]
    assert run("derive", "classical", "--format", "latex")[1].endswith("\\end{document}\n")
    report = json.loads(run("derive", "classical", "--json")[1])
    assert report["results"]["adjustment_coefficient"]["value"] == pytest.approx(1 / 6)
    assert all({"rule", "input", "output", "conditions"} <= step.keys() for step in report["steps"])


def test_optimize(run):
    settings = [word for name in ("r", "sigma1", "sigma2") for word in ("--set", f"{name}=0")]
    status, out, _ = run("optimize", "kasumo", "--over", "k=0.2,1", *settings)
    assert status == 0 and "k = 0.6545" in out


def test_examples_are_listed_and_copied_without_overwriting(run):
    assert "kasumo" in run("examples")[1]
    assert run("examples", "classical")[0] == 0
    assert ruinlab.load("classical.toml") == ruinlab.load("classical")
    Path("classical.toml").write_text("mine")
    assert run("examples", "classical")[0] == 2 and Path("classical.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "kasum"], "Did you mean 'kasumo'"),
        (["solve", "absent.toml"], "no such file"),
        (["solve", "kasumo", "--set", "k"], "--set"),
        (["solve", "kasumo", "--set", "lambda=-1"], "random.N"),
        (["solve", "kasumo", "--at", "1,nan"], "--at"),
        (["solve", "kasumo", "--tol", "-1"], "tol"),
        (["solve", "kasumo", "--method", "blocks"], "unknown method"),
        (["solve", "classical", "--plot", "absent/ruin.png"], "cannot write"),
        (["derive", "kasumo", "--set", "c=__import__('os')"], "definitions.c"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(run, arguments, message):
    status, _, err = run(*arguments)
    assert status == 2 and message in err and err.count("\n") == 1


def test_help_does_not_load_the_engine(tmp_path):
    assert python("-c", "import sys, ruinlab.cli; print('sympy' in sys.modules)", cwd=tmp_path).stdout == "False\n"


def test_only_a_plot_imports_matplotlib(tmp_path):
    code = "import sys, ruinlab.cli.solving; from ruinlab import *; print('matplotlib' in sys.modules)"
    assert python("-c", code, cwd=tmp_path).stdout == "False\n"


def test_a_script_that_shadows_a_package_is_named(tmp_path):
    (tmp_path / "verify.py").write_text("import ruinlab\n")
    assert "verify.py hides ruinlab's own package" in python("verify.py", cwd=tmp_path).stderr


def test_diff_shows_what_changed(run):
    status, out, _ = run("diff", "classical", "--set", "Y=Exponential(mean=2)")
    assert status == 0 and "adjustment_coefficient\n      gains the factor 1/2" in out
    report = json.loads(run("diff", "classical", "--set", "loading=1", "--json")[1])
    assert not report["changed"] and report["revalued"]["adjustment_coefficient"]["new"]["value"] == 0.5


def test_a_policy_beside_the_best_fixed_one(run):
    status, out, _ = run("solve", "schmidli", "--at", "10", "--beside", "fixed", "--plot", "both.png")
    assert status == 0 and "b=0.7009 (best at 10)" in out and "The policy switches at x = 4.60" in out


def test_output_is_the_same_in_every_process(tmp_path):
    outputs = {
        python("-m", "ruinlab", "derive", "eisenberg-schmidli-diffusion", "--json", cwd=tmp_path).stdout
        for _ in range(2)
    }
    assert len(outputs) == 1 and "switch_level" in outputs.pop()


def test_an_audit_fails_only_for_a_refuted_claim(run):
    assert run("audit", "eisenberg-schmidli", "--only", "example-2.2-switch")[0] == 0
    status, output, _ = run("audit", "eisenberg-schmidli", "--only", "example-2.2-f2", "--json")
    assert (status, json.loads(output)["verdicts"]) == (1, {"example-2.2-f2": "refuted"})


def test_fit(run, tmp_path):
    (tmp_path / "claims.csv").write_text("Loss\n" + "\n".join(f"{1.1**n:.2f}" for n in range(30)))
    status, output, _ = run("fit", "claims.csv", "--threshold", "1")
    assert status == 0 and "30 claims were read" in output and "Best: " in output


def test_sweep(run):
    laws = "Y=Exponential(mean=1),Lomax(shape=3, scale=2)"
    status, out, _ = run("sweep", "classical", "--over", "loading=0.1:0.3:3", "--over", laws, "--at", "0")
    assert status == 0 and out.splitlines()[0] == "loading,Y,x,value,error,status,note"
    assert out.splitlines()[4].startswith('0.2,"Lomax(shape=3, scale=2)",0.0,0.83333333')
    status, out, err = run("sweep", "classical", "--over", "loading=1,3", "--at", "0", "--out", "no/such.csv")
    assert status == 2 and "cannot write" in err and "3.0,0.0,0.25" in out
