"""Models with further states, time or consumption that no bundled example has. Each needs a different route."""

import ruinlab

INF = float("inf")
FREE = [-INF, INF]
EXPONENTIAL = {"kind": "utility", "utility": "-exp(-m*x)/m", "horizon": "T"}
POWER = {"kind": "utility", "utility": "x^(1 - gamma)/(1 - gamma)", "horizon": "T"}
LOG = {"kind": "utility", "utility": "log(x)", "horizon": "T"}
VARIANCE = {"dynamics": "k*(delta - v)*dt + sigma*sqrt(v)*dW2", "start": 0.04, "range": [0, INF]}
HESTON = {"r": 0.04, "xi": 1.5, "k": 2, "delta": 0.05, "sigma": 0.3, "rho": -0.6, "T": 4}
CHAIN = {"values": [1, 2], "generator": [[-0.3, 0.3], [0.9, -0.9]], "start": 1}


def heston(dynamics, objective=EXPONENTIAL, controls=None, states=None, random=None, trial=None, **parameters):
    return {
        "dynamics": f"(r*x + pi*xi*v)*dt + pi*sqrt(v)*dW1 {dynamics}",
        "states": {"v": VARIANCE} | (states or {}),
        "parameters": HESTON | parameters,
        "correlations": {"W1, W2": "rho"},
        "controls": {"pi": FREE} | (controls or {}),
        "random": random,
        "objective": objective,
        "trial": trial,
    }


def merton(objective, controls=None, more="", states=None, trial=None, **parameters):
    return {
        "dynamics": f"(r*x + pi*(mu - r))*dt + pi*sigma*dW {more}",
        "parameters": {"r": 0.03, "mu": 0.09, "sigma": 0.2, "gamma": 2.5, "T": 5} | parameters,
        "controls": {"pi": FREE} | (controls or {}),
        "objective": objective,
        "states": states,
        "trial": trial,
    }


def premium(objective, **parameters):
    return {
        "dynamics": "(r*x + pi*s*z)*dt + pi*s*dW1",
        "states": {"z": {"dynamics": "k*(zbar - z)*dt + nu*dW2", "start": 0.2}},
        "parameters": {"r": 0.03, "s": 0.2, "k": 0.5, "zbar": 0.3, "nu": 0.2, "rho": -0.5, "T": 3} | parameters,
        "correlations": {"W1, W2": "rho"},
        "controls": {"pi": FREE},
        "objective": objective,
    }


def regime_ruin(dynamics="c[i]*dt - Y*dN", claims="Exponential(mean=mu[i])", objective=None, **parameters):
    return {
        "dynamics": dynamics,
        "states": {"i": CHAIN},
        "parameters": {"c": [2, 3], "lambda": [1, 1.5], "mu": [1, 2]} | parameters,
        "random": {"N": "Poisson(rate=lambda[i])", "Y": claims},
        "objective": objective or {"kind": "ruin"},
    }


