"""Admissibility, growth and infinite values: each outcome, near misses on both sides, and candidates that are wrong."""

import pytest
import sympy as sp

import ruinlab
from derive.model.structure import TIME
from derive.verification.candidate import Candidate, Piece
from derive.verification.far.admissibility import admissibility
from derive.verification.far.finite import where_infinite, why_infinite
from derive.verification.far.growth import growth
from derive.verification.far.pushing import unchecked_push
from derive.verification.findings import InfiniteValueError, NotTheValueError

INF = float("inf")
x, v, u, t = *sp.symbols("x v u"), TIME
A, B = sp.symbols("A B")


def model(dynamics, objective, **keys):
    return ruinlab.Model(state="x", dynamics=dynamics, objective=objective, **keys)


def total(running, discount=0, kind="reward", **keys):
    return {"kind": kind, "running": running, "discount": discount, **keys}


def at_the_horizon(payoff, kind="reward"):
    return {"kind": kind, "terminal": payoff, "horizon": 1}


def claims(law, rate=1):
    return {"random": {"N": f"Poisson(rate={rate})", "Y": law}}


def regimes(rates, leaving, returning):
    switching = {"values": [1, 2], "generator": [[-leaving, leaving], [returning, -returning]], "start": 1}
    return {"parameters": {"g": rates}, "states": {"i": switching}}


def further(dynamics, start=1):
    return {"states": {"v": {"dynamics": dynamics, "start": start, "range": [0, INF]}}}


def for_ever(value, policy=None):
    return Candidate(x, (Piece(-sp.oo, sp.oo, (value,), (policy or {},)),))


def in_time(value, policy=None):
    """A and B stand for any continuous functions of time."""
    names = {A: A, B: B}
    return Candidate(t, (Piece(sp.S.Zero, sp.S.One, (value,), (policy or {},), names, {A: A, B: B}),))


FREE = {"controls": {"u": [-INF, INF]}}
# The dynamics and the objective with a number in them, and its values on either side of the border.
BORDERS = {
    "a power": ("0.02*x*dt + 0.2*x*dW", lambda d: total("x^2/10000", d), {}, 0.081, 0.08),
    "a root": ("0.1*x*dt + 0.3*x*dW", lambda d: total("sqrt(x)", d), {}, 0.039, 0.03875),
    "an inverse": ("0.01*x*dt + 0.3*x*dW", lambda d: total("1/x", d, "cost"), {}, 0.081, 0.079),
    "an exponential": ("0.1*dt + dW", lambda d: total("exp(0.2*x)", d), {}, 0.041, 0.04),
    "until ruin": ("(0.05*x - 5000)*dt + 20000*dW", lambda d: total("x", d, at_ruin=0), {}, 0.051, 0.05),
    "crashes": ("0.08*x*dt - Y*x*dN", lambda d: total("x", d), claims("Uniform(min=0, max=0.4)", 0.1), 0.061, 0.06),
    "regimes": ("g[i]*x*dt + 0.2*x*dW", lambda d: total("x", d), regimes([0.1, -0.06], 0.06, 0.06), 0.061, 0.059),
    "a further state": ("dW", lambda d: total("v", d, "cost"), further("0.06*v*dt + 0.1*v*dW2"), 0.061, 0.06),
    "a bounded control": (
        "u*x*dt + x*dW",
        lambda d: total("x", d, at_ruin=0),
        {"controls": {"u": [0, 0.1]}},
        0.11,
        0.1,
    ),
    "dividends": ("(1 + 0.05*x)*dt + dW", lambda d: {"kind": "dividends", "discount": d}, {}, 0.051, 0.049),
}


@pytest.mark.parametrize("name", BORDERS)
def test_the_value_is_finite_just_where_the_discount_outgrows_the_payoff(name):
    dynamics, objective, keys, enough, too_little = BORDERS[name]
    finite, infinite = (model(dynamics, objective(discount), **keys).facts() for discount in (enough, too_little))
    assert not why_infinite(finite)
    assert growth(finite, None).outcome == "proved"
    assert "infinite" in why_infinite(infinite)
    assert growth(infinite, None).outcome == "open"


