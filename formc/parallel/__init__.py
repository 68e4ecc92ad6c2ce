"""The same forms and kernels on MPI and PETSc. Make the mesh here, and use the rest of formc as ever."""

import sys

try:
    import petsc4py
    from mpi4py import MPI
except ImportError as error:
    raise ImportError(
        f"formc.parallel needs mpi4py and petsc4py ({error}). Install an MPI library, then formc's mpi extra: "
        'pip install ".[mpi]" in a checkout. See docs/parallel.md.'
    ) from None

petsc4py.init(sys.argv)

from formc.parallel import with_petsc  # noqa: F401  It registers the backend, and imports what shares vectors.
from formc.parallel.meshes import box, distribute, interval, read_mesh, rectangle, unit_cube, unit_interval, unit_square
from formc.parallel.numbering import global_dofs
from formc.parallel.ranks import abort_on_uncaught_errors

abort_on_uncaught_errors(MPI.COMM_WORLD)

__all__ = [
    "box",
    "distribute",
    "global_dofs",
    "interval",
    "read_mesh",
    "rectangle",
    "unit_cube",
    "unit_interval",
    "unit_square",
]
