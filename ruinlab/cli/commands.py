"""The commands and their flags. The engine is imported inside each command, so that --help is quick."""

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ruinlab
from derive.accuracy import collected_warnings
from derive.errors import RuinlabError, unknown
from ruinlab.cli.arguments import grid_values, numbers_in, pairs, ranges, state_values
from ruinlab.plots.axes import saved_figure

if TYPE_CHECKING:
    from derive.model.model import Model

app = typer.Typer(
    help="Derive, solve and cross-check models of ruin theory. MODEL is a file or a bundled example's name.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Source = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, or a name from `ruinlab examples`.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Override a parameter, law or objective key, as in horizon=10."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Time = Annotated[float, typer.Option("--t", help="The present time, where there is a horizon.")]
States = Annotated[
    list[str] | None,
    typer.Option("--given", metavar="STATE=VALUE", help="A further state's value. Default: its start. Repeatable."),
]
Tolerance = Annotated[
    float | None,
    typer.Option(help="The error to aim for, relative for money. Default: 1e-8; with a horizon 1e-6; controls 1e-5."),
]


class Format(StrEnum):
    TEXT = "text"
    LATEX = "latex"
    MARKDOWN = "markdown"
    JSON = "json"
    NUMPY = "numpy"


class AuditFormat(StrEnum):
    TEXT = "text"
    MARKDOWN = "markdown"
    JSON = "json"
    HTML = "html"


def _load(source: str, settings: list[str] | None) -> "Model":
    return ruinlab.load(source, **pairs("--set", settings, "k=0.6"))


def _print_json(report: Any) -> None:
    # JSON has no infinity; an unbounded error is written as null.
    print(json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None), indent=2, ensure_ascii=False))


def _print(text: str) -> None:
    """A title from a file may hold control characters, which a terminal would obey."""
    print("".join(character for character in text if character.isprintable() or character in "\n\xa0\u202f"))


def _show(as_json: bool, report: Any, text: str) -> None:
    if as_json:
        _print_json(report)
    else:
        _print(text)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"ruinlab {version('ruinlab')}")
        raise typer.Exit


@app.callback()
def options(
    _: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command()
def derive(
    model: Source,
    settings: Settings = None,
    form: Annotated[
        Format, typer.Option("--format", help="latex gives a whole document, numpy a module.")
    ] = Format.TEXT,
    as_json: AsJson = False,
    show: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Print this result alone. Repeatable.")] = None,
    cases: Annotated[str | None, typer.Option(metavar="NAME", help="List all cases of this result.")] = None,
) -> None:
    """Print the model, the result, and the steps that lead to it."""
    from numeric.progress import spinner

    form = Format.JSON if as_json else form
    if (show and (cases or form is Format.NUMPY)) or (cases and form in (Format.JSON, Format.NUMPY)):
        raise RuinlabError("--show is for text, latex, markdown or json, and --cases for the first three; give one.")
    with spinner("Deriving"):
        derivation = ruinlab.derive(_load(model, settings))
        if show and form is Format.JSON:
            text = derivation.json(*show)
        else:
            text = getattr(derivation.cases(cases) if cases else derivation.show(*show) if show else derivation, form)()
    sys.stdout.write(text)


@app.command()
def diff(
    model: Source,
    other: Annotated[str | None, typer.Argument(metavar="[OTHER]", help="The changed model. Default: MODEL.")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change the second model.")
    ] = None,
    form: Annotated[Format, typer.Option("--format", help="Any but numpy.")] = Format.TEXT,
    as_json: AsJson = False,
) -> None:
    """Show which derived formulas a change to the model alters, and in which terms."""
    if other is None and not settings:
        raise RuinlabError("give a second model, or change the first with --set.")
    if form is Format.NUMPY:
        raise RuinlabError("--format: a diff is text, latex, markdown or json.")
    difference = ruinlab.diff(_load(model, None), _load(other or model, settings))
    sys.stdout.write(getattr(difference, Format.JSON if as_json else form)())


@app.command()
def solve(
    model: Source,
    at: Annotated[str | None, typer.Option(metavar="X,X,...", help="Initial surplus values.")] = None,
    settings: Settings = None,
    check: Annotated[bool, typer.Option("--check", help="Compare with an independent reference.")] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Save a plot as .png, .pdf or .svg.")] = None,
    log: Annotated[bool, typer.Option("--log", help="Plot on a logarithmic scale.")] = False,
    capital: Annotated[
        str | None, typer.Option(metavar="P,P,...", help="Find the capital for these ruin probabilities.")
    ] = None,
    beside: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="Also solve with this override, or with 'fixed' for the best constant controls."
        ),
    ] = None,
    t: Time = 0,
    tol: Tolerance = None,
    method: Annotated[str, typer.Option(help="auto, closed-form, adaptive, grid or block-by-block.")] = "auto",
    step: Annotated[float | None, typer.Option(help="The step of block-by-block.")] = None,
    upper: Annotated[float | None, typer.Option(help="Where the grid of block-by-block ends.")] = None,
    as_json: AsJson = False,
    states: States = None,
    against: Annotated[
        str | None, typer.Option(metavar="STATE", help="Plot against this further state or t, at the first surplus.")
    ] = None,
    player: Annotated[str | None, typer.Option(help="Whose value to show first in a game, and to plot.")] = None,
    frontier: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save a plot of the efficient frontier from the first surplus.")
    ] = None,
    heat_map: Annotated[
        Path | None, typer.Option("--map", metavar="FILE", help="Save heat maps of the value and of each control.")
    ] = None,
    treaty: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save a plot of the retained loss under a treaty of free form.")
    ] = None,
) -> None:
    """Compute the value and the optimal policy, with the value's error."""
    from numeric.progress import spinner
    from ruinlab.cli.solving import alternative, save_maps, save_plot
    from ruinlab.reports import numbers

    points, targets = (
        None if text is None else numbers_in(o, text) for o, text in (("--at", at), ("--capital", capital))
    )
    given = state_values(states)
    with spinner("Solving"):
        solution = ruinlab.solve(_load(model, settings), tol, method=method, step=step, upper=upper)
        solution = solution if player is None else solution.player(player)
        points = points or solution.default_points(given).tolist()
        others = dict(alternative(solution.model, entry, max(points), tol, given) for entry in beside or [])
        report = numbers.solution_report(solution, points, t, targets or [], others, given)
    if not as_json:
        _print(numbers.solution_text(report))
    if plot is not None:
        save_plot(plot, solution, points, t, given, against, others, log)
    if heat_map is not None:
        save_maps(heat_map, solution, points, t, given, against)
    if treaty is not None:
        with saved_figure(treaty) as (ax,):
            solution.plot_treaty(points[:6], ax, t=t, given=given)
    if frontier is not None:
        with saved_figure(frontier) as (ax,):
            solution.plot_frontier(points[0], ax, t=t, given=given)
    checked = ruinlab.check(solution, points if at else None, t, given) if check else None
    if as_json:
        _print_json(report | ({} if checked is None else {"check": numbers.check_report(checked)}))
    elif checked is not None:
        _print("\n" + numbers.check_text(checked, solution.model.state))
    if checked is not None and not checked.passed:
        raise typer.Exit(1)


