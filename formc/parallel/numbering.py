"""Which rank owns each dof of a distributed space, and its number there."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from formc.arrays import Array
from formc.errors import FormError
from formc.memos import memo
from formc.spaces.space import Space, Subspace, as_space


class Halo:
    """Copies one row per cell from the rank that owns the cell to the ranks that hold a copy of it."""

    def __init__(self, comm: Any, numbers: Array, owners: Array) -> None:
        self.comm, self.owners, self.copies = comm, owners, np.flatnonzero(owners != comm.rank)
        self.copies = self.copies[np.argsort(owners[self.copies], kind="stable")]
        wanted = np.split(numbers[self.copies], np.searchsorted(owners[self.copies], np.arange(1, comm.size)))
        asked = [np.searchsorted(numbers, cells) for cells in comm.alltoall(wanted)]
        self.shared = np.unique(np.concatenate(asked))  # The cells of this rank that others hold.
        places = np.concatenate(comm.alltoall([np.searchsorted(self.shared, cells) for cells in asked]))
        self.forest = PETSc.SF().create(comm)
        remote = np.column_stack([owners[self.copies], places]).astype(PETSc.IntType).ravel()
        self.forest.setGraph(len(self.shared), np.arange(len(self.copies), dtype=PETSc.IntType), remote)

    def exchange(self, rows: Array) -> Array:
        """From a row for each of the `shared` cells, a row for each of the `copies`."""
        rows = np.ascontiguousarray(rows, dtype=float)
        received, unit = (
            np.empty((len(self.copies), rows.shape[1])),
            MPI.DOUBLE.Create_contiguous(rows.shape[1]).Commit(),
        )
        self.forest.bcastBegin(unit, rows, received, MPI.REPLACE)
        self.forest.bcastEnd(unit, rows, received, MPI.REPLACE)
        unit.Free()
        return received


class Numbering:
    """`owned` lists the local dofs that this rank owns, and `numbers` gives every local dof's global number.

    A dof belongs to the lowest rank that owns one of its cells.
    """

    def __init__(self, space: Space) -> None:
        halo: Halo = space.mesh._backend.halo
        self.comm = comm = halo.comm

        def dofs(cells: Array) -> Array:
            listed = [
                start + part.dofmap.dofs[cells][:, :, None].astype(np.int64) * part.copies + np.arange(part.copies)
                for part, start in zip(space.parts, space.offsets)
            ]
            return np.hstack([block.reshape(len(cells), block.shape[1] * block.shape[2]) for block in listed])

        shared, copies = dofs(halo.shared), dofs(halo.copies)
        mine = np.ones(space.num_dofs, dtype=bool)
        mine[copies] = False
        mine[shared] = True
        mine[copies[halo.owners[halo.copies] < comm.rank]] = False
        self.owned, self.others = np.flatnonzero(mine), np.flatnonzero(~mine)
        counts = comm.allgather(len(self.owned))
        self.sizes = len(self.owned), sum(counts)
        numbers = np.full(space.num_dofs, -1, dtype=PETSc.IntType)
        numbers[self.owned] = sum(counts[: comm.rank]) + np.arange(len(self.owned))
        for _ in range(2):  # The first round completes each rank's own cells, and the second its copies.
            received = halo.exchange(numbers[shared])
            numbers[copies[received >= 0]] = received[received >= 0]
        self.numbers = numbers
        self._ghosted = PETSc.Vec().createGhost(numbers[self.others], self.sizes, comm=comm)

    def spread(self, owned: Array) -> Array:
        """The values of all the local dofs, from each rank's values of its own."""
        values = np.empty(len(self.numbers))
        self._ghosted.array[:] = owned
        self._ghosted.ghostUpdate(PETSc.InsertMode.INSERT_VALUES, PETSc.ScatterMode.FORWARD)
        with self._ghosted.localForm() as local:
            values[self.owned], values[self.others] = np.split(local.array_r, [len(self.owned)])
        return values

    def agreed(self, values: Array) -> Array:
        return self.spread(values[self.owned])

    def vector(self, values: Array | None = None) -> Any:
        vector = PETSc.Vec().createMPI(self.sizes, comm=self.comm)
        vector.array[:] = 0 if values is None else values[self.owned]
        return vector

    def total(self, values: Array) -> Any:
        """The sum over all dofs, each counted once."""
        return self.comm.allreduce(values[self.owned].sum(axis=0))


@memo
def numbering_of(space: Space) -> Numbering:
    return Numbering(space)


def global_dofs(V: Space | Subspace) -> Array:
    """For each of a Field's `values` on this rank, its row in the PETSc vectors and matrices of the space.

    >>> V = fc.FunctionSpace(parallel.unit_interval(2), "P", 1)
    >>> parallel.global_dofs(V).tolist()
    [0, 1, 2]
    """
    space = as_space(V)
    if not space.mesh._backend:
        raise FormError("This space is not on a distributed mesh.")
    return numbering_of(space).numbers.copy()
