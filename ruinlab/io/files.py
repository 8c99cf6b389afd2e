"""Model files, and the bundled examples."""

import codecs
import os
import tomllib
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

from derive.errors import RuinlabError, located, shortened, unknown
from derive.language.document import read_document
from ruinlab.io.attach import attached
from ruinlab.model import Model

EXAMPLES = Path(__file__).parents[1] / "examples"
AUDITS = Path(__file__).parents[1] / "audits"
LARGEST_FILE = 1_000_000


def load(source: str | os.PathLike[str], /, **overrides: Any) -> Model:
    """Read a model file, or a bundled example.

    Parameters
    ----------
    source : str or path
        A path, or a name from `ruinlab examples`.
    **overrides
        New parameters, definitions, laws or objective keys, or values that freeze controls. Write lambda as lambda_.

    Returns
    -------
    Model
        The model.

    Examples
    --------
    >>> ruinlab.load("kasumo", k=0.6).parameters["k"]
    3/5
    """
    path = locate(source, EXAMPLES)
    with located(str(source)):
        document = read_document(read_toml(path), partial(attached, folder=path.parent))
    return Model.from_document(document, overrides, str(source))


def bundled(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def copy_example(name: str) -> Path:
    """Copy a bundled model to the working directory, without overwriting anything."""
    examples = bundled(EXAMPLES)
    if name not in examples:
        raise unknown("example", name, examples)
    copy = Path(examples[name].name)
    try:
        with copy.open("xb") as file:
            file.write(examples[name].read_bytes())
    except OSError as error:
        raise RuinlabError(f"cannot write {copy}: {error.strerror}. Nothing was changed.") from None
    return copy


def locate(source: object, folder: Path) -> Path:
    """The file itself if it exists, or else the bundled file of that name."""
    if not isinstance(source, str | os.PathLike):
        raise RuinlabError(f"expected a file or an example's name, not {shortened(repr(source))}.")
    path, examples = Path(source), bundled(folder)
    # Unlike Path.is_file, these never raise, whatever the name.
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112
        return path
    if str(source) in examples:
        return examples[str(source)]
    if os.path.isdir(path):  # noqa: PTH112
        raise RuinlabError(f"{source}: this is a folder, not a file.")
    if path.suffix or path.parent != Path():
        raise RuinlabError(f"{shortened(source, 300)}: there is no such file.")
    raise unknown("file or example", str(source), examples)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_FILE + 1)
        if len(content) > LARGEST_FILE:
            raise RuinlabError(f"the file is larger than the limit of {LARGEST_FILE:,} bytes.")
        marked = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(content.decode("utf-16" if marked else "utf-8-sig"), parse_float=Decimal)
    except OSError as error:
        raise RuinlabError(f"cannot read the file: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise RuinlabError(f"line {line} is not UTF-8 text; save the file as UTF-8.") from None
    except RecursionError:
        raise RuinlabError("the file is nested too deeply.") from None
    except ValueError as error:
        hint = "Formulas and laws go in double quotes, LaTeX between ''' and ''', and each key appears once."
        raise RuinlabError(f"this is not valid TOML: {shortened(error, 200)}. {hint}") from None
