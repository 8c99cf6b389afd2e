import numpy as np
import sympy as sp

import ruinlab

LOMAX = "Lomax(shape=3, scale=2)"
INF = float("inf")
CLASSICAL = {"r": 0, "sigma1": 0, "sigma2": 0}


def surplus(dynamics, parameters=None, objective=None, controls=None, assume=(), **random):
    """A model in x, with unit-rate exponential claims Y on N unless told otherwise."""
    return ruinlab.Model(
        state="x",
        dynamics=dynamics,
        parameters=parameters,
        controls=controls,
        assume=assume,
        random={"N": "Poisson(rate=1)", "Y": "Exponential(mean=1)"} | random,
        objective=objective or {"kind": "ruin"},
    )


def utility(function, horizon=2):
    return {"kind": "utility", "utility": function, "horizon": horizon}


def injections(discount):
    return {"kind": "capital_injections", "discount": discount}


def same(first, second):
    return sp.simplify(first - second) == 0


def assert_covers(solution, x, truth, slack=0.0):
    """The stated error covers the real one. A missed tolerance warns, and so fails too."""
    assert np.all(np.abs(solution.value(x) - truth) <= solution.error(x) + slack + 1e-14 * np.abs(truth))
