"""Mean-variance, ambiguity and games, in combinations that no bundled example has."""

from state_models import CHAIN, CLAIMS, EXPONENTIAL, FREE, INF, POWER, VARIANCE, heston, merton

import ruinlab

CONSISTENT = {"kind": "mean_variance", "aversion": "gamma", "horizon": "T"}
COMMITTED = CONSISTENT | {"committed": True}
INSURER = {
    "dynamics": "(r*x + 1.5*q - 0.2 + pi*0.06)*dt + pi*0.2*dW - q*Y*dN",
    "parameters": {"r": 0.04, "gamma": 0.7, "T": 4},
    "random": CLAIMS | {"N": "Poisson(rate=2)"},
    "controls": {"q": [0, INF], "pi": FREE},
}
DISTRUST = "h^2/(2*beta)"


def duel(first, second, **keys):
    """Two insurers with correlated risks, who choose their retentions at once."""
    return {
        "dynamics": "(0.04*x + 0.4*q1)*dt + q1*dW1",
        "states": {"y": {"dynamics": "(0.02*y + 0.7*q2)*dt + 1.5*q2*dW2", "start": 2}},
        "parameters": {"T": 5},
        "correlations": {"W1, W2": 0.5},
        "controls": {"q1": [0, 1], "q2": [0, 1]},
        "players": {
            "one": {"controls": ["q1"], "objective": first | {"horizon": "T"}},
            "two": {"controls": ["q2"], "objective": second | {"horizon": "T"}},
        },
    } | keys


def treaty(insurer, reinsurer, **keys):
    """The reinsurer leads with its loading."""
    return {
        "dynamics": "(0.04*x + 0.4 - 2*eta*(1 - q))*dt + 1.2*q*dW",
        "states": {"y": {"dynamics": "(0.02*y + 2*eta*(1 - q))*dt + 1.2*(1 - q)*dW", "start": 2}},
        "parameters": {"T": 5},
        "controls": {"q": [0, 1], "eta": [0, INF]},
        "players": {
            "insurer": {"controls": ["q"], "objective": insurer | {"horizon": "T"}},
            "reinsurer": {"controls": ["eta"], "leads": True, "objective": reinsurer | {"horizon": "T"}},
        },
    } | keys


def utility(formula):
    return {"kind": "utility", "utility": formula}


def moments(terminal, aversion, **keys):
    return {"kind": "mean_variance", "terminal": terminal, "aversion": aversion, **keys}