@app.command()
def optimize(
    model: Source,
    over: Annotated[list[str], typer.Option(metavar="NAME=LOW,HIGH", help="A parameter and its range. Repeatable.")],
    at: Annotated[float | None, typer.Option(help="Minimise ruin at this surplus. Without it, maximise R.")] = None,
    settings: Settings = None,
    tol: Tolerance = None,
    as_json: AsJson = False,
    states: States = None,
) -> None:
    """Find the best fixed values of some parameters."""
    from ruinlab.reports import numbers

    optimum = ruinlab.optimize(_load(model, settings), ranges(over), at, tol=tol, given=state_values(states))
    _show(as_json, numbers.optimum_report(optimum), numbers.optimum_text(optimum))


@app.command()
def sweep(
    model: Source,
    over: Annotated[
        list[str],
        typer.Option(metavar="NAME=VALUES", help="A list (k=0.5,0.8,1) or LOW:HIGH:COUNT (k=0.5:1:11). Repeatable."),
    ],
    at: Annotated[str | None, typer.Option(metavar="X,X,...", help="Give the value and the policy here.")] = None,
    derived: Annotated[list[str] | None, typer.Option(metavar="NAME", help="A derived quantity. Repeatable.")] = None,
    settings: Settings = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the CSV here instead of printing it.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Save lines or a heat map.")] = None,
    heat: Annotated[bool, typer.Option("--heat", help="A heat map, even where 12 lines or fewer would do.")] = False,
    t: Time = 0,
    tol: Tolerance = None,
    workers: Annotated[int | None, typer.Option(help="Processes to use. Default: one for each core.")] = None,
    as_json: AsJson = False,
    states: States = None,
) -> None:
    """Run every combination of some parameters' values, and print a table as CSV."""
    if at is None and not derived:
        raise RuinlabError("give surplus values with --at, or a quantity with --derived.")
    grid = {name: grid_values(text) for name, text in pairs("--over", over, "k=0.5:1:11").items()}
    points = None if at is None else numbers_in("--at", at)
    loaded = _load(model, settings)
    with collected_warnings():
        table = ruinlab.sweep(
            loaded, grid, points, derived=derived or (), t=t, tol=tol, workers=workers, given=state_values(states)
        )
    if as_json:
        columns = {name: column.tolist() for name, column in table.columns.items()}
        _print_json({"title": table.model.title, "columns": columns, "notes": table.notes})
    written = False
    try:
        written = out is not None and bool(table.to_csv(out))
    finally:
        # The rows are not lost if the file cannot be written.
        if not (written or as_json):
            _print(table.to_csv().rstrip("\n"))
    for note in table.notes:
        print(f"ruinlab: {note}", file=sys.stderr)
    if plot is not None:
        with saved_figure(plot) as (ax,):
            table.plot(ax, heat=heat or None)
    if table.interrupted or all(table["status"] == "failed"):
        raise typer.Exit(130 if table.interrupted else 2)


