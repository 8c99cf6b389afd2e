"""Dividends, free treaties and jumps of any form, combined with each other and with further states and criteria."""

import ruinlab

INF = float("inf")
CLAIMS = {"N": "Poisson(rate=1)", "Y": "Exponential(mean=1)"}
SIZES, TREATY = {"Y": "Exponential(mean=1)"}, {"R": [0, "Y"]}
PRICED = "(1.3 - E(Y) - 0.3*E(Y - R) - 0.1*E((Y - R)^2))*dt + sqrt(E(R^2))*dW"
CARA = {"kind": "utility", "utility": "-exp(-x/2)", "horizon": 2}


def model(dynamics, objective, **keys):
    return ruinlab.Model(state="x", dynamics=dynamics, objective=objective, **keys)


def dividends(**keys):
    return {"kind": "dividends", "discount": 0.1, **keys}


MODELS = {
    "lumps with claims": lambda: model("1.8*dt - Y*dN", dividends(fixed_cost=0.3, received=0.9), random=CLAIMS),
    "rescue with claims": lambda: model("1.6*dt - Y*dN", dividends(injection_cost=1.3), random=CLAIMS),
    "a rate with claims": lambda: model(
        "(2 - l)*dt - Y*dN",
        {"kind": "reward", "running": "l", "at_ruin": 0, "discount": 0.1},
        random=CLAIMS,
        controls={"l": [0, 0.8]},
    ),
    "lumps and rescue": lambda: model("0.6*dt + dW", dividends(fixed_cost=0.2, injection_cost=1.5)),
    "lumps under regimes": lambda: model(
        "mu[i]*dt + dW",
        dividends(fixed_cost=0.2),
        parameters={"mu": [0.9, 0.3]},
        states={"i": {"values": [1, 2], "generator": [[-0.5, 0.5], [1, -1]], "start": 1}},
    ),
    "a treaty with dividends": lambda: model(PRICED, dividends(), random=SIZES, controls=TREATY),
    "a treaty under utility": lambda: model(PRICED, CARA, random=SIZES, controls=TREATY),
    "a treaty of jumps under utility": lambda: model(
        "(1.3 - 1.3*E(Y - R))*dt - R*dN", CARA, random=CLAIMS, controls=TREATY
    ),
    "a treaty of jumps under mean-variance": lambda: model(
        "(1.3 - 1.3*E(Y - R) - 0.1*E((Y - R)^2))*dt - R*dN",
        {"kind": "mean_variance", "aversion": 0.5, "horizon": 2},
        random=CLAIMS,
        controls=TREATY,
    ),
    "a treaty of jumps under ruin": lambda: model(
        "(1.3 - 1.5*E(Y - R))*dt - R*dN", {"kind": "ruin"}, random=CLAIMS, controls=TREATY
    ),
    "normal jumps with dividends": lambda: model(
        "0.5*dt + 0.5*dW + Z*dN", dividends(), random={"N": "Poisson(rate=1)", "Z": "Normal(mean=-0.1, sd=0.6)"}
    ),
}
