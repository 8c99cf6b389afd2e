"""What a user waits for at the command line, as multiples of the time to start Python and import SymPy and SciPy."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from numeric.table import aligned

MODELS = {
    "quota-and-cap": """dynamics = "(1.2 - 1.4*(E(Y) - E(min(a*Y, M))))*dt - min(a*Y, M)*dN"
        random = { N = "Poisson(rate=1)", Y = "Exponential(rate=1)" }
        controls = { a = [0, 1], M = [0, inf] }
        objective = { kind = "utility", utility = "-2*exp(-x/2)", horizon = 2 }""",
    "cap": """dynamics = "5*(1.06*E(Y) - 1.08*E(max(Y - d, 0)))*dt - min(Y, d)*dN"
        parameters = { d = 1 }
        random = { N = "Poisson(rate=5)", Y = "Gamma(shape=0.67, rate=2.05)" }
        objective = { kind = "ruin" }""",
    "gambler": """step = "x + B"
        random = { B = "Discrete(values=[-1, 1], probabilities=[0.5, 0.5])" }
        objective = { kind = "ruin", ruined = "x <= 0", horizon = 10000 }""",
    "years": """step = "1.05*x + 1.1 - Y"
        random = { Y = "Gamma(shape=2.5, rate=2.5)" }
        objective = { kind = "ruin" }""",
}
JOBS = {
    "solve and check, a quota and a cap": "solve quota-and-cap.toml --check",
    "optimize a cap on gamma claims": "optimize cap.toml --over d=0,5",
    "a gambler over 10,000 rounds": "solve gambler.toml --at 1",
    "the same over 100,000": "solve gambler.toml --at 1 --set horizon=100000",
    "discrete time, gamma claims and interest": "solve years.toml",
    "a treaty over two parameters": "treaty chung-cedent chung-reinsurer --over alpha=0.2,0.6 --over M=0.5,3 --at 5,5",
    "gamma claims of the shape 0.01": "solve classical --set Y=Gamma(shape=0.01,rate=0.01)",
    **{
        f"audit {name}": f"audit {name}"
        for name in ("kasumo", "qian-lin", "li-rong-zhao", "eisenberg-schmidli", "chung")
    },
}


def _seconds(arguments: list[str], folder: str) -> float:
    start = time.perf_counter()
    # An audit exits with 1 when it refutes a claim.
    if (
        done := subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    ).returncode > 1:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - start


def waits() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in MODELS.items():
            Path(folder, f"{name}.toml").write_text(f'state = "x"\n{text}')
        unit = min(_seconds(["-c", "import sympy, scipy.integrate, scipy.optimize"], folder) for _ in range(3))
        times = {job: _seconds(["-m", "ruinlab", *command.split()], folder) for job, command in JOBS.items()}
    yield f"Starting Python and importing SymPy and SciPy takes {unit:.2f} s."
    yield aligned(["job", "s", "starts"], [[job, f"{s:.1f}", f"{s / unit:.1f}"] for job, s in times.items()])