MODELS = {
    "an aversion that falls with wealth": merton(CONSISTENT | {"aversion": "gamma/x"}),
    "the same, with an income": merton(CONSISTENT | {"aversion": "gamma/x"}, more="+ 0.2*dt"),
    "a retention that meets its bound": INSURER | {"controls": {"q": [0, 0.65], "pi": FREE}, "objective": CONSISTENT},
    "mean-variance under regimes": {
        "dynamics": "(0.03*x + pi*p[i])*dt + pi*0.2*dW",
        "states": {"i": CHAIN},
        "parameters": {"p": [0.08, -0.02], "gamma": 1, "T": 3},
        "controls": {"pi": [0, INF]},
        "objective": CONSISTENT,
    },
    "mean-variance with a cap": {
        "dynamics": "(0.03*x + 1.4*1.5*E(min(Y, b)) - 0.2)*dt - min(Y, b)*dN",
        "parameters": {"gamma": 0.8, "T": 2},
        "random": CLAIMS,
        "controls": {"b": [0, INF]},
        "objective": CONSISTENT,
    },
    "committed, with claims and a bound": INSURER | {"objective": COMMITTED},
    "committed, under Heston": heston("+ 0.1*dt", COMMITTED, gamma=1, T=2),
    "committed, with a risk that stays": merton(COMMITTED, more="+ 0.3*dt + 0.5*dW2"),
    "committed, under regimes": {
        "dynamics": "(0.03*x + pi*p[i])*dt + pi*0.2*dW",
        "states": {"i": CHAIN},
        "parameters": {"p": [0.08, 0.02], "gamma": 1, "T": 3},
        "controls": {"pi": FREE},
        "objective": COMMITTED,
    },
    "robust, under Heston": heston(
        "- pi*sqrt(v)*h*dt",
        EXPONENTIAL | {"running": f"-m*V*{DISTRUST}"},
        states={"v": VARIANCE | {"dynamics": VARIANCE["dynamics"] + " - rho*sigma*sqrt(v)*h*dt"}},
        m=0.5,
        beta=0.4,
    )
    | {"adversary": {"h": FREE}},
    "robust, with a power utility": merton(
        POWER | {"running": f"(1 - gamma)*V*{DISTRUST}"}, more="- pi*sigma*h*dt", beta=0.8
    )
    | {"adversary": {"h": FREE}},
    "a bounded adversary": merton(
        EXPONENTIAL | {"running": f"-m*V*{DISTRUST}"}, {"pi": [0, INF]}, "- pi*sigma*h*dt", beta=2, m=0.5
    )
    | {"adversary": {"h": [-0.1, 0.1]}},
    "robust mean-variance with claims": INSURER
    | {
        "random": CLAIMS | {"N": "Poisson(rate=2*phi)"},
        "adversary": {"phi": [0, INF]},
        "objective": CONSISTENT | {"running": "2*(phi*log(phi) - phi + 1)/0.3"},
    },
    "a duel with a bound": duel(utility("-exp(-0.42*(x - 0.3*y))"), utility("-exp(-0.7*(y - 0.3*x))")),
    "a duel in mean-variance": duel(moments("x - 0.5*y", 0.9), moments("y - 0.2*x", 0.7)),
    "a duel of investors": duel(
        utility("-(x/y^(1/2))^(-2)"),
        utility("log(y) - log(x)/3"),
        dynamics="(0.02*x + 0.06*q1)*dt + 0.2*q1*dW1",
        states={"y": {"dynamics": "(0.02*y + 0.04*q2)*dt + 0.15*q2*dW2", "start": 2, "range": [0, INF]}},
        controls={"q1": FREE, "q2": FREE},
    ),
    "a capped price": treaty(
        utility("-exp(-0.8*x)"), utility("-exp(-0.3*y)"), controls={"q": [0, 1], "eta": [0.1, 0.36]}
    ),
    "a least retention": treaty(
        utility("-exp(-0.8*x)"), utility("-exp(-0.3*y)"), controls={"q": [0.575, 1], "eta": [0, INF]}
    ),
    "a price at which cover ends": treaty(
        utility("-exp(-0.8*x)"), utility("-exp(-0.3*y)"), controls={"q": [0, 1], "eta": [0.63, 0.9]}
    ),
    "a price for jumps": treaty(
        moments("x", 0.8),
        moments("y", 0.3),
        dynamics="(0.04*x + 1 - 0.75*(1 + eta)*(1 - q))*dt - q*Y*dN",
        states={"y": {"dynamics": "(0.04*y + 0.75*(1 + eta)*(1 - q))*dt - (1 - q)*Y*dN", "start": 2}},
        random=CLAIMS,
    ),
    "robust mean-variance Stackelberg under Heston": treaty(
        moments("x", "g1", running="h1^2/(2*beta1) + h3^2/(2*beta1)"),
        moments("y", "g2", running="h2^2/(2*beta2)"),
        dynamics="(r*x + 0.4 - 2*eta*(1 - q) + pi*xi*v)*dt + b*q*(dW - h1*dt) + pi*sqrt(v)*(dW1 - h3*dt)",
        states={
            "y": {"dynamics": "(r*y + 2*eta*(1 - q))*dt + b*(1 - q)*(dW - h2*dt)", "start": 2},
            "v": VARIANCE,
        },
        parameters={"r": 0.04, "b": 1.2, "xi": 1.5, "k": 2, "delta": 0.05, "sigma": 0.3, "T": 3}
        | {"g1": 0.8, "g2": 0.3, "beta1": 0.2, "beta2": 0.1},
        correlations={"W1, W2": -0.6},
        controls={"q": [0, 1], "eta": [0, INF], "pi": FREE},
        adversary={"h1": FREE, "h2": FREE, "h3": FREE},
    ),
}
MODELS["robust mean-variance Stackelberg under Heston"]["players"]["insurer"]["controls"].append("pi")


def model(name, **overrides):
    return ruinlab.Model(state="x", **MODELS[name]).replace(**overrides)
