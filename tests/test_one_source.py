"""Reports, proofs and solvers read one derived system. A term that is added to it shows in all of them."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import sympy as sp
from helpers import injections, surplus, utility
from solver_models import MODELS, SOLVERS, value_by

import ruinlab
from derive.closed import rules
from derive.equations import building
from derive.equations.generator import averaged
from derive.equations.problem import problem_of
from derive.model import elaborate
from derive.process.process import Process
from derive.process.terms import Coupling, Derivative, JumpIntegral, Source, Trial
from derive.record.steps import Record
from numeric.operators.collocation import Collocation
from numeric.operators.equation import NumericEquation
from numeric.spaces.mesh import Mesh

x, Y = sp.symbols("x Y")
# Terms, each with the same thing as it is written in a model.
WRITTEN = {
    "drift": (Derivative(sp.Rational(1, 20), (x,)), " + dt/20"),
    "diffusion": (Derivative(sp.Rational(1, 8), (x, x)), " + dW9/2"),
    "jump": (JumpIntegral(sp.Rational(1, 10), ((x, -Y / 4),)), " - Y/4*dK"),
}
FOREIGN = [Source(sp.exp(-x)), Coupling(-x / 100), Derivative(sp.Rational(1, 100), (x, x, x))]


@pytest.fixture
def add_term(monkeypatch):
    """From its call on, every system has the term too."""
    honest = building.system_of

    def add(term):
        def system_of(facts):
            system = honest(facts)
            return replace(system, equations=tuple(replace(one, terms=(*one.terms, term)) for one in system.equations))

        monkeypatch.setattr(building, "system_of", system_of)
        monkeypatch.setattr(elaborate, "_ALIVE", {})

    return add


def test_every_solver_has_a_model():
    assert [solver.name for solver in SOLVERS] == list(MODELS)


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver.name)
@pytest.mark.parametrize("name", WRITTEN)
def test_an_added_term_changes_the_numbers_as_if_it_were_written(solver, name, add_term):
    (dynamics, keys), (term, text) = MODELS[solver.name], WRITTEN[name]
    keys = keys | {"K": "Poisson(rate=0.1)"}
    before, before_error = value_by(solver, surplus(dynamics, **keys))
    try:
        written = value_by(solver, surplus(dynamics + text, **keys))
    except ruinlab.RuinlabError:
        written = None
    add_term(term)
    added = value_by(solver, surplus(dynamics, **keys))
    assert (added is None) == (written is None)
    if added is not None:
        assert abs(added[0] - written[0]) <= added[1] + written[1] + 1e-13
        assert abs(added[0] - before) > added[1] + before_error or before == 1


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver.name)
@pytest.mark.parametrize("term", FOREIGN)
def test_a_foreign_term_is_declined_by_name(solver, term, add_term):
    add_term(term)
    dynamics, keys = MODELS[solver.name]
    model = surplus(dynamics, **keys)
    assert term.description in solver.objection(problem_of(model.facts()).features)
    with pytest.raises(ruinlab.RuinlabError, match="no method handles") as refusal:
        ruinlab.solve(model)
    assert term.description in str(refusal.value)


@pytest.mark.parametrize("term", FOREIGN)
def test_the_report_shows_an_added_term(term, add_term):
    plain = ruinlab.derive(surplus("0.5*dt + dW", None, injections(0.1)))["hjb"]
    add_term(term)
    derivation = ruinlab.derive(model := surplus("0.5*dt + dW", None, injections(0.1)))
    shown = term.applied(Trial(sp.Function("V")(x), partial(averaged, model.facts())))
    assert derivation["hjb"] - plain == shown and term.description in derivation.refusals["value"]


@pytest.mark.parametrize("term", FOREIGN)
def test_a_closed_form_that_ignores_a_term_fails_its_proof(term, add_term, monkeypatch):
    add_term(term)
    (rule,) = (rule for rule in rules.RULES if rule.name == "linear equations, pasted")
    monkeypatch.setattr(rule, "objection", lambda features: None)
    assert "does not satisfy the equation" in ruinlab.derive(surplus("1.5*dt - Y*dN")).refusals["value"]


def test_a_discretisation_raises_on_a_term_that_it_does_not_know():
    equation = NumericEquation(surplus("dt + dW").facts(), 1e-4)
    with pytest.raises(ruinlab.RuinlabError, match="cannot discretise a term of the type Source"):
        Collocation(equation, Mesh(np.arange(3.0), 2)).assembled([*equation.terms, FOREIGN[0]], np.empty((0, 4)))


def test_the_generator_of_several_states_has_its_cross_term():
    v, rho, value = sp.Symbol("v"), sp.Symbol("rho"), sp.Function("V")(x, sp.Symbol("v"))
    jump = JumpIntegral(sp.Integer(2), ((x, -1), (v, v)))
    process = Process((x, v), (1, -v), ((x, 0), (0, 3)), ((1, rho), (rho, 1)), (jump,))
    local = value.diff(x) - v * value.diff(v) + x**2 * value.diff(x, 2) / 2 + 9 * value.diff(v, 2) / 2
    expected = local + 3 * rho * x * value.diff(x, v) + 2 * (value.func(x - 1, 2 * v) - value)
    assert sp.expand(process.generator(Trial(value, lambda after: after)) - expected) == 0


def test_a_surplus_that_may_be_negative_keeps_its_branches():
    derivation = ruinlab.derive(surplus("(0.02*x if x > 0 else 0.1*x)*dt + dW", None, utility("-exp(-x)")))
    assert derivation["hjb"].has(sp.Piecewise) and "value" in derivation.refusals


@pytest.mark.parametrize("name", ["kasumo", "gerber-shiu"])
def test_each_pass_to_the_volterra_equation_takes_what_the_last_one_gave(name):
    (section,) = (s for s in ruinlab.derive(ruinlab.load(name)).sections if s.title == "The Volterra equation")
    chain = [step for step in section.steps if step.rule != "Boundary condition"]
    assert len(chain) > 4 and all(later.input == earlier.output for earlier, later in pairwise(chain))


@pytest.mark.parametrize(
    ("model", "rule", "result"),
    [
        ("classical", "Itô's formula", "generator"),
        ("classical", "Exponential trial", "lundberg_equation"),
        ("gerber-shiu", "The penalty's term", "penalty_rate"),
    ],
)
def test_a_result_is_the_output_of_its_step(model, rule, result, monkeypatch):
    honest, before = Record.step, ruinlab.derive(ruinlab.load(model))[result]

    def step(record, name, given, output, note=""):
        doubled = {part: sp.Eq(2 * part.lhs, 2 * part.rhs, evaluate=False) for part in output.atoms(sp.Eq)}
        return honest(record, name, given, output.xreplace(doubled) if name == rule else output, note)

    monkeypatch.setattr(Record, "step", step)
    monkeypatch.setattr(elaborate, "_ALIVE", {})
    assert ruinlab.derive(ruinlab.load(model))[result] != before


@pytest.mark.parametrize("name", ["classical", "browne", "dividends-reinsurance", "renewal", "chung-cedent"])
def test_every_step_has_an_input(name):
    assert all(step.input != sp.Tuple() for step in ruinlab.derive(ruinlab.load(name)).steps)
