"""A discretisation is a space of functions, with an assembler for each type of term.

The terms are those of the derived equation, with their coefficients compiled:

    a V''  +  b V'  -  discount V  +  the integrals of the jumps down and up.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from derive.errors import UnsupportedError
from numeric.compile.lambdify import Array, Function
from numeric.operators.jumps import Kernel
from numeric.spaces.mesh import Mesh


@dataclass(frozen=True)
class Diffusion:
    coefficient: Function


@dataclass(frozen=True)
class Drift:
    coefficient: Function


@dataclass(frozen=True)
class Discount:
    rate: float


@dataclass(frozen=True)
class Jumps:
    kernel: Kernel
    # -1 for losses and 1 for gains.
    direction: int


CompiledTerm = Diffusion | Drift | Discount | Jumps
# Takes a term, and the controls at the nodes. It returns that term's part of the matrix.
Assembler = Callable[[Any, Array], Array]


class Discretisation:
    mesh: Mesh

    @property
    def assemblers(self) -> Mapping[type, Assembler]:
        raise NotImplementedError

    def assembled(self, terms: Iterable[CompiledTerm], controls: Array) -> Array:
        """The sum of the terms, as a matrix whose last column holds what does not depend on the unknowns."""
        assemblers, parts = self.assemblers, []
        for term in terms:
            if type(term) not in assemblers:
                raise UnsupportedError(
                    f"{type(self).__name__} cannot discretise a term of the type {type(term).__name__}."
                )
            parts.append(assemblers[type(term)](term, controls))
        return sum(parts[1:], parts[0])
