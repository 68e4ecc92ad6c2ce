"""How the rows of a vector are shared among the ranks. This is the case of one; `formc.parallel` has that of many.

On any number of ranks a vector is a NumPy array, with a row for each dof of the rank's cells. Each row has one
owner, and the other ranks that hold it have a copy. Arithmetic entry by entry keeps the copies right. All else
goes through a `Sharing`, on all ranks together.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, singledispatch
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.errors import FormError
from formc.mesh.ranks import Ranks
from formc.spaces.collective import collective_memo
from formc.spaces.space import Space

if TYPE_CHECKING:
    from petsc4py import PETSc

# What users get: NumPy's and SciPy's, or PETSc's on a distributed mesh.
AssembledVector: TypeAlias = "Array | PETSc.Vec"
AssembledMatrix: TypeAlias = "sparse.csr_array | PETSc.Mat"


class Sharing:
    def __init__(self, ranks: Ranks, size: int) -> None:
        self.ranks, self.size = ranks, size  # The size counts this rank's rows, copies included.

    # What each implementation provides.

    def own(self, values: Array) -> Array:
        """The rows that this rank owns."""
        return values

    def spread(self, own: Array) -> Array:
        """All this rank's rows, from each rank's own."""
        return own

    def among(self, rows: Array | slice) -> Sharing:
        """How some of the rows are shared. A row and its copies must be chosen alike."""
        return Sharing(self.ranks, len(range(self.size)[rows]) if isinstance(rows, slice) else len(rows))

    def as_vector(self, values: Array, out: AssembledVector | None = None) -> AssembledVector:
        if out is None:
            return values
        if not isinstance(out, np.ndarray) or out.shape != (self.size,) or out.dtype not in (values.dtype, complex):
            kind = "complex numbers" if values.dtype.kind == "c" else "floats"
            raise FormError(f"`out` must be an array of {self.size} {kind}.")
        out[:] = values
        return out

    def as_matrix(
        self,
        columns: Sharing,
        compute: Callable[[sparse.csr_array | None], sparse.csr_array],
        out: AssembledMatrix | None = None,
        diagonal: bool = False,
    ) -> AssembledMatrix:
        """The matrix that `compute` makes, or writes into its argument. PETSc's factorisations need a `diagonal`."""
        return compute(out)

    def whole_space(self, space: Space) -> Space | None:
        """On the first rank, the space on the whole mesh, as one process numbers it."""
        return space

    def collected(self, values: Array, space: Space, whole: Space | None) -> Array:
        """On the first rank, the values in the `whole_space`."""
        return values

    def handed_out(self, values: Array, space: Space, whole: Space | None) -> Array:
        """The inverse of `collected`. Only the first rank's values count."""
        return values

    # What follows from that.

    def agreed(self, values: Array) -> Array:
        """The values with every copy set to its owner's."""
        return self.spread(self.own(values))

    @cached_property
    def count(self) -> int:
        """The rows of all ranks, each counted once."""
        return int(self.total(np.ones(self.size, dtype=bool)))

    def total(self, values: Array) -> Array:
        return self.ranks.total(np.asarray(self.own(values).sum(axis=0)))

    def inner(self, first: Array, second: Array) -> Array:
        """first.T @ second."""
        return self.ranks.total(np.asarray(self.own(first).T @ self.own(second)))

    def norm(self, values: Array) -> float:
        values = abs(values) if values.dtype.kind == "c" else values
        with np.errstate(over="ignore", under="ignore"):
            norm = float(np.sqrt(self.inner(values, values)))
        if 1e-140 < norm < 1e140 or not 0 < (peak := self.peak(values)) < np.inf:
            return norm
        return peak * self.norm(values / peak)  # The squares were out of range.

    def peak(self, values: Array) -> float:
        """The largest absolute value; NaN if there is one."""
        return float(np.max(self.ranks.gathered(abs(self.own(values)).max(initial=0.0))))

    def every(self, flags: Array) -> bool:
        return self.ranks.every(self.own(flags).all())

    def some(self, flags: Array) -> bool:
        return not self.ranks.every(not self.own(flags).any())

    def at_peak(self, values: Array) -> Array:
        """A vector with 1 in one row where the absolute value is largest, and 0 in the others."""
        sizes = abs(self.own(values))
        unit = np.zeros(len(sizes))
        if self.ranks.rank == np.argmax(self.ranks.gathered(sizes.max(initial=-1.0))):
            unit[sizes.argmax()] = 1
        return self.spread(unit)

    def random(self) -> Array:
        """Normally distributed, and the same each time."""
        return self.agreed(np.random.default_rng(self.ranks.rank).standard_normal(self.size))


@singledispatch
def new_sharing(ranks: Ranks, space: Space) -> Sharing:
    """`formc.parallel` registers its own for its kind of ranks."""
    return Sharing(ranks, space.num_dofs)


@collective_memo
def sharing_of(space: Space) -> Sharing:
    return new_sharing(space.mesh.ranks, space)
