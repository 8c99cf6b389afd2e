"""The table of which solver takes each pair of features, from what the solvers declare. Run this module to print it."""

from derive.equations.method import Feature, can_combine
from numeric.solvers.registry import GRID, SPECIAL

COLUMNS = {
    "horizon": Feature.HORIZON,
    "discount": Feature.DISCOUNT,
    "penalty": Feature.PENALTY,
    "controls": Feature.CONTROLS,
    "renewal": Feature.RENEWAL,
    "upward": Feature.UPWARD,
    "diffusion": Feature.DIFFUSION,
    "varying": Feature.VARYING,
}
# The rows that are no objective stand for the probability of ruin.
ROWS = {
    "ruin": {Feature.RUIN},
    **{name: {Feature.RUIN, feature} for name, feature in list(COLUMNS.items())[:-2]},
    "capital_injections": {Feature.INJECTIONS},
    "utility": {Feature.UTILITY, Feature.HORIZON},
    "dividends": {Feature.DIVIDENDS, Feature.DISCOUNT},
    "barrier": {Feature.DIVIDENDS, Feature.DISCOUNT, Feature.BARRIER},
}


def cell(row: str, column: str) -> str:
    """Empty where the same pair stands elsewhere. Only ruin has a penalty."""
    if row in COLUMNS and list(COLUMNS).index(column) <= list(COLUMNS).index(row):
        return ""
    features = ROWS[row] | {COLUMNS[column], Feature.JUMPS}
    if Feature.PENALTY in features and Feature.RUIN not in features:
        return "-"
    return "fast" if can_combine(SPECIAL, features) else "grid" if can_combine([GRID], features) else "no"


def markdown() -> str:
    lines = [["", *COLUMNS], ["---"] * (len(COLUMNS) + 1)]
    lines += [[row, *(cell(row, column) for column in COLUMNS)] for row in ROWS]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    print(markdown())