CLAIMS = {"N": "Poisson(rate=1.5)", "Y": "Exponential(mean=0.5)"}
CONSUMED = "c^(1 - gamma)/(1 - gamma)"
MODELS = {
    "mean-reverting premium": premium(POWER, gamma=3),
    "mean-reverting premium, exponential": premium(EXPONENTIAL, m=0.5),
    "mean-reverting premium, logarithmic": premium(LOG),
    "oscillating Riccati": premium(POWER, gamma=0.5, k=0.1, nu=0.4, rho=0.5, T=1),
    "Vasicek": {
        "dynamics": "(r*x + pi*s*l1)*dt + pi*s*dW1",
        "states": {"r": {"dynamics": "k*(rbar - r)*dt + nu*dW2", "start": 0.03}},
        "parameters": {"s": 0.2, "l1": 0.3, "k": 0.4, "rbar": 0.05, "nu": 0.02, "rho": 0.3, "gamma": 3, "T": 6},
        "correlations": {"W1, W2": "rho"},
        "controls": {"pi": FREE},
        "objective": POWER,
    },
    "two factors": heston(
        "+ x*y*dt", POWER, states={"y": {"dynamics": "0.5*(0.02 - y)*dt + 0.01*dW3", "start": 0.01}}, gamma=2
    ),
    "three halves": {
        "dynamics": "(r*x + pi*xi)*dt + pi*sqrt(v)*dW1",
        "states": {"v": {"dynamics": "k*v*(delta - v)*dt + s*v^(3/2)*dW2", "start": 0.04, "range": [0, INF]}},
        "parameters": {"r": 0.02, "xi": 0.05, "k": 20, "delta": 0.05, "s": 1, "rho": -0.5, "m": 1, "T": 2},
        "correlations": {"W1, W2": "rho"},
        "controls": {"pi": FREE},
        "objective": EXPONENTIAL,
    },
    "four halves": {
        "dynamics": "(r*x + pi*xi*(a*v + b))*dt + pi*(a*sqrt(v) + b/sqrt(v))*dW1",
        "states": {"v": VARIANCE},
        "parameters": HESTON | {"a": 0.9, "b": 0.01, "gamma": 3},
        "correlations": {"W1, W2": "rho"},
        "controls": {"pi": FREE},
        "objective": POWER,
    },
    "a bond under an exponential utility": {
        "dynamics": "(r*x + pi*0.01)*dt + pi*0.1*dW",
        "states": {"r": {"dynamics": "0.4*(0.05 - r)*dt - 0.02*dW", "start": 0.03}},
        "parameters": {"m": 0.5, "T": 4},
        "controls": {"pi": FREE},
        "objective": EXPONENTIAL,
    },
    "a habit": merton(
        {"kind": "reward", "running": "(c - h)^(1 - gamma)/(1 - gamma)", "discount": 0.1},
        {"c": FREE},
        "- c*dt",
        states={"h": {"dynamics": "(0.1*c - 0.3*h)*dt", "start": 0.03}},
        gamma=3,
    ),
    "fast regimes": {
        "dynamics": "(0.02*x + pi*p[i])*dt + pi*0.2*dW",
        "states": {"i": CHAIN | {"generator": [[-6, 6], [18, -18]]}},
        "parameters": {"p": [0.08, -0.02], "T": 20},
        "controls": {"pi": FREE},
        "objective": LOG,
    },
    "no interest": heston("+ 0.3*dt + dW0", m=0.5, r=0),
    "quota share of jumps": heston("+ (1.4*q - 0.2)*0.75*dt - q*Y*dN", controls={"q": [0, 1]}, random=CLAIMS, m=0.32),
    "excess of loss": heston(
        "+ (1.4*1.5*E(min(Y, b)) - 0.15)*dt - min(Y, b)*dN", controls={"b": [0, INF]}, random=CLAIMS, m=0.5
    ),
    "variance premium": heston(
        "+ (1 - 0.75*(1 - q) - 0.3*(1 - q)^2)*dt - q*Y*dN",
        controls={"q": [0, 1]},
        random={"N": "Poisson(rate=1.5)", "Y": "Gamma(shape=2, scale=0.25)"},
        m=0.5,
    ),
    "two bounded lines": {
        "dynamics": "(r*x + 0.5*q1 + 0.3*q2*(1 + t/10))*dt + q1*dW1 + 0.8*q2*dW2",
        "parameters": {"r": 0.1, "m": 0.35, "T": 6},
        "correlations": {"W1, W2": 0.3},
        "controls": {"q1": [0, 1], "q2": [0, 1]},
        "objective": EXPONENTIAL,
    },
    "capped hedge": heston("", controls={"pi": [0, 3.05]}, m=0.5),
    "jumps in the variance": heston(
        "",
        states={"v": VARIANCE | {"dynamics": VARIANCE["dynamics"] + " + Y*dN"}},
        random={"N": "Poisson(rate=0.5 + 2*v)", "Y": "Exponential(mean=0.03)"},
        m=0.5,
    ),
    "stochastic claim rate": {
        "dynamics": "(r*x + 1.3*0.5*l)*dt - Y*dN",
        "states": {"l": {"dynamics": "2*(1 - l)*dt + 0.5*sqrt(l)*dW", "start": 1, "range": [0, INF]}},
        "parameters": {"r": 0.03, "m": 0.3, "T": 3},
        "random": {"N": "Poisson(rate=l)", "Y": "Exponential(mean=0.5)"},
        "objective": EXPONENTIAL,
    },
    "income and a floor": merton(POWER | {"utility": "(x - 1)^(1 - gamma)/(1 - gamma)"}, more="+ 0.2*exp(0.01*t)*dt"),
    "a wage": merton(POWER, more="+ y*dt", states={"y": {"dynamics": "0.02*y*dt + 0.05*y*dW", "start": 0.3}}),
    "consumption and a bequest": merton(
        {"kind": "reward", "running": CONSUMED, "terminal": "2*" + POWER["utility"], "horizon": "T", "discount": 0.04},
        {"c": [0, INF]},
        "- c*dt",
    ),
    "consumption alone": merton({"kind": "reward", "running": CONSUMED, "horizon": "T"}, {"c": [0, INF]}, "- c*dt"),
    "logarithmic consumption": merton(
        {"kind": "reward", "running": "log(c)", "discount": 0.1}, {"c": [0, INF]}, "+ (0.1 - c)*dt"
    ),
    "exponential consumption": merton(
        {"kind": "reward", "running": "-exp(-c/2)", "discount": 0.1}, {"c": FREE}, "- c*dt + 0.3*dW2"
    ),
    "consumption under regimes": {
        "dynamics": "(r[i]*x + pi*(mu[i] - r[i]) - c)*dt + pi*0.2*dW",
        "states": {"i": CHAIN},
        "parameters": {"r": [0.03, 0.01], "mu": [0.1, 0.03], "gamma": 2},
        "controls": {"pi": FREE, "c": [0, INF]},
        "objective": {"kind": "reward", "running": CONSUMED, "discount": 0.1},
    },
    "a stock that crashes": {
        "dynamics": "(0.02*x + pi*0.08*(1 + t/10))*dt + pi*0.2*dW - pi*Y*dN",
        "parameters": {"gamma": 3, "T": 2},
        "random": {"N": "Poisson(rate=0.2)", "Y": "Discrete(values=[0.1, 0.4], probabilities=[0.7, 0.3])"},
        "controls": {"pi": FREE},
        "objective": POWER,
    },
    "a quadratic target": heston("+ 0.1*dt", {"kind": "cost", "terminal": "(x - 8)^2", "horizon": "T"}),
    "a tracking cost": {
        "dynamics": "(0.03*x + u - l)*dt + 0.5*dW1",
        "states": {"l": {"dynamics": "(1 - l)*dt + 0.3*dW2", "start": 1}},
        "controls": {"u": FREE},
        "objective": {"kind": "cost", "running": "(x - 2)^2 + u^2", "horizon": 2},
    },
    "a regulator for ever": {
        "dynamics": "(0.03*x + u)*dt + 0.5*dW",
        "controls": {"u": FREE},
        "objective": {"kind": "cost", "running": "(x - 2)^2 + u^2", "discount": 0.5},
    },
    "volatility and default": heston(
        "+ p*0.048*(1 - z)*dt - p*0.4*dD",
        controls={"p": FREE},
        states={"z": {"values": [0, 1], "dynamics": "dD", "start": 0}},
        random={"D": "Poisson(rate=0.05*(1 - z))"},
        m=0.5,
    ),
    "insurance under regimes": {
        "dynamics": "(0.04*x + a[i]*q - 0.1)*dt + b[i]*q*dW",
        "states": {"i": CHAIN},
        "parameters": {"a": [0.55, 0.3], "b": [1, 1.5], "m": 0.5, "T": 5},
        "controls": {"q": [0, 1]},
        "objective": EXPONENTIAL,
    },
    "the user's trial": heston("", trial={"V": "-f(t)*exp(-m*(a(t)*x + h(t)*v))/m"}, m=0.5),
    "the user's Bernoulli trial": merton(
        {"kind": "reward", "running": CONSUMED, "terminal": POWER["utility"], "horizon": "T"},
        {"c": [0, INF]},
        "- c*dt",
        trial={"V": "f(t)*x^p/(1 - gamma)"},
    ),
    "regimes with diffusion": regime_ruin("c[i]*dt + s[i]*dW - Y*dN", "Gamma(shape=2, scale=mu[i]/2)", s=[0.5, 0]),
    "regimes with a discount": regime_ruin(objective={"kind": "ruin", "discount": 0.05}, c=[3, -0.5]),
}


def model(name, **overrides):
    return ruinlab.Model(state="x", **MODELS[name]).replace(**overrides)
