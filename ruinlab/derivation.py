"""The public derivation: the derived quantities, with the reports that can be made of them."""

from collections.abc import Iterable, Sequence

from derive.calls import entry_points
from derive.record.steps import Step
from ruinlab.cases import Case, cases_of
from ruinlab.quantities import Quantities
from ruinlab.reports.blocks import Block
from ruinlab.reports.documents import Excerpt, Printable, as_json
from ruinlab.reports.formulas import Notation, notation_of
from ruinlab.reports.module import module_source
from ruinlab.reports.outline import cases, outline, results


class Steps(tuple[Step, ...]):
    """The steps in order. Each has a `rule`, an `input`, an `output`, `conditions` and a `note`."""

    derivation: "Derivation"

    def _repr_markdown_(self) -> str:
        return self.derivation.markdown()

    def __repr__(self) -> str:
        return self.derivation.text()


class Cases(Excerpt):
    """A sequence of cases. Each has a `formula`, the `alternatives` among its conditions, and some `parameters`."""

    def __init__(self, derivation: Quantities, name: str, found: Sequence[Case], tried: int) -> None:
        super().__init__(cases(derivation, name, found, tried), derivation.model)
        self._cases = found

    def __len__(self) -> int:
        return len(self._cases)

    def __getitem__(self, index: int) -> Case:
        return self._cases[index]


@entry_points
class Derivation(Quantities, Printable):
    """A model's derived quantities, made by `derive`.

    `d[name]` is a SymPy expression in the model's own parameters, and a function is a `sympy.Lambda`.

    Attributes
    ----------
    model : Model
        What it was derived from.
    steps : tuple
        The steps in order, each with its rule, input and output.
    refusals : dict of str to str
        Why each quantity that is absent does not exist.

    Examples
    --------
    >>> derivation = ruinlab.derive(ruinlab.load("classical"))
    >>> print(f"{derivation.evaluate('adjustment_coefficient'):.4f}")
    0.1667
    """

    @property
    def steps(self) -> Steps:
        steps = Steps(step for section in self.sections for step in section.steps)
        steps.derivation = self
        return steps

    def show(self, *names: str) -> Excerpt:
        """The named results, or all, with their conditions and values but without the steps."""
        return Excerpt(results(self, names or list(self)), self.model)

    def cases(self, name: str) -> Cases:
        """The formulas that a result takes as the parameters vary, each with its conditions."""
        if name not in self.refusals:
            self.result(name)
        found, tried = cases_of(self.model, lambda model: Quantities(model).result(name))
        if not found:
            self.result(name)
        return Cases(self, name, found, tried)

    def _blocks(self) -> Iterable[Block]:
        return outline(self)

    def _notation(self) -> Notation:
        return notation_of(self.model)

    def json(self, *names: str) -> str:
        """The whole derivation, or else the named results alone."""
        return as_json(self, names)

    def numpy(self) -> str:
        """The source of a module that computes each formula, and needs only NumPy and SciPy."""
        return module_source(self)

    def __repr__(self) -> str:
        return f"<Derivation: {', '.join(self._results)}>"
