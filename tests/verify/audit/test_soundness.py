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
    "quota": """dynamics = "(theta*q - (theta - eta))*dt + q*dW"
        parameters = { theta = 0.3, eta = 0.2 }
        assume = ["0 < eta < theta"]
        controls = { q = [0, 1] }
        objective = { kind = "ruin" }""",
    "payout": """dynamics = "mu*dt + dW"
        parameters = { mu = 0.5, delta = 0.1 }
        objective = { kind = "dividends", discount = "delta" }""",
    "regimes": """dynamics = "A*mu[i]*dt + A*dW"
        parameters = { mu = [0.06, 0.01] }
        controls = { A = [-inf, inf] }
        states.i = { values = [1, 2], generator = [[-1, 1], [2, -2]], start = 1 }
        objective = { kind = "utility", utility = "-exp(-x)", horizon = 1 }""",
    "robust": """dynamics = "A*(mu - h)*dt + A*dW"
        parameters = { mu = 0.5 }
        controls = { A = [-inf, inf] }
        adversary = { h = [-inf, inf] }
        objective = { kind = "utility", utility = "-exp(-x)", running = "-V*h^2", horizon = 1 }""",
    "millions": """dynamics = "3e6*dt - Y*dN"
        random = { N = "Poisson(rate=1)", Y = "Exponential(mean=2e6)" }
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


def quota(below, above):
    return {"quantity": "policy.q", "latex": rf"\begin{{cases}} 2(1-\eta/\theta) & {below} \\ 1 & {above}\end{{cases}}"}


def hjb(extremum, letter="V"):
    terms = rf"(\theta q - \theta + \eta){letter}'(x) \\ &+ \frac12 q^2 {letter}''(x)"
    return {"quantity": "hjb", "latex": rf"{extremum}\Big\{{ {terms} \Big\}} = 0"}


def robust(extrema):
    return {"quantity": "hjb", "latex": rf"{extrema}\{{V_t + A(\mu - h)V_x + \frac12 A^2 V_{{xx}} - h^2 V\}} = 0"}


def inequality(extremum, waiting=r"\frac12 V''(x) + \mu V'(x) - \delta V(x)", paying="1 - V'(x)"):
    return {"quantity": "variational_inequality", "latex": rf"{extremum}\{{{waiting}, {paying}\}} = 0"}


def lundberg(right):
    return {"quantity": "lundberg_equation", "latex": rf"\lambda(\mathbb{{E}}[e^{{RY}}] - 1) = {right}"}


def far_out(value):
    return {"quantity": "boundary_conditions", "latex": rf"\psi(\infty) = {value}"}


def in_regimes(other):
    terms = r"V_t(t,x,1) + A\mu_1 V_x(t,x,1) + \frac12 A^2 V_{xx}(t,x,1)"
    return {"quantity": "hjb.1", "latex": rf"\sup_A\{{{terms}\}} + V(t,x,{other}) - V(t,x,1) = 0"}


@pytest.mark.parametrize(
    ("model", "right", "wrong"),
    [
        ("quota", quota(r"\theta \le 2\eta", r"\theta > 2\eta"), quota(r"\theta < 2.01\eta", r"\text{otherwise}")),
        (
            "quota",
            {"says": r"q^* = 2(1-\eta/\theta) 1_{\{\theta < 2\eta\}} + 1_{\{\theta \ge 2\eta\}}"},
            {"says": r"q^* = 2(1-\eta/\theta) 1_{\{\theta < 2\eta\}} + 1_{\{\theta > 2\eta\}}"},
        ),
        ("quota", {"says": "q^* <= 1"}, {"says": "q^* < 1", "where": "theta <= 2*eta"}),
        ("quota", hjb(r"\inf_{0 \le q \le 1}"), hjb(r"\inf_{q \in [0, \infty)}")),
        ("quota", hjb(r"\inf_{q \in \mathcal{A}}", r"\psi"), hjb(r"\sup_q", r"\psi")),
        ("robust", robust(r"\sup_A\inf_h"), robust(r"\sup_A\sup_h")),
        ("payout", inequality(r"\max"), inequality(r"\min")),
        ("payout", inequality(r"\min", r"2\delta V - 2\mu V' - V''", "V' - 1"), inequality(r"\max", paying="V' - 1")),
        ("plain", {"says": r"\int_0^x \bar{F}(y) dy = E[Y \wedge x]"}, {"says": r"\int_0^x F(y) dy = E[Y \wedge x]"}),
        ("plain", {"says": r"E[Y^3] = \Gamma(4)/\beta^3"}, {"says": r"E[Y^3] = \binom{4}{1}/\beta^3"}),
        ("plain", {"says": r"\Phi(x) + \Phi(-x) = 1"}, {"says": r"\lceil x \rceil = \lfloor x \rfloor + 1"}),
        ("plain", lundberg("c R"), lundberg("1.001 c R")),
        ("plain", {"chain": ["exp(beta*x) == c", "beta*x == log(c)"]}, {"chain": ["x^2 == c", "x == c/2"]}),
        ("plain", {"says": r"\lim_{x \to \infty} \psi(x) = 0", **PROFIT}, {"says": r"\lim_{x \to 0} \psi(x) = 0"}),
        ("plain", far_out(0), far_out(1)),
        ("millions", {"says": "value(x) <= 0.7"}, {"says": "value(x) >= 0.3"}),
        ("regimes", in_regimes(2), in_regimes(1)),
        ("regimes", {"says": r"A^* = \mu_i"}, {"says": r"A^* = \mu_i^+"}),
    ],
)
def test_a_claim_is_told_from_its_near_miss(judged, model, right, wrong):
    assert (finding := judged(model, **right)).verdict in HOLDS, finding.reason
    assert (finding := judged(model, **wrong)).verdict == "refuted", finding.reason


def test_a_series_needs_its_condition(judged):
    finding = judged("plain", says=r"\sum_{n=0}^\infty x^n = \frac{1}{1-x}")
    assert finding.verdict == "undecided" and "unless abs(x) < 1" in finding.reason


def test_an_equation_may_have_the_value_below_zero_put_in(judged, monkeypatch):
    latex = r"c\psi'(x) = \lambda\psi(x) - \lambda\int_0^x \psi(x-y)\,dF(y) - \lambda\bar{F}(x)"
    assert judged("plain", quantity="hjb", latex=latex).verdict in HOLDS
    # Rounding the counterexample would take many more quadratures.
    monkeypatch.setattr(relations, "in_round_numbers", lambda point, *_: point)
    assert judged("plain", quantity="hjb", latex=latex.replace(r"\bar{F}(x)", r"\bar{F}(2x)")).verdict == "refuted"
