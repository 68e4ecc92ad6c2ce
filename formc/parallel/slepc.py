"""SLEPc's Krylov-Schur method, for an operator that is given as a function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from formc.arrays import Array
from formc.errors import FormcError, SolveError
from formc.solvers.backend import Sought


class _Shell:
    def __init__(self, operator: Callable[[Array], Array]) -> None:
        self.operator = operator

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, image: PETSc.Vec) -> None:
        image.array[:] = self.operator(x.array_r)


def eigenpairs(
    operator: Callable[[Array], Array], start: Array, sought: Sought, comm: MPI.Intracomm
) -> tuple[Array, Array]:
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise FormcError(f"Eigenvalues on a distributed mesh need slepc4py ({error}). See docs/parallel.md.") from None

    matrix = PETSc.Mat().createPython(((len(start), None),) * 2, _Shell(operator), comm=comm)
    matrix.setUp()
    first, real, imaginary = (matrix.createVecRight() for _ in range(3))
    first.array[:] = start

    eps, which = SLEPc.EPS().create(comm), SLEPc.EPS.Which
    eps.setOperators(matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    eps.setWhichEigenpairs(which.LARGEST_REAL if sought.rightmost else which.LARGEST_MAGNITUDE)
    eps.setDimensions(sought.count, max(2 * sought.count + 1, 40))
    eps.setTolerances(sought.rtol, 2000)
    eps.setInitialSpace(first)
    eps.solve()
    values, vectors = [], []
    for k in range(eps.getConverged()):
        values.append(eps.getEigenpair(k, real, imaginary))
        vectors.append(real.array_r + 1j * imaginary.array_r)
    eps.destroy()
    if len(values) < sought.count:
        raise SolveError(f"The eigenvalues did not converge (SLEPc found {len(values)} of {sought.count}).")
    return np.array(values, dtype=complex), np.column_stack(vectors)
