"""Read the values of command-line options."""

import math
import re
from decimal import Decimal

from derive.errors import RuinlabError, shortened

MOST_STEPS = 1_000_000


def pairs(option: str, entries: list[str] | None, example: str) -> dict[str, str]:
    found = {}
    for entry in entries or []:
        name, equals, value = entry.partition("=")
        if not (equals and name.strip() and value.strip()):
            raise RuinlabError(f"{option}: cannot read '{shortened(entry)}'; write it as in {option} {example}.")
        found[name.strip()] = value.strip()
    return found


def numbers_in(option: str, text: str) -> list[float]:
    if re.search(r"\d,0\d\d(,|$)", text):
        raise RuinlabError(f"{option}: a comma separates values, so write '{shortened(text)}' without thousands marks.")
    try:
        numbers = [float(part) for part in text.replace("−", "-").split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise RuinlabError(f"{option}: cannot read '{shortened(text)}'; give finite numbers, with commas between them.")
    return numbers


def ranges(entries: list[str]) -> dict[str, list[float]]:
    return {
        name: numbers_in("--over", ends.replace(":", ",")) for name, ends in pairs("--over", entries, "k=0.2,1").items()
    }


def state_values(entries: list[str] | None) -> dict[str, float] | None:
    states = {}
    for name, text in pairs("--given", entries, "v=0.09").items():
        if len(numbers := numbers_in("--given", text)) > 1:
            raise RuinlabError(f"--given: {shortened(name)} takes one number.")
        states[name] = numbers[0]
    return states or None


def grid_values(text: str) -> list[float] | list[str]:
    """LOW:HIGH:COUNT, or a list whose entries may be formulas or laws with commas of their own."""
    if ":" in text and "(" not in text:
        parts = numbers_in("--over", text.replace(":", ","))
        if len(parts) != 3 or parts[2] % 1 or not 2 <= parts[2] <= MOST_STEPS:
            raise RuinlabError(f"--over: write LOW:HIGH:COUNT with 2 to {MOST_STEPS:,} values, as in k=0.5:1:11.")
        low, high, count = (Decimal(repr(part)) for part in parts)
        return [float(low + (high - low) * i / (count - 1)) for i in range(int(count))]
    entries, depth = [""], 0
    for piece in re.split(r"([][(),])", text):
        depth += (piece in ("(", "[")) - (piece in (")", "]"))
        entries[-1:] = [entries[-1], ""] if piece == "," and depth == 0 else [entries[-1] + piece]
    try:
        return [float(entry) for entry in entries]
    except ValueError:
        return [entry.strip() for entry in entries]