@app.command()
def treaty(
    cedent: Annotated[str, typer.Argument(help="The cedent's model.")],
    reinsurer: Annotated[str, typer.Argument(help="The reinsurer's model, in the same parameters.")],
    over: Annotated[list[str], typer.Option(metavar="NAME=LOW,HIGH", help="A shared parameter and its range.")],
    at: Annotated[
        str | None, typer.Option(metavar="U,V", help="The two surpluses. Without them: the profitable range.")
    ] = None,
    by: Annotated[str, typer.Option(help="Minimise the larger bound, or the larger probability.")] = "bound",
    target: Annotated[float | None, typer.Option(help="Keep both chances of ruin in one period below this.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Save a plot of the trade-off.")] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Design a treaty for both parties at once."""
    from ruinlab.reports import numbers

    parties = ruinlab.Treaty(_load(cedent, settings), _load(reinsurer, settings))
    shared = ranges(over)
    if at is None:
        low, high = parties.profitable(shared)
        _show(as_json, {"profitable": [low, high]}, numbers.profitable_text(next(iter(shared)), low, high))
        return
    surpluses = numbers_in("--at", at)
    found = parties.balance(shared, surpluses, by) if target is None else parties.within(target, shared, surpluses)
    if plot is not None:
        with saved_figure(plot) as (ax,):
            parties.plot(found, ax)
    _show(as_json, numbers.agreement_report(found), numbers.agreement_text(found))


@app.command()
def audit(
    claims: Annotated[str, typer.Argument(metavar="CLAIMS", help="A claims file, a .tex file, or a bundled paper.")],
    settings: Settings = None,
    only: Annotated[list[str] | None, typer.Option(metavar="ID", help="Audit only this claim. Repeatable.")] = None,
    form: Annotated[
        AuditFormat, typer.Option("--format", help="html gives one self-contained page.")
    ] = AuditFormat.TEXT,
    as_json: AsJson = False,
    model: Annotated[str | None, typer.Option(help="The model that a manuscript is about.")] = None,
    draft: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a manuscript's claims file here.")] = None,
) -> None:
    """Give a verdict on each of a paper's printed formulas and numbers."""
    report = ruinlab.audit(claims, only=only, overrides=pairs("--set", settings, "k=0.6"), model=model, draft=draft)
    _print(getattr(report, AuditFormat.JSON if as_json else form)().rstrip())
    if found := {"refuted", "error"}.intersection(report.verdicts.values()):
        raise typer.Exit(2 if "error" in found else 1)


@app.command()
def fit(
    file: Annotated[str, typer.Argument(help="Claims as CSV, TSV or xlsx.")],
    column: Annotated[str | None, typer.Option(help="The column of claim sizes.")] = None,
    threshold: Annotated[float, typer.Option(help="Claims are reported from this size on.")] = 0,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, where the file leaves it open.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The code page of a text file, such as cp1250.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the empirical and fitted ruin curves.")
    ] = None,
    model: Annotated[str, typer.Option(help="The model for the plot.")] = "classical",
    settings: Settings = None,
    as_json: AsJson = False,
    quantiles: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the best fit's quantile plot.")] = None,
) -> None:
    """Fit claim laws by maximum likelihood, and compare them."""
    fits = ruinlab.fit(file, column, threshold=threshold, decimal=decimal, sheet=sheet, encoding=encoding)
    _show(as_json, {"notes": fits.notes, "fits": [vars(one) | {"law": one.law} for one in fits]}, repr(fits))
    if plot is not None:
        with saved_figure(plot) as (ax,):
            fits.plot(_load(model, settings), ax)
    if quantiles is not None:
        with saved_figure(quantiles) as (ax,):
            fits.plot_quantiles(ax)


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(help="Copy this example to NAME.toml here, to edit.")] = None,
    as_json: AsJson = False,
    wanted: Annotated[
        list[str] | None, typer.Option("--with", metavar="INGREDIENT", help="Only those that have this. Repeatable.")
    ] = None,
) -> None:
    """List the bundled models, or copy one out."""
    from ruinlab.io import files
    from ruinlab.io.ingredients import ingredients

    if name is not None:
        print(f"Copied to {files.copy_example(name)}.")
        return
    read = {name: files.read_toml(path) for name, path in files.bundled(files.EXAMPLES).items()}
    known = sorted({ingredient for file in read.values() for ingredient in ingredients(file)})
    for ingredient in set(wanted or ()) - set(known):
        raise unknown("ingredient", ingredient, known)
    titles = {name: file["title"] for name, file in read.items() if set(wanted or ()) <= set(ingredients(file))}
    lines = [f"{name:{max(map(len, titles))}}  {title}" for name, title in titles.items()]
    listing = "\n".join(lines) or "No example has all of these."
    listing += f"\n\nIngredients for --with: {', '.join(known)}."
    listing += f"\n\nPapers for `ruinlab audit`: {', '.join(files.bundled(files.AUDITS))}."
    _show(as_json, titles, listing)
