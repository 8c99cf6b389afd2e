"""ruinlab's packages have plain names, which a user's own script can hide."""

import sys
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("derive", "numeric", "verify")


def refuse_shadowed_packages() -> None:
    home = Path(__file__).resolve().parent.parent
    for name in PACKAGES:
        if name in sys.modules:
            origin = getattr(sys.modules[name], "__file__", None)
        else:
            origin = getattr(find_spec(name), "origin", None)
        if origin is None or Path(origin).resolve().parent != home / name:
            raise ImportError(f"{origin or name} hides ruinlab's own package '{name}'. Give it another name.")