@pytest.mark.parametrize(
    ("payoff", "finite", "infinite"),
    [
        ("x^2", "Lomax(shape=2.1, scale=10000)", "Lomax(shape=2, scale=10000)"),
        ("exp(-x)", "Exponential(rate=1.1)", "Exponential(rate=1)"),
        ("exp(-x/1000)", "Uniform(min=0, max=5)", "Lognormal(mu=0, sigma=1)"),
    ],
)
def test_a_claim_needs_the_payoffs_moment(payoff, finite, infinite):
    light, heavy = (model("dt - Y*dN", at_the_horizon(payoff, "cost"), **claims(law)) for law in (finite, infinite))
    assert not why_infinite(light.facts())
    assert growth(light.facts(), None).outcome == "proved"
    assert "no finite mean" in why_infinite(heavy.facts())


def test_without_a_discount_ruin_must_come_soon():
    falling, level = (model(f"{drift}*dt + dW", total("1", at_ruin=0)).facts() for drift in (-0.01, 0))
    assert growth(falling, None).outcome == "proved"
    assert "mean time is infinite" in why_infinite(level)
    paying = model("(1 - u)*dt + dW", total("u", at_ruin=0), controls={"u": [0, 2]})
    assert growth(paying.facts(), None).outcome == "open"
    assert "never stops" in why_infinite(model("-x*dt + dW", total("x^2", kind="cost")).facts())


@pytest.mark.parametrize(
    ("dynamics", "objective", "keys"),
    [
        # At equal rates, waiting gains only the premium.
        ("(1 + 0.05*x)*dt + dW", {"kind": "dividends", "discount": 0.05}, {}),
        # The surplus loses its mean as a strict local martingale does.
        ("0.08*x*dt + x^2*dW", total("x", 0.05), {}),
        # Ruin comes before the other state has grown.
        ("-dt + dW", total("v", 0.05, at_ruin=0), further("0.06*v*dt + 0.1*v*dW2")),
        # That state stays at zero.
        ("dW", total("v", 0.05), further("0.06*v*dt + 0.1*v*dW2", 0)),
        # Who bears the cost can stop the growth.
        ("(0.3*x + u)*dt + dW", total("x^2 + u^2", 0.1, "cost"), FREE),
        ("dt - u*Y*dN", at_the_horizon("-exp(-x)"), {"controls": {"u": [0, 1]}, **claims("Lomax(shape=3, scale=1)")}),
        # The regime that grows is never reached.
        ("g[i]*x*dt", total("x", 0.05), regimes([0.01, 0.2], 0, 0.01)),
        # The mean of the surplus grows, but it is ruined soon.
        ("(0.01*x - 1)*dt + x*dW", total("1", at_ruin=0), {}),
        ("dt + dW", total("exp(-x)", at_ruin=0), {}),
        # No time is left for a claim.
        ("-Y*dN", at_the_horizon("x^2") | {"horizon": 0}, claims("Lomax(shape=2, scale=1)")),
    ],
)
def test_a_finite_value_is_not_called_infinite(dynamics, objective, keys):
    assert not why_infinite(model(dynamics, objective, **keys).facts())


@pytest.mark.parametrize(
    ("dynamics", "objective", "keys", "region", "want"),
    [
        ("(0.2*x - 1)*dt", total("x", 0.1, at_ruin=0), {}, "x is large", 2.540333),
        ("u*x*dt + 0.1*x*dW", total("x*(0.004 - u^2/2)", 0.1), {"controls": {"u": [0, 0.2]}}, "x is neg", 0.110557),
    ],
)
def test_a_value_that_is_infinite_only_out_of_reach_is_solved(dynamics, objective, keys, region, want):
    problem = model(dynamics, objective, **keys)
    assert region in where_infinite(problem.facts())
    solution = ruinlab.solve(problem)
    assert solution.value(2) == pytest.approx(want, rel=1e-3)
    assert not solution.verified
    assert region in solution.verification["growth"].statement


@pytest.mark.parametrize(
    ("dynamics", "running", "state"),
    [
        # The reflection holds v back.
        ("dW", "v", {"dynamics": "0.2*v*dt", "range": [0, 2]}),
        # Both states grow, but their difference does not.
        ("0.2*x*dt + dW", "(x - v)^2", {"dynamics": "(1.2*x - v)*dt + dW2"}),
    ],
)
def test_coefficients_may_diverge_where_the_value_does_not(dynamics, running, state):
    problem = model(dynamics, total(running, 0.1), states={"v": state | {"start": 1}})
    assert "infinite" not in ruinlab.derive(problem).refusals["value"]


def test_a_control_that_can_reach_the_infinite_region_makes_it_infinite_everywhere():
    def invested(bounds):
        return model("(0.08*x + u)*dt + 0.2*x*dW", total("x - 50*u^2", 0.05), controls={"u": bounds}).facts()

    assert "as fast as the discount" in why_infinite(invested([0, INF]))
    # Here the surplus cannot be raised, so below zero the loss is infinite instead.
    assert "x is negative too" in why_infinite(invested([-INF, 0]))


