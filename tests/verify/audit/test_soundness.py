"""False claims that hold nearly everywhere, true ones that rounding would refute, and claims on the general models."""

import json

import pytest

import ruinlab
from verify.audit import relations

HOLDS = ("proved", "confirmed")
MODELS = {
    "plain": """dynamics = "c*dt - Y*dN"
        parameters = { c = 1.5, lambda = 1, beta = 1 }
        assume = ["c > 0"]
        random = { N = "Poisson(rate=lambda)", Y = "Exponential(rate=beta)" }
        objective = { kind = "ruin" }""",
    "brownian": """dynamics = "mu*dt + sigma*dW"
        parameters = { mu = 0.5, sigma = 1 }
        assume = ["mu > 0", "sigma > 0"]
        objective = { kind = "ruin" }""",
    "interest": """dynamics = "(1 + 0.02*x)*dt + sqrt(1 + x/9)*dW"
        objective = { kind = "dividends", discount = 0.1 }""",
}
PROFIT = {"where": "c*beta > lambda"}


@pytest.fixture
def judged(tmp_path):
    def finding(model, **claim):
        if model in MODELS:
            (tmp_path / "model.toml").write_text(f'state = "x"\n{MODELS[model]}')
        lines = [f"{key} = {json.dumps(value)}" for key, value in claim.items()]
        name = "model.toml" if model in MODELS else model
        (path := tmp_path / "claims.toml").write_text(
            "\n".join([f'model = "{name}"', "[[claim]]", 'id = "it"', *lines])
        )
        return ruinlab.audit(path).findings["it"]

    return finding


@pytest.mark.parametrize(
    ("model", "claim"),
    [
        ("plain", {"says": r"\mathbb{E}(Y - 1/\beta)^2 = 1/\beta^2"}),
        ("plain", {"says": r"\mathbb{E}[Y - x \mid Y > x] = \mathbb{E}(Y - x)^+ / \bar{F}(x)"}),
        ("plain", {"says": r"\mathbb{E}[Y \mathbf{1}_{\{Y \le x\}}] = \int_0^x y \, dF(y)", "about": "values"}),
        ("plain", {"says": r"\sum_{n=0}^\infty \frac{(-\beta x)^n}{n!} = \mathbb{P}(Y > x)", "about": "values"}),
        ("plain", {"says": "E(exp(s*Y)) == beta/(beta - s)", "free": ["s"], "where": "s < beta"}),
        ("brownian", {"says": "1 - value(x) < 1"}),
        ("brownian", {"quantity": "hjb", "latex": r"\frac{\sigma^2}{2}\frac{d^2\phi}{dx^2} + \mu\phi'(x) = 0"}),
        ("stochastic-volatility", {"quantity": "odes", "latex": "A'(t) + rA(t) = 0", "about": "values"}),
        ("stochastic-volatility", {"says": r"A(t) = e^{r(T - t)}", "about": "values"}),
        ("mean-variance-insurer", {"says": "value(x, t) == mean(x, t) - gamma*variance(x, t)/2", "about": "values"}),
        ("dividend-lumps", {"says": "pay_down_to < barrier", "about": "values"}),
    ],
)
def test_a_true_claim_holds(judged, model, claim):
    assert (finding := judged(model, **claim)).verdict in HOLDS, finding.reason


@pytest.mark.parametrize(
    ("model", "claim"),
    [
        ("plain", {"says": r"\mathbb{E}(Y - 1/\beta)^2 = 0", "about": "all"}),
        ("plain", {"says": "value(0) == lambda/(c*beta)"}),
        ("plain", {"says": "value(0) == lambda/(c*beta) + (1 if 7 < c < 7.1 else 0)", **PROFIT}),
        ("brownian", {"says": "value(x) < 1"}),
        ("brownian", {"says": "value(x) >= exp(-2*mu*min(x, 5000)/sigma^2)"}),
        ("brownian", {"says": "(mu - 3.3)^2 + (sigma - 0.41)^2 + 1 >= 1.0001", "about": "all"}),
        ("brownian", {"increases": "(mu - 0.11)^2", "with": "mu", "over": [0.1, 1]}),
        ("stochastic-volatility", {"quantity": "odes", "latex": "A'(t) - rA(t) = 0"}),
        (
            "merton",
            {"quantity": "hjb", "latex": r"V_t + \inf_\pi\{(rx + \pi(\mu - r))V_x + \frac12\pi^2\sigma^2V_{xx}\} = 0"},
        ),
    ],
)
def test_a_false_claim_is_refuted(judged, model, claim):
    assert (finding := judged(model, **claim)).verdict == "refuted", finding.reason


def test_a_missing_domain_is_named(judged):
    infinite = judged("plain", says="E(exp(s*Y)) == beta/(beta - s)", free=["s"])
    assert infinite.verdict == "refuted" and "finite only if" in " ".join(infinite.hints)
    unreal = judged(
        "brownian",
        says="mu - sigma == sqrt(mu - sigma)*sqrt(mu - sigma + 0*x) + log(2*mu - sigma) - log(mu - sigma/2) - log(2)",
    )
    assert unreal.verdict == "undecided" and "has none unless" in unreal.reason


def test_a_refutation_says_which_term_differs_in_round_numbers(judged):
    finding = judged("plain", quantity="adjustment_coefficient", latex=r"\beta - \frac{\lambda}{2c}")
    assert finding.counterexample == {"c": "1.5", "lambda": "1", "beta": "1"}
    assert "Corrected" in finding.derived and "1/2" in finding.hints[0]
    equation = judged("merton", quantity="foc.pi", latex=r"(\mu - r)V_x + \pi\sigma V_{xx} = 0")
    assert any("coefficient of" in hint for hint in equation.hints)


def test_a_refutation_by_the_solver_needs_the_check(judged, monkeypatch):
    barrier = ruinlab.solve(
        ruinlab.Model(
            state="x", dynamics="(1 + 0.02*x)*dt + sqrt(1 + x/9)*dW", objective={"kind": "dividends", "discount": 0.1}
        )
    ).barrier
    assert judged("interest", says=f"barrier == {barrier:.4f}").verdict == "confirmed"
    assert "check agrees" in judged("interest", says=f"barrier == {barrier + 1:.4f}").reason
    monkeypatch.setattr("ruinlab.auditing._checked", lambda at: False)
    assert judged("interest", says=f"barrier == {barrier + 1:.4f}").verdict == "undecided"


def test_a_fault_of_the_program_is_no_verdict(judged, monkeypatch):
    monkeypatch.setattr(relations, "compare", lambda *_: None.missing)
    assert judged("brownian", says="value(0) == 1").verdict == "error"
