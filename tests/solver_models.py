"""A model for each solver, and its value by that solver alone."""

import numpy as np
from helpers import LOMAX, injections

from derive.equations.problem import features_of
from numeric.solvers import registry
from numeric.solvers.options import Options

SAMPLE = np.random.default_rng(0).exponential(size=40)
DIVIDENDS = {"kind": "dividends", "discount": 0.1}
SHARE = {"b": [0, 1]}
# For each solver, a model that it takes: its dynamics, and its other arguments.
MODELS = {
    "the long-run criterion": ("0.9*dt - Y*dN", {}),
    "a closed form": ("1.5*dt - Y*dN", {}),
    "block-by-block": ("1.5*dt - Y*dN", {"Y": "Gamma(shape=2, rate=2)"}),
    "the Volterra march": ("1.5*dt - Y*dN", {"Y": LOMAX}),
    "the even grid": ("1.5*dt - Y*dN", {"Y": SAMPLE}),
    "the method of lines for a sample": ("1.5*dt - Y*dN", {"Y": SAMPLE, "objective": {"kind": "ruin", "horizon": 1}}),
    "blurring the sample": ("1.5*dt - Y*dN", {"Y": SAMPLE, "objective": injections(0.1)}),
    "the method of lines": ("1.5*dt + dW - Y*dN", {"objective": {"kind": "ruin", "horizon": 1}}),
    "the scale function": ("1.5*dt - Y*dN", {"Y": LOMAX, "objective": DIVIDENDS}),
    "the equation for V/V'": ("(b - 0.5)*dt + b*dW", {"objective": DIVIDENDS, "controls": SHARE}),
    "collocation": ("1.5*dt - Y*dN", {"Y": LOMAX, "objective": injections(0.1)}),
    "collocation with a penalty": ("1.5*dt - Y*dN", {"Y": LOMAX, "objective": {"kind": "ruin", "penalty": "deficit"}}),
    "collocation between claims": ("1.5*dt - Y*dN", {"Y": LOMAX, "N": "Renewal(wait=Gamma(shape=2, rate=2))"}),
    "policy iteration": ("(1.8*b - 0.5)*dt - b*Y*dN", {"controls": SHARE}),
    "the grid": ("1.5*dt - Y*dN", {"objective": {"kind": "ruin", "discount": 0.1}}),
}
# Those for several states have their own tests of an added term, beside their derivations.
SOLVERS = [solver for solver in registry.SOLVERS if solver not in registry.SEVERAL]


def value_by(solver, model):
    """None if the solver declines."""
    facts = model.facts()
    if solver.objection(features_of(facts)):
        return None
    grid = {"step": 0.025, "upper": 60} if solver.name == "block-by-block" else {}
    options = Options(method=solver.methods[0], **grid)
    with np.errstate(all="ignore"):
        function = solver.run(registry.Task(model, facts, options, max(solver.tolerance, 1e-4)))
        return None if function is None else function.evaluate(np.array([1.0]))