def test_the_value_is_infinite_at_the_critical_discount_itself():
    controls = {"u": [-INF, INF], "c": [0, INF]}
    critical = model("(0.03*x + 0.05*u - c)*dt + 0.2*u*dW", total("sqrt(c)", 0.04625), controls=controls)
    with pytest.raises(InfiniteValueError):
        ruinlab.solve(critical)


@pytest.mark.parametrize("method", ["auto", "grid"])
def test_no_method_overrules_an_infinite_value(method):
    growing = model("g*x*dt + 0.2*x*dW", total("x", "d"), parameters={"g": 0.08, "d": 0.05})
    with pytest.raises(InfiniteValueError, match="g >= d"):
        ruinlab.solve(growing, method=method)
    # Only the trial solution shows this one.
    controls = {"u": [-INF, INF], "c": [0, INF]}
    patient = model("(0.02*x + 0.08*u - c)*dt + 0.2*u*dW", total("sqrt(c)", 0.03), controls=controls)
    with pytest.raises(InfiniteValueError, match="no limit as the horizon recedes"):
        ruinlab.solve(patient, method=method)


def test_the_finding_follows_the_values_and_leaves_the_equations():
    growing = model("g*x*dt + 0.2*x*dW", total("x", 0.05), parameters={"g": 0.08})
    derivation = ruinlab.derive(growing)
    assert derivation["hjb"].has(sp.Derivative)
    with pytest.raises(ruinlab.RuinlabError, match="infinite"):
        derivation["value"]
    assert ruinlab.solve(growing.replace(g=0.04)).value(1) == pytest.approx(100)


def test_a_free_gain_is_infinite_only_if_it_can_be_reached():
    def invested(premium):
        return model("u*v*dt + u*dW", at_the_horizon("x"), controls={"u": [0, INF]}, states={"v": premium}).facts()

    assert "linear in u" in why_infinite(invested({"dynamics": "-v*dt + dW2", "start": -1}))
    assert not why_infinite(invested({"dynamics": "-v*dt", "start": -1}))


@pytest.mark.parametrize(
    ("dynamics", "objective", "value", "reason"),
    [
        ("x^2*dW", at_the_horizon("x"), in_time(x), "strict local martingale"),
        # Both solve the equation, whose value is 100 x.
        (
            "0.04*x*dt",
            total("x", 0.05, at_ruin=0),
            for_ever(100 * x + x ** sp.Rational(5, 4)),
            "as fast as the discount",
        ),
        ("0.04*x*dt", total("x", 0.05, at_ruin=0), for_ever(100 * x - x ** sp.Rational(5, 4)), "sign that no payoff"),
        ("-dt + dW", {"kind": "ruin"}, for_ever(sp.S.Half), "ruin is certain"),
    ],
)
def test_a_solution_that_is_not_the_value_is_rejected(dynamics, objective, value, reason):
    with pytest.raises(NotTheValueError, match=reason):
        growth(model(dynamics, objective).facts(), value)


def test_an_exponential_of_an_affine_model_is_a_true_martingale():
    keys = {**FREE, **further("(1 - v)*dt + sqrt(v)*dW2")}
    facts = model("u*v*dt + u*sqrt(v)*dW", at_the_horizon("-exp(-x)"), **keys).facts()
    assert "true martingale" in growth(facts, in_time(-sp.exp(-x - B * v), {u: A})).statement
    # With the square of the variance in the exponent, the tilted variance may explode.
    assert growth(facts, in_time(-sp.exp(-x - B * v**2), {u: A})).outcome == "open"


def test_with_bounded_controls_the_limit_must_hold_for_every_policy():
    def found(dynamics, objective, value, **keys):
        facts = model(dynamics, objective, controls={"u": [0, 1]}, **keys).facts()
        return growth(facts, in_time(value, {u: sp.S.Zero}))

    # With u = 1 the surplus loses its mean, which a minimiser likes.
    assert found("u*x^2*dW", at_the_horizon("x", "cost"), x).outcome == "open"
    assert "any other policy" in found("u*x*dW", at_the_horizon("x", "cost"), x).statement
    assert "Fatou" in found("u*x^2*dW", at_the_horizon("x^2"), x**2).statement
    # A policy that keeps claims without the moment is no rival.
    insured = found("u*dt - u*Y*dN", at_the_horizon("-exp(-2*x)"), -sp.exp(-2 * x), **claims("Exponential(mean=1)"))
    assert insured.outcome == "proved"
    jumping = found("u*x*(exp(Y) - 1)*dN", at_the_horizon("-1/x"), -1 / x, **claims("Normal(mean=-0.1, sd=0.1)"))
    assert jumping.outcome == "proved"


