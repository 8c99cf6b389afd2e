"""Writes docs/gallery.md and its plots from the bundled examples. Run `python -m manual.gallery`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt

import ruinlab
from ruinlab.io.files import EXAMPLES, read_toml
from ruinlab.io.ingredients import ingredients

DOCS = Path(__file__).parents[1] / "docs"
INTRODUCTION = """# Gallery

One bundled example for each family of models. `ruinlab examples NAME` copies one out to edit, and
`ruinlab examples --with dividends --with jumps` finds them by ingredient. `python -m manual.gallery` writes this page:
every formula, plot and verdict on it is computed, and no code is special to any of these models.

Each result went through [the independent check](checks.md#the-check). Where the table names a paper, the result was
also compared with that paper's printed formula, by `ruinlab audit`; the [findings](findings.md) cite the papers and say
where they differ. The others were not compared with a printed formula.
"""


@dataclass(frozen=True)
class Entry:
    example: str
    result: str
    # The derived name that is shown, and the method of the solution that draws it.
    name: str = "value"
    plot: str = "plot"
    paper: str = ""


ENTRIES = (
    Entry("classical", "The ruin probability under exponential claims"),
    Entry("excess-of-loss", "Lundberg's equation under a cap", "lundberg_equation"),
    Entry("interest", "Ruin with interest, as an incomplete gamma function"),
    Entry("threshold-premium", "Ruin under a premium with two steps"),
    Entry("kasumo", "The Volterra kernel with investment", "kernel", paper="Kasumo"),
    Entry("renewal", "Ruin in the Sparre Andersen model"),
    Entry("dual", "Ruin in the dual model"),
    Entry("first-passage", "The first passage of a Brownian motion"),
    Entry("gerber-shiu", "The Gerber-Shiu function with diffusion"),
    Entry("gamblers-ruin", "The gambler's ruin"),
    Entry("chung-cedent", "The martingale bound with Markov interest", "recursion", paper="Chung"),
    Entry("browne", "The constant investment that makes ruin least likely", "policy.f"),
    Entry("schmidli", "The best dynamic quota share", "foc.b", "plot_policy"),
    Entry("qian-lin", "Investment against a correlated risk", "stationary.theta", "plot_policy", "Qian and Lin"),
    Entry("li-rong-zhao-insurer", "Reinsurance below a safe level", "policy.p", "plot_policy", "Li, Rong and Zhao"),
    Entry("eisenberg-schmidli-diffusion", "The least capital injections", "exponent", paper="Eisenberg and Schmidli"),
    Entry("merton", "Merton's proportion", "policy.pi", "plot_policy"),
    Entry("best-cap", "The best cap under an exponential utility", "policy.d"),
    Entry("any-treaty", "The best treaty of any form", "treaty.R", "plot_treaty"),
    Entry("dividends", "The best dividend barrier", "barrier"),
    Entry("dividends-reinsurance", "Dividends with cheap reinsurance", "policy.b", "plot_policy"),
    Entry("dividend-rate", "The threshold for dividends at a bounded rate", "switch_level"),
    Entry("dividend-lumps", "Lump sums under a fixed cost", "barrier"),
    Entry("dividend-rescue", "Rescue or ruin", "barrier"),
    Entry("stochastic-volatility", "The hedging demand in Heston's model", "policy.pi", "plot_map"),
    Entry("storm-seasons", "Lundberg's matrix under regimes", "lundberg_matrix"),
    Entry("two-companies", "The ruin of either of two companies", "hjb", "plot_map"),
    Entry("mean-variance-insurer", "The time-consistent mean-variance strategy", "policy.pi", "plot_frontier"),
    Entry("priced-treaty", "A leader's price under ambiguity", "policy.eta", "plot_policy"),
)


def formula(entry: Entry) -> str:
    """As Markdown, without its heading."""
    shown = ruinlab.derive(ruinlab.load(entry.example)).show(entry.name).markdown()
    return shown.partition("\n\n")[2].strip()


def _draw(entry: Entry, solution: ruinlab.Solution) -> None:
    figure, ax = plt.subplots(figsize=(5.6, 3.5), layout="constrained")
    arguments = [1] if entry.plot in ("plot_frontier", "plot_treaty") else []
    getattr(solution, entry.plot)(*arguments, ax=ax).set_title("")
    figure.savefig(DOCS / "gallery" / f"{entry.example}.png", dpi=80, metadata={"Software": None})
    plt.close(figure)


def page() -> Iterator[str]:
    rows, sections = ["| result | example | ingredients | check | printed formula |", "|---|---|---|---|---|"], []
    for entry in ENTRIES:
        path, solution = EXAMPLES / f"{entry.example}.toml", ruinlab.solve(ruinlab.load(entry.example))
        verdict = ruinlab.check(solution, solution.default_points()[1:2]).verdict
        made_of = ", ".join(ingredients(read_toml(path)))
        rows.append(f"| {entry.result} | [{entry.example}](#{entry.example}) | {made_of} | {verdict} | {entry.paper} |")
        _draw(entry, solution)
        sections += [
            f"## {entry.example}",
            f"```toml\n{path.read_text(encoding='utf-8').strip()}\n```",
            f"`ruinlab derive {entry.example} --show {entry.name}` gives:",
            formula(entry),
            f"![{entry.result}](gallery/{entry.example}.png)",
        ]
    yield from (INTRODUCTION.strip(), "\n".join(rows), *sections)


if __name__ == "__main__":
    (DOCS / "gallery").mkdir(exist_ok=True)
    (DOCS / "gallery.md").write_text("\n\n".join(page()) + "\n", encoding="utf-8")
