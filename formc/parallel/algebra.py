"""The one assembler's results as PETSc objects.

Each rank holds two layers of its neighbours' cells, so it computes the whole of the rows that it owns, and
no entry travels.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from formc.arrays import Array, spans
from formc.assembly.assembler import Assembler, assembler_of
from formc.assembly.constraints import Constraints
from formc.assembly.domains import Domain
from formc.errors import FormError
from formc.language.data import Data
from formc.language.forms import Form
from formc.parallel.failures import together
from formc.parallel.numbering import Numbering, numbering_of
from formc.spaces.space import Space

_ROWS = 4096  # Handed to PETSc at a time, so that no copy of the matrix is made.


def local(form: Form | Assembler, data: Data) -> Any:
    """This rank's vector or matrix, in its own numbering. Only the rows that it owns are complete."""
    assembler = assembler_of(form, data) if isinstance(form, Form) else form
    for function in assembler.checked.fields:
        function.values[:] = numbering_of(function.space).agreed(function.values)
    mesh = assembler.checked.mesh
    with together(mesh._backend.comm):
        if not assembler.spaces:
            owned = mesh._backend.owned
            return Assembler(assembler.compiled, [_owned_part(domain, owned) for domain in assembler.domains]).number(
                data
            )
        return assembler.matrix(data) if len(assembler.spaces) == 2 else assembler.vector(data)


def _owned_part(domain: Domain, owned: Array) -> Domain:
    """The cells or facets whose first cell this rank owns."""
    kept = domain.select(owned, 0)
    before = np.concatenate([[0], np.cumsum(kept)])
    cells = tuple(domain.select(np.arange(len(owned)), side)[kept] for side in range(len(domain.cells)))
    return Domain(cells, [(int(before[start]), int(before[stop]), placement) for start, stop, placement in domain.runs])


def matrix(A: sparse.csr_array, test: Space, trial: Space, out: Any = None) -> Any:
    rows, columns = numbering_of(test), numbering_of(trial)
    if out is None:
        copies = test.parts[0].copies if test == trial and len(test.parts) == 1 else 1
        out = PETSc.Mat().create(rows.comm)
        out.setSizes((rows.sizes, columns.sizes), copies)
        out.setType(PETSc.Mat.Type.AIJ)
        out.setPreallocationNNZ(_row_lengths(A, rows, columns))
    elif isinstance(out, PETSc.Mat) and out.getSizes() == (rows.sizes, columns.sizes):
        out.zeroEntries()
    else:
        raise FormError("`out` must be a PETSc matrix that assemble returned for this form.")
    # The ranks must agree on this, or PETSc hangs; and preallocation sets it only on those that own rows.
    out.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    targets = rows.numbers.copy()
    targets[rows.others] = -1  # PETSc skips these rows.
    for span in spans(0, A.shape[0], _ROWS):
        starts = A.indptr[span.start : span.stop + 1]
        entries = slice(starts[0], starts[-1])
        own = (starts - starts[0]).astype(PETSc.IntType)
        out.setValuesIJV(own, columns.numbers.take(A.indices[entries]), A.data[entries], rowmap=targets[span])
    out.assemble()
    return out


def _row_lengths(A: sparse.csr_array, rows: Numbering, columns: Numbering) -> tuple[Array, Array]:
    """How many entries each owned row has in this rank's columns, and in the others'."""
    foreign = np.zeros(A.shape[1], dtype=bool)
    foreign[columns.others] = True
    outside = np.diff(np.searchsorted(np.flatnonzero(foreign[A.indices]), A.indptr))
    return (np.diff(A.indptr) - outside)[rows.owned].astype(PETSc.IntType), outside[rows.owned].astype(PETSc.IntType)


def assemble(assembler: Assembler, data: Data, out: Any) -> Any:
    result = local(assembler, data)
    if len(assembler.spaces) == 2:
        return matrix(result, *assembler.spaces, out=out)  # type: ignore[misc]
    if not assembler.spaces:
        if out is not None:
            raise FormError("A functional gives a number, so it takes no `out`.")
        return float(assembler.checked.mesh._backend.comm.allreduce(result))
    numbering = numbering_of(assembler.spaces[0])
    if out is None:
        return numbering.vector(result)
    if not isinstance(out, PETSc.Vec) or out.getSizes() != numbering.sizes:
        raise FormError("`out` must be a PETSc vector that assemble returned for this form.")
    out.array[:] = result[numbering.owned]
    return out


def boundary_values(constraints: Constraints, numbering: Numbering, data: Data) -> tuple[Array, Array]:
    """Which dofs are fixed, and at what. The owner decides: to a copy, the edge of the halo looks like a boundary."""
    with together(numbering.comm):
        values = constraints.values(data)
    return numbering.agreed(constraints.fixed) > 0, numbering.agreed(values)


def eliminated(A: sparse.csr_array, fixed: Array, diagonal: Array | float = 1.0) -> sparse.csr_array:
    """The matrix with a plain diagonal in the fixed rows and columns. Every diagonal entry is stored."""
    A.data[np.repeat(fixed, np.diff(A.indptr)) | fixed[A.indices]] = 0
    tiny = np.finfo(float).tiny  # SciPy would drop a zero, and PETSc's factorisations need the place.
    return sparse.csr_array(A + sparse.diags_array(np.where(fixed, diagonal, tiny), format="csr"))
