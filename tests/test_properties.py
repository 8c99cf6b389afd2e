"""What must hold for every model."""

import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import ruinlab

seeded = settings(derandomize=True, deadline=None, max_examples=30, database=None, phases=[Phase.generate])
POINTS = np.array([0, 1e-6, 0.1, 1, 3, 10, 30, 100])
NAMES = {"x": "x", "c": "c", "r": "r", "a": "a", "b": "b", "l": "lambda", "m": "m", "Y": "Y", "N": "N"}
# Each of these is a name that SymPy, Python or the derivation itself has a use for.
AWKWARD = {"x": "s", "c": "R", "r": "pi", "a": "phi", "b": "E", "l": "I", "m": "z", "Y": "γ", "N": "S"}


def amount(low, high):
    return st.integers(round(100 * low), round(100 * high)).map(lambda n: n / 100)


models = st.fixed_dictionaries(
    {
        "c": amount(-0.5, 4),
        "r": st.just(0) | amount(0.02, 0.2),
        "a": st.sampled_from([0, 0.001]) | amount(0.1, 2),
        "b": st.just(0) | amount(0.01, 0.3),
        "l": amount(0.2, 2),
        "m": amount(0.3, 2),
        "law": st.sampled_from(["Exponential(mean={m})", "Lomax(shape=2.5, scale={m})"]),
    }
)


def build(drawn, names=NAMES, money=1):
    values = {key: drawn[key] * (money if key in "cam" else 1) for key in "crablm"}
    return ruinlab.Model(
        state=names["x"],
        dynamics="({c} + {r}*{x})*dt + {a}*dW1 + {b}*{x}*dW2 - {Y}*d{N}".format(**names),
        parameters={names[key]: value for key, value in values.items()},
        random={names["N"]: "Poisson(rate={l})".format(**names), names["Y"]: drawn["law"].format(**names)},
        correlations={"W1, W2": -0.3},
        objective={"kind": "ruin"},
    )


@seeded
@given(models)
def test_ruin_is_a_decreasing_probability(drawn):
    solution = ruinlab.solve(build(drawn))
    psi, error = solution.value(POINTS), solution.error(POINTS)
    assert np.all((psi >= 0) & (psi <= 1))
    assert np.all(np.diff(psi) <= error[1:])


@seeded
@given(models)
def test_ruin_stays_under_lundbergs_bound(drawn):
    mean_loss = drawn["l"] * drawn["m"]
    model = build(drawn | {"r": 0, "b": 0, "c": mean_loss + abs(drawn["c"]) + 0.05, "law": "Exponential(mean={m})"})
    derivation, psi = ruinlab.derive(model), ruinlab.solve(model).value(POINTS)
    assert np.all(psi <= [derivation.evaluate("bound", x) * (1 + 1e-12) for x in POINTS])


@seeded
@given(models)
def test_names_do_not_matter(drawn):
    plain, renamed = (ruinlab.solve(build(drawn, names)).value(POINTS) for names in (NAMES, AWKWARD))
    np.testing.assert_allclose(renamed, plain, rtol=1e-9)


@seeded
@given(models, st.sampled_from([1e-4, 1e6, 3e9]))
def test_the_unit_of_money_does_not_matter(drawn, money):
    plain, rescaled = ruinlab.solve(build(drawn)), ruinlab.solve(build(drawn, money=money))
    np.testing.assert_allclose(rescaled.value(POINTS * money), plain.value(POINTS), rtol=1e-8)


def test_kernel_does_not_depend_on_names():
    drawn = {"c": 2, "r": 0.1, "a": 1, "b": 0.2, "l": 1, "m": 1, "law": "Lomax(shape=2.5, scale={m})"}
    plain, renamed = (ruinlab.derive(build(drawn, names)).evaluate("kernel", 3, 1) for names in (NAMES, AWKWARD))
    assert plain == renamed
