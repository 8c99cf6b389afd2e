"""The public model."""

from pathlib import Path
from typing import Any

import derive.model.model
import numeric.laws.scipy_laws  # noqa: F401  (declares the law SciPy)
from derive.language.document import override
from ruinlab.io.attach import attached


class Model(derive.model.model.Model):
    """A surplus process and an objective. A model never changes: `replace` returns a new one."""

    @staticmethod
    def _attached(law: Any) -> Any:
        return attached(law, Path())

    def _repr_markdown_(self) -> str:
        from ruinlab.reports.display import as_markdown

        return as_markdown(override(self._document, self._overrides), self._structure)
