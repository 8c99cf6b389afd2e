"""LaTeX as papers print it, to the model language."""

from verify.audit.latex.markup import mathml, split_range
from verify.audit.latex.names import Vocabulary
from verify.audit.latex.translation import from_latex, translated

__all__ = ["Vocabulary", "from_latex", "mathml", "split_range", "translated"]
