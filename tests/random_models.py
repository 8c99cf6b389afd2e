"""Randomly composed models, each of which can be written in several ways that mean the same."""

import random
import re
from dataclasses import dataclass

import numpy as np

import ruinlab

INF = float("inf")
# Each has the mean m.
LAWS = [
    "Exponential(mean=m)",
    "Gamma(shape=2, scale=m/2)",
    "Uniform(min=0, max=2*m)",
    "Lomax(shape=4, scale=3*m)",
    "Pareto(shape=3, min=2*m/3)",
]
OBJECTIVES = ["ruin", "discounted", "horizon", "penalty", "injections", "dividends", "exponential", "two-term", "power"]
# Each of these is a name that SymPy, Python or the derivation itself has a use for.
AWKWARD = {
    "x": "s",
    "r": "pi",
    "m": "z",
    "Y": "γ",
    "N": "S",
    "lambda": "I",
    "theta": "R",
    "eta": "V",
    "delta": "phi",
    "u": "kappa",
    "v": "B",
    "mu": "y",
    "sigma": "C",
    "beta": "w",
    "T": "A",
    "k": "q",
}


@dataclass(frozen=True)
class Wording:
    """One way to write a model down."""

    money: float = 1
    time: float = 1
    renamed: bool = False
    split: bool = False
    # Whether shares are written as amounts of money, and amounts as shares.
    converted: bool = False
    # In typical claims, a bound for the controls that have none. The optimal policy stays far below it.
    far_bound: float = INF


@dataclass(frozen=True)
class Recipe:
    objective: str
    claims: str
    law: str
    treaty: str
    investment: str
    numbers: tuple[tuple[str, float], ...]

    @classmethod
    def drawn(cls, seed):
        draw = random.Random(seed)

        def between(low, high):
            return round(draw.uniform(low, high), 3)

        objective = OBJECTIVES[seed % len(OBJECTIVES)]
        claims, treaty = draw.choice(["jumps", "diffusion"]), draw.choice(["none", "quota", "cap"])
        investment = draw.choice(["none", "none", "free", "long", "no borrowing", "crash"])
        if objective == "penalty":
            claims = "jumps"
        # With an unbounded amount to invest, the dividends are infinite.
        if objective == "dividends" and investment != "none":
            investment = "no borrowing"
        if objective == "power":
            claims, treaty, investment = "none", "none", draw.choice(["no borrowing", "crash"])
        if objective in ("exponential", "two-term") and investment == "no borrowing":
            investment = "long"
        is_light = objective in ("exponential", "two-term") and claims == "jumps"
        theta = between(0.3, 0.8)
        numbers = {
            "lambda": between(0.5, 2),
            "theta": theta,
            "eta": round(theta * draw.uniform(0.4, 0.85), 3),
            "r": draw.choice([0, 0, between(0.01, 0.03)]),
            "beta": draw.choice([0, between(0.3, 1.2)]),
            "mu": between(0.05, 0.12),
            "sigma": between(0.2, 0.4),
            "k": between(0.1, 0.3),
            "delta": between(0.04, 0.12),
            "T": between(1, 4),
        }
        # The dividends are infinite too if the stock outgrows the discount.
        if objective == "dividends" and investment != "none":
            numbers["delta"] = round(numbers["delta"] + numbers["mu"], 3)
        return cls(
            objective, claims, draw.choice(LAWS[: 3 if is_light else 5]), treaty, investment, (*numbers.items(),)
        )

    @property
    def maximises(self):
        return self.objective in ("dividends", "exponential", "two-term", "power")

    def points(self, wording):
        return wording.money * np.array([0.4, 1.5, 6])

    def unit_of_value(self, wording):
        return wording.money if self.objective in ("penalty", "injections", "dividends") else 1

    def model(self, wording):
        keys = self._keys(wording)
        return ruinlab.Model(**(_renamed(keys) if wording.renamed else keys))

    def _keys(self, wording):
        money, time, far = wording.money, wording.time, wording.far_bound
        scales = dict.fromkeys(("lambda", "r", "mu", "delta"), 1 / time)
        scales |= {"beta": money / time**0.5, "sigma": time**-0.5, "T": time}
        parameters = {"m": money} | {name: value * scales.get(name, 1) for name, value in self.numbers}
        controls, sources, terms = {}, {"Y": self.law}, ["r*x*dt"]
        retained = "Y"
        if self.treaty == "quota":
            retained, controls["u"] = ("u/m*Y", [0, "m"]) if wording.converted else ("u*Y", [0, 1])
        if self.treaty == "cap":
            retained = "min(Y, u*m)" if wording.converted else "min(Y, u)"
            controls["u"] = [0, far if wording.converted else far * money]
        if self.claims != "none":
            terms += [f"lambda*(theta*E({retained}) - (theta - eta)*m)*dt", "beta*dW0"]
        if self.claims == "diffusion":
            terms.append(f"sqrt(lambda*E(({retained})^2))*dW1")
        if self.claims == "jumps":
            terms += [f"lambda*E({retained})*dt", f"(-{retained})*" + ("(dN + dN2)" if wording.split else "dN")]
            sources |= _poisson("N", "lambda", wording.split)
        if self.investment != "none":
            if self.investment == "no borrowing" or self.objective == "power":
                amount, controls["v"] = ("v", [0, "x"]) if wording.converted else ("v*x", [0, 1])
            else:
                amount, top = ("v*m", far) if wording.converted else ("v", far * money)
                controls["v"] = [-top if self.investment == "free" else 0, top]
            terms.append(f"{amount}*((mu - r)*dt + sigma*dW2)")
            if self.investment == "crash":
                terms.append(f"(-k*{amount})*" + ("(dK + dK2)" if wording.split else "dK"))
                sources |= _poisson("K", "lambda/40", wording.split)
        objective = {
            "ruin": {"kind": "ruin"},
            "discounted": {"kind": "ruin", "discount": "delta"},
            "horizon": {"kind": "ruin", "horizon": "T"},
            "penalty": {"kind": "ruin", "discount": "delta", "penalty": "deficit + m/2"},
            "injections": {"kind": "capital_injections", "discount": "delta"},
            "dividends": {"kind": "dividends", "discount": "delta"},
            "exponential": {"kind": "utility", "horizon": "T", "utility": "-exp(-0.4*x/m)"},
            "two-term": {"kind": "utility", "horizon": "T", "utility": "-exp(-0.2*x/m) - exp(-0.4*x/m)"},
            "power": {"kind": "utility", "horizon": "T", "utility": "-m/x"},
        }[self.objective]
        keys = {"state": "x", "dynamics": " + ".join(terms), "parameters": parameters, "random": sources}
        return keys | {"controls": controls, "objective": objective}


def _poisson(name, rate, split):
    if not split:
        return {name: f"Poisson(rate={rate})"}
    return {name: f"Poisson(rate=0.3*{rate})", f"{name}2": f"Poisson(rate=0.7*{rate})"}


def _renamed(part):
    if isinstance(part, dict):
        return {_renamed(key): _renamed(value) for key, value in part.items()}
    if isinstance(part, list):
        return [_renamed(entry) for entry in part]
    if isinstance(part, str):
        return re.sub(r"\w+", lambda name: (AWKWARD | {"dN": "dS"}).get(name[0], name[0]), part)
    return part
