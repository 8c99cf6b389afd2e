import pickle

import pytest
import sympy as sp
from helpers import surplus

import ruinlab
from derive.language.parser import Scope, parse_expression


def parsed(text):
    return parse_expression(text, Scope(sp.Symbol))


def test_decimals_are_exact():
    assert parsed("0.03 + 1e-2") == sp.Rational(4, 100)
    model = ruinlab.load("kasumo", k=0.1 + 0.5, sigma1="1/3")
    assert dict(model.parameters).items() >= {"r": sp.Rational(1, 20), "sigma1": sp.Rational(1, 3)}.items()
    assert model.parameters["k"] == sp.Rational(3, 5)


def test_caret_is_a_power_with_its_precedence():
    assert parsed("-2*x^2^2 + 1") == 1 - 2 * sp.Symbol("x") ** 4


def test_special_names_are_ordinary():
    assert {s.name for s in parsed("lambda*beta*gamma*pi*N*S*I*E*θ").free_symbols} == {"N", "S", "I", "E", "θ"} | {
        "lambda",
        "beta",
        "gamma",
        "pi",
    }


def test_a_long_sum_is_not_deep():
    assert parsed("+".join(["x"] * 500)) == 500 * sp.Symbol("x")


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "x.real",
        "x[0]",
        "[x for x in y]",
        "lambda: 1",
        "open('f')",
        "'text'",
        "x @ y; z",
        "2x",
        "1j",
        "1/0",
        "sqrt(-1)",
        "9**9**9",
        "((9^999)^999)^999",
        "exp(exp(exp(99)))",
        "1e999999999",
        "(" * 5000 + "x" + ")" * 5000,
        "-" * 3000 + "x",
        "x" * 50_000,
        "x # y",
        "",
    ],
    ids=lambda text: text[:30],
)
def test_text_that_is_no_formula_is_refused(text):
    with pytest.raises(ruinlab.RuinlabError):
        parsed(text)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"sigma3": 1}, "unknown name to override 'sigma3'. Did you mean 'sigma"),
        ({"c": "lamda*2"}, "definitions.c: unknown name 'lamda'. Did you mean 'lambda'"),
        ({"Y": "Exponentail(rate=1)"}, "random.Y: unknown law 'Exponentail'. Did you mean 'Exponential'"),
        ({"Y": "Exponential(rat=1)"}, "random.Y: Exponential: unknown argument 'rat'. Did you mean 'rate'"),
        ({"Y": "Exponential(2)"}, "need their names"),
        ({"Y": "Exponential(rate=1, mean=1)"}, r"write Exponential\(rate=...\) or Exponential\(mean=...\)"),
        ({"lambda_": -2}, r"random.N: the rate of Poisson cannot be negative \(lambda = -2\)"),
        ({"beta": 0}, "random.Y: the rate of Exponential must be positive"),
        ({"k": 1.5}, r"assume: '0 < k <= 1' does not hold \(k = 1.5\)"),
        ({"k": float("nan")}, "override k: expected a finite number"),
        ({"k": "nan"}, "override k: expected a finite number"),
        ({"k": True}, "override k: expected text or a number"),
        ({"c": "__import__('os')"}, "definitions.c: unknown function '__import__'"),
        ({"c": "c + 1"}, "circular: c -> c"),
        ({"c": "Y"}, r"coefficient of dt depends on the random variable Y.*E\(Y\)"),
        ({"c": "1/(r - 0.05)"}, "definitions.c: .* is not a finite real number"),
        ({"c": "k^k^(1e9*k)^(1e9*k)"}, "beyond the limit"),
        ({"Y": "Lomax(shape=1, scale=1)"}, r"definitions.c: E\(Y\) is infinite"),
        ({"kind": "riun"}, "objective.kind: unknown objective 'riun'. Did you mean 'ruin'"),
    ],
)
def test_a_bad_override_gets_one_message_with_its_place(overrides, message):
    with pytest.raises(ruinlab.RuinlabError, match=f"^kasumo: .*{message}"):
        ruinlab.load("kasumo", **overrides)


@pytest.mark.parametrize("dynamics", ["dt*dW", "dW^2", "1 + dt", "exp(dt)", "x", "max(dt, dW)", "dt if dW > 0 else 0"])
def test_dynamics_must_be_linear_in_the_differentials(dynamics):
    with pytest.raises(ruinlab.RuinlabError, match="dynamics: .*linear"):
        surplus(dynamics)


def correlated(correlations):
    return ruinlab.Model(
        state="x", dynamics="dt + dWa + 2*dWb + dWc", correlations=correlations, objective={"kind": "ruin"}
    )


@pytest.mark.parametrize(
    ("correlations", "message"),
    [
        ({"Wa, Wb": 1.2}, r"lies in \[-1, 1\]"),
        ({"Wa, Wb": 0.9, "Wb, Wc": 0.9}, "do not form a correlation matrix"),
        ({"Wa, Wx": 0.1}, "unknown Brownian motion 'Wx'"),
        ({"Wa, Wb": 0.1, "Wb, Wa": 0.1}, "twice"),
        ({"Wa": 0.1}, "two different"),
    ],
)
def test_bad_correlations(correlations, message):
    with pytest.raises(ruinlab.RuinlabError, match=message):
        correlated(correlations)


def test_correlations_enter_the_variance():
    model = correlated({"Wa, Wb": -0.5, ("Wb", "Wc"): 0.25})
    assert ruinlab.derive(model)["adjustment_coefficient"] == sp.Rational(2, 1 + 4 + 1 - 2 + 1)


def test_definitions_cannot_blow_up():
    definitions = {"a0": "x + 1"} | {f"a{i}": f"sin(a{i - 1}) + cos(a{i - 1})" for i in range(1, 60)}
    with pytest.raises(ruinlab.RuinlabError, match="beyond the limit"):
        ruinlab.Model(state="x", dynamics="a59*dt", definitions=definitions, objective={"kind": "ruin"})


def test_sympy_objects_build_the_same_model():
    x, rate, y, dt, dn = sp.symbols("x lambda Y dt dN")
    built = ruinlab.Model(
        state=x,
        dynamics=(sp.Min(x, 1) * 0.03 + sp.pi) * dt - y * dn,
        assume=[rate > 0],
        parameters={rate: sp.Rational(1, 3)},
        random={"N": "Poisson(rate=lambda)", y: "Exponential(mean=1)"},
        objective={"kind": "ruin"},
    )
    assert ruinlab.derive(built)["net_drift"](2) == sp.Rational(3, 100) + sp.pi - rate


def test_replace_leaves_the_model_alone_and_can_be_undone():
    model = ruinlab.load("kasumo")
    changed = model.replace(c=3, k="eta + 0.1")
    assert "c" in changed.parameters and "k" not in changed.parameters and "c" not in model.parameters
    assert model.replace(k=0.5).replace(k=0.8) == model != changed
    assert pickle.loads(pickle.dumps(changed)) == changed
    with pytest.raises(TypeError):
        model.parameters["k"] = 1


def test_a_frozen_control_keeps_its_bounds():
    model = surplus("2*dt - b*Y*dN", controls={"b": [0, 1]})
    assert ruinlab.solve(model.replace(b="min(1, 2/x)")).policy([1, 4])["b"].tolist() == [1, 0.5]
    for rule in (1.5, "2/x"):
        with pytest.raises(ruinlab.RuinlabError, match=r"controls.b: b must lie in \[0, 1\]"):
            model.replace(b=rule)