@pytest.mark.parametrize(("cost", "is_infinite"), [("200*sqrt(u)", True), ("5*log(1 + u)", True), ("2*u", False)])
def test_a_linear_gain_outgrows_a_concave_cost(cost, is_infinite):
    problem = model("u*dt + dW", at_the_horizon("x") | {"running": f"-{cost}"}, controls={"u": [0, INF]})
    assert bool(why_infinite(problem.facts())) == is_infinite


@pytest.mark.parametrize(
    ("drift", "running", "is_checked"),
    [
        ("u", "x^2 - u^2", False),
        ("u*x", "x - u^2", False),
        ("u", "x - u^2", True),
        ("u", "-x^2 - u^2", True),
        ("u", "tanh(x) - sqrt(u)", True),
    ],
)
def test_a_push_without_a_bound_must_cost_more_than_it_gains(drift, running, is_checked):
    problem = model(f"{drift}*dt + dW", total(running, 0.1), controls={"u": [0, INF]})
    assert (not unchecked_push(problem.facts())) == is_checked


@pytest.mark.parametrize(("push", "outcome"), [(1, "proved"), (0.4, "open")])
def test_a_pole_inside_the_line_is_kept_off_from_both_sides(push, outcome):
    assert admissibility(model(f"{push}/x*dt + dW", at_the_horizon("x^2")).facts(), None).outcome == outcome


def test_the_statements_say_what_was_used():
    bessel = model("1/x*dt + dW", at_the_horizon("1/x")).facts()
    assert "meets Feller's condition" in admissibility(bessel, in_time(1 / x)).statement
    facts = model("u*dt + u*dW", total("log(x)", 0.1), **FREE).facts()
    assert "at most like a power of x." in growth(facts, for_ever(10 * sp.log(x), {u: x})).statement


def test_a_policy_must_hold_the_state_back():
    facts = model("(0.3*x + u)*dt + dW", total("x^2 + u^2", 0.1, "cost"), **FREE).facts()
    assert growth(facts, for_ever(x**2 + 10, {u: -x})).outcome == "proved"
    with pytest.raises(NotTheValueError):
        growth(facts, for_ever(x**2 + 10, {u: -x / 5}))


@pytest.mark.parametrize(
    ("drift", "outcome"), [("x - x^3", "proved"), ("x^2 - x^3", "proved"), ("x^2", "open"), ("exp(x)", "open")]
)
def test_only_an_outward_drift_can_explode(drift, outcome):
    assert admissibility(model(f"({drift})*dt + x^2*dW", at_the_horizon("tanh(x)")).facts(), None).outcome == outcome


def test_a_pole_needs_fellers_condition():
    keys = {"parameters": {"nu": 1.4}, **FREE, **further("(1 - v)*dt + nu*sqrt(v)*dW2")}
    calm, candidate = model("u*dt + u*sqrt(v)*dW", at_the_horizon("x"), **keys), in_time(x, {u: 1 / v})
    found = admissibility(calm.facts(), candidate)
    assert found.outcome == "proved"
    assert "nu^2" in found.statement
    assert "Feller" in admissibility(calm.replace(nu=1.42).facts(), candidate).statement


@pytest.mark.parametrize(("policy", "outcome"), [(A * x, "proved"), (A, "open"), (x / (1 - t), "open")])
def test_the_policy_must_keep_the_wealth_positive(policy, outcome):
    facts = model("u*dt + u*dW", at_the_horizon("log(x)"), **FREE).facts()
    assert admissibility(facts, in_time(sp.log(x) + B, {u: policy})).outcome == outcome


def test_a_solution_must_be_zero_where_the_surplus_can_rest():
    facts = model("(0.1*x - 1 + u)*dt + u*dW", {"kind": "ruin"}, controls={"u": [0, 1]}).facts()

    def zero_from(level):
        below, above = ((1 - x / level) ** 6,), (sp.S.Zero,)
        return Candidate(x, (Piece(sp.S.Zero, level, below, ({u: 1},)), Piece(level, sp.oo, above, ({u: 0},))))

    assert "safe level" in growth(facts, zero_from(sp.Integer(10))).statement
    assert growth(facts, zero_from(sp.Integer(11))).outcome == "open"
