"""Models that only the general solver takes, and some that it shares with the others."""

import ruinlab

INF = float("inf")
CLAIMS = {"N": "Poisson(rate=1)", "Y": "Exponential(mean=1)"}
RUIN = {"kind": "ruin"}
QUOTA, AMOUNT = {"q": [0, 1]}, {"A": [0, INF]}
CEDED = "(1.5*q - 0.2)*dt - q*Y*dN"
SEASONS = {"i": {"values": [1, 2], "generator": [[-0.5, 0.5], [1, -1]], "start": 1}}
RATE = {"r": {"dynamics": "0.5*(0.04 - r)*dt + 0.1*sqrt(r)*dW2", "start": 0.03, "range": [0, INF]}}


def utility(formula, horizon=2, **more):
    return {"kind": "utility", "utility": formula, "horizon": horizon, **more}


def dividends(**more):
    return {"kind": "dividends", "discount": 0.1, **more}


def model(dynamics, objective=RUIN, random=None, **keys):
    laws = {name: law for name, law in CLAIMS.items() if name in dynamics} | (random or {})
    return ruinlab.Model(state="x", dynamics=dynamics, objective=objective, random=laws, **keys)


MODELS = {
    "quota within a horizon": lambda: model(CEDED, RUIN | {"horizon": 3}, controls=QUOTA),
    "cap within a horizon": lambda: model(
        "(1.5*E(min(Y, M)) - 0.2)*dt - min(Y, M)*dN", RUIN | {"horizon": 2}, controls={"M": [0, INF]}
    ),
    "penalty with a quota": lambda: model(CEDED, RUIN | {"penalty": "1 + deficit", "discount": 0.05}, controls=QUOTA),
    "investment within a horizon": lambda: model(
        "(0.2 + 0.1*A)*dt + 0.3*A*dW + dW0", RUIN | {"horizon": 3}, controls=AMOUNT
    ),
    "gains with a quota": lambda: model(CEDED + " + 0.3*Y*dM", random={"M": "Poisson(rate=0.3)"}, controls=QUOTA),
    "renewal with diffusion": lambda: model(
        "1.5*dt + 0.7*dW - Y*dN", random={"N": "Renewal(wait=Gamma(shape=2, rate=2))"}
    ),
    "renewal within a horizon": lambda: model(
        "1.5*dt - Y*dN", RUIN | {"horizon": 2}, {"N": "Renewal(wait=Weibull(shape=1.5, scale=1))"}
    ),
    "renewal with a singular hazard": lambda: model(
        "1.8*dt - Y*dN", RUIN | {"discount": 0.1}, {"N": "Renewal(wait=Gamma(shape=0.5, rate=0.5))"}
    ),
    "renewal with uniform waits": lambda: model(
        "1.5*dt - Y*dN", RUIN | {"discount": 0.1}, {"N": "Renewal(wait=Uniform(min=0.5, max=1.5))"}
    ),
    "injections within a horizon": lambda: model(
        "1.1*dt + 0.5*dW - Y*dN", {"kind": "capital_injections", "horizon": 3}
    ),
    "dividends within a horizon": lambda: model("0.5*dt + dW", dividends(horizon=4)),
    "dividends with a quota": lambda: model(CEDED, dividends(discount=0.02), controls=QUOTA),
    "dividends in the dual model": lambda: model("-0.6*dt + Y*dN", dividends()),
    "a barrier with a quota": lambda: model("(0.5*q - 0.1)*dt + q*dW", dividends(barrier=3), controls=QUOTA),
    "dividends under regimes": lambda: model(
        "mu[i]*dt + dW", dividends(), parameters={"mu": [0.7, 0.1]}, states=SEASONS
    ),
    "quota under regimes": lambda: model(
        "(1.9*q - 0.2)*dt - q*Y*dN",
        random={"N": "Poisson(rate=l[i])"},
        parameters={"l": [1, 2]},
        states=SEASONS,
        controls=QUOTA,
    ),
    "ruin under a random rate": lambda: model("(0.3 + r*x)*dt + dW", states=RATE, correlations={"W, W2": 0.4}),
    "ruin under shot noise": lambda: model(
        "2*dt - Y*dN",
        RUIN | {"discount": 0.1},
        {"N": "Poisson(rate=z)"},
        states={"z": {"dynamics": "(1 - z)*dt + 0.3*dN", "start": 1.2, "range": [1, INF]}},
    ),
    "heavy claims with interest": lambda: model(
        "(1.2 + 0.03*x)*(1 + 0.3*sin(t))*dt - Y*dN", RUIN | {"horizon": 5}, {"Y": "Lomax(shape=1.5, scale=0.5)"}
    ),
    "a law that moves": lambda: model("2*dt - Y*dN", RUIN | {"horizon": 3}, {"Y": "Exponential(mean=1 + 0.1*t)"}),
    "robust quota with jumps": lambda: model(
        CEDED,
        RUIN | {"running": "-(h*log(h) - h + 1)/0.5"},
        {"N": "Poisson(rate=h)"},
        controls=QUOTA,
        adversary={"h": [0.2, 5]},
    ),
    "consumption until ruin": lambda: model(
        "(1 - c)*dt + dW",
        {"kind": "reward", "running": "sqrt(c)", "at_ruin": 0, "discount": 0.1},
        controls={"c": [0, INF]},
    ),
    "time in the red": lambda: model("0.5*dt + dW", {"kind": "cost", "running": "1 if x < 0 else 0", "discount": 0.2}),
    "a quadratic regulator with bounds": lambda: model(
        "u*dt + dW", {"kind": "cost", "running": "x^2 + u^2", "discount": 0.5}, controls={"u": [-1, 1]}
    ),
    "two exponentials": lambda: model(
        "0.1*A*dt + 0.3*A*dW + 0.5*dW0", utility("-exp(-x) - exp(-x/2)"), controls=AMOUNT
    ),
    "two exponentials with claims": lambda: model(CEDED, utility("-exp(-x/4) - exp(-x/2)"), controls=QUOTA),
    "income without borrowing": lambda: model(
        "(0.02*x + 0.3 + 0.06*A)*dt + 0.2*A*dW", utility("-1/x"), controls={"A": [0, "x"]}
    ),
    "income with two rates": lambda: model(
        "(0.02*x + 0.3 + 0.06*A - 0.02*max(A - x, 0))*dt + 0.2*A*dW", utility("sqrt(x)"), controls=AMOUNT
    ),
    "hara with a crash and a cap": lambda: model(
        "(0.02*x + 0.08*A)*dt + 0.2*A*dW - 0.2*A*dN",
        utility("-1/(x + 2)"),
        {"N": "Poisson(rate=0.1)"},
        controls={"A": [0, 3]},
    ),
    "a heavy discount": lambda: model(
        "0.1*A*dt + 0.3*A*dW + dW0", utility("-exp(-x) - exp(-2*x)", discount=20), controls=AMOUNT
    ),
    "a kinked utility": lambda: model(
        "(0.4*q - 0.1)*dt + q*dW", utility("min(x, 0.3*x + 0.7)"), controls={"q": [0.2, 1]}
    ),
    "consumption with a bounded amount": lambda: model(
        "(0.02*x + 0.06*A - c)*dt + 0.2*A*dW",
        {"kind": "reward", "running": "-1/c", "discount": 0.08},
        controls={"A": [0, 2], "c": [0, INF]},
    ),
    "mean-variance under a random rate": lambda: model(
        "(r*x + 0.05*A)*dt + 0.2*A*dW",
        {"kind": "mean_variance", "aversion": 1, "horizon": 2},
        states=RATE,
        controls=AMOUNT,
    ),
    "committed with a bounded quota": lambda: model(
        "(0.5*q - 0.1)*dt + q*dW",
        {"kind": "mean_variance", "aversion": 1, "horizon": 2, "committed": True},
        controls=QUOTA,
    ),
    "scott": lambda: model(
        "(0.02*x + 0.06*A)*dt + A*exp(y)*dW",
        utility("-exp(-x)"),
        states={"y": {"dynamics": "(-1.6 - y)*dt + 0.4*dW2", "start": -1.6}},
        correlations={"W, W2": -0.5},
        controls={"A": [-INF, INF]},
    ),
    "three states that separate": lambda: model(
        "x*((r + 0.06*p)*dt + p*exp(y)*dW)",
        utility("-1/x"),
        states=RATE | {"y": {"dynamics": "(-1.6 - y)*dt + 0.4*dW3", "start": -1.6}},
        controls={"p": [0, 1]},
    ),
    "two companies with a quota": lambda: model(
        "(0.5*q - 0.1)*dt + q*dW",
        RUIN | {"ruined": "x < 0 or y < 0"},
        states={"y": {"dynamics": "(0.6 - 0.4*q)*dt + dW2", "start": 2}},
        controls=QUOTA,
    ),
    "a game over ruin": lambda: ruinlab.Model(
        state="x",
        dynamics="(0.3 + u - w)*dt + dW",
        controls={"u": [0, 1], "w": [0, 1]},
        players={
            "insurer": {
                "controls": ["u"],
                "objective": {"kind": "cost", "running": "u^2", "at_ruin": 2, "discount": 0.2},
            },
            "rival": {
                "controls": ["w"],
                "objective": {"kind": "reward", "running": "-w^2", "at_ruin": 1, "discount": 0.2},
            },
        },
    ),
}
