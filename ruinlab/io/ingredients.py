"""What a model file is made of, in the field's words. It is read from the text, so a list of examples is quick."""

import re
from collections.abc import Mapping
from typing import Any


def ingredients(file: Mapping[str, Any]) -> list[str]:
    objectives = [player["objective"] for player in file.get("players", {}).values()] or [file["objective"]]
    keys = {key for objective in objectives for key in objective}
    motion, laws = file.get("dynamics", ""), " ".join(file.get("random", {}).values())
    states, bounds = (
        file.get("states", {}).values(),
        [end for ends in file.get("controls", {}).values() for end in ends],
    )
    present = {
        "diffusion": "dW" in motion,
        "jumps": bool(motion and re.search("Poisson|Renewal", laws)),
        "renewal": "Renewal" in laws,
        "heavy-tails": bool(re.search("Lomax|Pareto|Lognormal|Burr", laws)),
        "control": bool(bounds),
        "free-treaty": any(end in file.get("random", {}) for end in bounds),
        "horizon": "horizon" in keys,
        "penalty": "penalty" in keys,
        "capital-injections": "injection_cost" in keys,
        "regimes": any("values" in state for state in states),
        "further-state": any("values" not in state for state in states),
        "ambiguity": "adversary" in file,
        "game": "players" in file,
        "discrete-time": "step" in file,
    }
    kinds = [objective["kind"].replace("_", "-") for objective in objectives]
    return list(dict.fromkeys([*kinds, *(name for name, holds in present.items() if holds)]))
