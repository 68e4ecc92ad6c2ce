"""Rows that are shared among MPI ranks, and PETSc's vectors and matrices of them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from formc.algebra.sharing import AssembledMatrix, AssembledVector, Sharing, new_sharing
from formc.arrays import Array, spans
from formc.errors import FormError
from formc.parallel import gathering
from formc.parallel.numbering import Numbering, numbering_of
from formc.parallel.ranks import MpiRanks
from formc.spaces.space import Space

_ROWS = 4096  # Handed to PETSc at a time, so that no copy of the matrix is made.


class MpiSharing(Sharing):
    """Some or all of the dofs of a space: those with these `numbers` and `slots` in its numbering.

    PETSc's objects have a row for every dof of the space even so. That keeps the components of a node together, as
    multigrid needs them. An absent row is zero in a vector, and the identity's in a matrix.
    """

    ranks: MpiRanks

    def __init__(self, ranks: MpiRanks, numbering: Numbering, numbers: Array, slots: Array) -> None:
        super().__init__(ranks, len(numbers))
        self.numbering, self.numbers, self.slots = numbering, numbers, slots
        self.is_own = slots < numbering.sizes[0]
        self.own_slots = slots[self.is_own]

    def own(self, values: Array) -> Array:
        return np.asarray(values[self.is_own])

    def spread(self, own: Array) -> Array:
        if np.iscomplexobj(own):
            return self.spread(own.real) + 1j * self.spread(own.imag)
        if own.ndim == 2:
            return np.array([self.spread(column) for column in own.T]).reshape(own.shape[1], self.size).T
        ghosted = self.numbering.ghosted
        ghosted.array[self.own_slots] = own
        ghosted.ghostUpdate(PETSc.InsertMode.INSERT_VALUES, PETSc.ScatterMode.FORWARD)
        with ghosted.localForm() as local:
            return np.asarray(local.array_r[self.slots])

    def among(self, rows: Array | slice) -> MpiSharing:
        return MpiSharing(self.ranks, self.numbering, self.numbers[rows], self.slots[rows])

    def as_vector(self, values: Array, out: AssembledVector | None = None) -> PETSc.Vec:
        vector: PETSc.Vec = out
        if out is None:
            vector = PETSc.Vec().createMPI(self.numbering.sizes, comm=self.ranks.comm)
        elif not isinstance(out, PETSc.Vec) or out.getSizes() != self.numbering.sizes:
            raise FormError("`out` must be a PETSc vector that assemble returned for this form.")
        vector.set(0)
        vector.array[self.own_slots] = self.own(values)
        return vector

    def from_vector(self, vector: PETSc.Vec) -> Array:
        return self.spread(vector.array_r[self.own_slots])

    def as_matrix(
        self,
        columns: Sharing,
        compute: Callable[[sparse.csr_array | None], sparse.csr_array],
        out: AssembledMatrix | None = None,
        diagonal: bool = False,
    ) -> PETSc.Mat:
        assert isinstance(columns, MpiSharing)
        A, sizes = compute(None), (self.numbering.sizes, columns.numbering.sizes)
        matrix: PETSc.Mat = out
        if out is None:
            matrix = PETSc.Mat().create(self.ranks.comm)
            block_size = self.numbering.block_size
            matrix.setSizes(sizes, block_size if block_size == columns.numbering.block_size else 1)
            matrix.setType(PETSc.Mat.Type.AIJ)
            matrix.setPreallocationNNZ(self._row_lengths(A, columns, diagonal))
        elif isinstance(out, PETSc.Mat) and out.getSizes() == sizes:
            matrix.zeroEntries()
        else:
            raise FormError("`out` must be a PETSc matrix that assemble returned for this form.")
        # The ranks must agree on this, or PETSc hangs; and preallocation sets it only on those that own rows.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        if diagonal:
            self._insert_diagonal(matrix)
        self._insert_rows(matrix, A, columns)
        matrix.assemble()
        return matrix

    def _row_lengths(self, A: sparse.csr_array, columns: MpiSharing, diagonal: bool) -> tuple[Array, Array]:
        """How many entries each of PETSc's rows here has in this rank's columns, and in the others'."""
        foreign = np.diff(np.searchsorted(np.flatnonzero(~columns.is_own[A.indices]), A.indptr))
        inside, outside = np.zeros((2, self.numbering.sizes[0]), dtype=PETSc.IntType)
        inside[self.own_slots], outside[self.own_slots] = self.own(np.diff(A.indptr) - foreign), self.own(foreign)
        return np.minimum(inside + diagonal, columns.numbering.sizes[0]), outside

    def _insert_diagonal(self, matrix: PETSc.Mat) -> None:
        starts = np.arange(self.numbering.sizes[0] + 1, dtype=PETSc.IntType)
        is_absent = np.ones(self.numbering.sizes[0])
        is_absent[self.own_slots] = 0
        matrix.setValuesCSR(starts, self.numbering.first + starts[:-1], is_absent)

    def _insert_rows(self, matrix: PETSc.Mat, A: sparse.csr_array, columns: MpiSharing) -> None:
        targets = np.where(self.is_own, self.numbers, -1).astype(PETSc.IntType)  # PETSc skips a negative row.
        for span in spans(0, self.size, _ROWS):
            starts = A.indptr[span.start : span.stop + 1]
            entries = slice(starts[0], starts[-1])
            places = columns.numbers.take(A.indices[entries])
            bounds = (starts - starts[0]).astype(PETSc.IntType)
            matrix.setValuesIJV(bounds, places, A.data[entries], rowmap=targets[span])

    def whole_space(self, space: Space) -> Space | None:
        return gathering.whole_space(space, self.ranks)

    def collected(self, values: Array, space: Space, whole: Space | None) -> Array:
        return gathering.collected(self.agreed(values), space, whole, self.ranks)

    def handed_out(self, values: Array, space: Space, whole: Space | None) -> Array:
        return self.agreed(gathering.handed_out(values, space, whole, self.ranks))


@new_sharing.register
def _(ranks: MpiRanks, space: Space) -> Sharing:
    numbering = numbering_of(space)
    return MpiSharing(ranks, numbering, numbering.numbers, numbering.slots)
