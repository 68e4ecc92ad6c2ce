"""The ranks of an MPI communicator. An error that strikes one of them must not leave the others waiting."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import TracebackType

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from formc.arrays import Array
from formc.errors import FormcError
from formc.mesh.ranks import Item, Numbers, Ranks


class MpiRanks(Ranks):
    """The ranks that share one mesh. The numbers are those that this rank's cells and points have in the whole."""

    is_distributed = True
    owned: Array

    def __init__(self, comm: MPI.Intracomm, cell_numbers: Array, point_numbers: Array, owners: Array) -> None:
        self.comm, self.rank, self.size, self.owned = comm, comm.rank, comm.size, owners == comm.rank
        self.cell_numbers, self.point_numbers, self.owners = cell_numbers, point_numbers, owners
        self.halo = Halo(comm, cell_numbers, owners)

    def together(self) -> AbstractContextManager[None]:
        return together(self.comm)

    def gathered(self, item: Item) -> list[Item]:
        return list(self.comm.allgather(item))

    def total(self, values: Numbers) -> Numbers:
        total: Numbers = self.comm.allreduce(values)
        return total

    def highest(self, values: Numbers) -> Numbers:
        highest: Numbers = self.comm.allreduce(values, np.maximum)
        return highest


class Halo:
    """Copies one row per cell from the rank that owns the cell to the ranks that hold a copy of it.

    `copies` are this rank's cells that others own, and `shared` are its own that others hold.
    """

    def __init__(self, comm: MPI.Intracomm, numbers: Array, owners: Array) -> None:
        copies = np.flatnonzero(owners != comm.rank)
        self.copies = copies[np.argsort(owners[copies], kind="stable")]
        their_owners = owners[self.copies]
        # Each rank tells the owners which cells it holds, and learns where among their shared cells those stand.
        held = np.split(numbers[self.copies], np.searchsorted(their_owners, np.arange(1, comm.size)))
        asked = [np.searchsorted(numbers, cells) for cells in comm.alltoall(held)]
        self.shared = np.unique(np.concatenate(asked))
        places = np.concatenate(comm.alltoall([np.searchsorted(self.shared, cells) for cells in asked]))
        sources = np.column_stack([their_owners, places]).astype(PETSc.IntType).ravel()
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(len(self.shared), np.arange(len(self.copies), dtype=PETSc.IntType), sources)

    def exchange(self, rows: Array) -> Array:
        """From a row for each of the `shared` cells, a row for each of the `copies`."""
        sent, received = np.ascontiguousarray(rows, dtype=float), np.empty((len(self.copies), rows.shape[1]))
        row = MPI.DOUBLE.Create_contiguous(rows.shape[1]).Commit()
        self._forest.bcastBegin(row, sent, received, MPI.REPLACE)
        self._forest.bcastEnd(row, sent, received, MPI.REPLACE)
        row.Free()
        return received


def abort_on_uncaught_errors(world: MPI.Intracomm) -> None:
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        try:
            print(f"Rank {world.rank} of {world.size} failed:\n", end="", file=sys.stderr)
            previous(kind, error, traceback)
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            world.Abort(1)

    if world.size > 1:
        sys.excepthook = hook


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """If the block fails on any rank, it raises on all. The block itself must not communicate."""
    own = None
    try:
        yield
    except Exception as error:
        own = error
    kind = type(own) if isinstance(own, FormcError) else FormcError
    reports = comm.allgather(None if own is None else (kind, str(own) if isinstance(own, FormcError) else repr(own)))
    if own is not None:
        raise own
    for rank, report in enumerate(reports):
        if report:
            raise report[0](f"On rank {rank}: {report[1]}")
