"""Which rank owns each dof of a distributed space, and its number there."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from formc.arrays import Array
from formc.errors import FormError
from formc.parallel.ranks import MpiRanks
from formc.spaces.collective import collective_memo
from formc.spaces.space import Space, Subspace, as_space


class Numbering:
    """A dof belongs to the lowest rank that owns one of its cells.

    `numbers` gives each of this rank's dofs its row in PETSc's objects, and `slots` its place in `ghosted`: a vector
    that holds the rank's own dofs and then copies of the others'.
    """

    def __init__(self, space: Space, ranks: MpiRanks) -> None:
        halo = ranks.halo
        shared, copies = space.cell_dofs(halo.shared), space.cell_dofs(halo.copies)
        is_own = np.ones(space.num_dofs, dtype=bool)
        is_own[copies] = False
        is_own[shared] = True
        is_own[copies[ranks.owners[halo.copies] < ranks.rank]] = False

        counts = ranks.gathered(int(is_own.sum()))
        self.first, self.sizes = sum(counts[: ranks.rank]), (counts[ranks.rank], sum(counts))
        self.slots = np.empty(space.num_dofs, dtype=PETSc.IntType)
        self.slots[is_own], self.slots[~is_own] = np.split(np.arange(space.num_dofs), [counts[ranks.rank]])
        self.numbers = np.where(is_own, self.first + self.slots, -1).astype(PETSc.IntType)
        for _ in range(2):  # The first round completes each rank's own cells, and the second its copies.
            received = halo.exchange(self.numbers[shared])
            self.numbers[copies[received >= 0]] = received[received >= 0]
        self.ghosted = PETSc.Vec().createGhost(self.numbers[~is_own], self.sizes, comm=ranks.comm)
        self.block_size = space.parts[0].copies if len(space.parts) == 1 else 1


@collective_memo
def numbering_of(space: Space) -> Numbering:
    if not isinstance(space.mesh.ranks, MpiRanks):
        raise FormError("This space is not on a distributed mesh.")
    return Numbering(space, space.mesh.ranks)


def global_dofs(V: Space | Subspace) -> Array:
    """For each of a Field's `values` on this rank, its row in the PETSc vectors and matrices of the space.

    >>> V = fc.FunctionSpace(parallel.unit_interval(2), "P", 1)
    >>> parallel.global_dofs(V).tolist()
    [0, 1, 2]
    """
    return numbering_of(as_space(V)).numbers.copy()
