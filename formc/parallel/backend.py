"""What the rest of formc hands over when its mesh is distributed."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from formc.arrays import Array
from formc.assembly.constraints import Constraints
from formc.assembly.domains import at_points
from formc.assembly.sampling import Sampler
from formc.errors import MeshError
from formc.io.writing import pvtu_index, write_vtu, write_xml
from formc.language.data import Data, Params
from formc.language.forms import Form
from formc.language.leaves import Expr
from formc.mesh.location import search
from formc.mesh.mesh import Mesh
from formc.parallel import algebra, solvers
from formc.parallel.failures import together
from formc.parallel.numbering import Halo, numbering_of


class Backend:
    assemble = staticmethod(algebra.assemble)
    solve = staticmethod(solvers.solve)
    iterate = staticmethod(solvers.iterate)

    def __init__(self, mesh: Mesh, halo: Halo) -> None:
        self.mesh, self.halo, self.comm, self.owned = mesh, halo, halo.comm, halo.owners == halo.comm.rank

    def assemble_system(
        self, a: Form, L: Form, constraints: Constraints, params: Params, condense: bool
    ) -> tuple[Any, Any]:
        if condense:
            self.mesh.needs_one_process("condense")
        (test, trial), data = (function.space for function in a.arguments), Data.of(params)
        A, (fixed, values) = algebra.local(a, data), algebra.boundary_values(constraints, numbering_of(trial), data)
        b = algebra.local(L, data) - A @ values
        if constraints.bcs:
            A, b = algebra.eliminated(A, fixed), np.where(fixed, values, b)
        return algebra.matrix(A, test, trial), numbering_of(test).vector(b)

    def evaluate(self, sampler: Sampler, points: Array, data: Data, tolerance: float) -> Array:
        """Every rank gives the same points, and gets all the values."""
        comm = self.comm
        if len(set(comm.allgather(points.tobytes()))) > 1:
            raise MeshError("On a distributed mesh, every rank must pass the same points to evaluate.")
        finder = np.where(search(self.mesh, points, tolerance)[0] >= 0, comm.rank, -1)
        comm.Allreduce(MPI.IN_PLACE, finder, MPI.MAX)
        if (finder < 0).any():
            raise MeshError(f"The point {points[finder.argmin()].tolist()} lies outside the mesh.")
        values, mine = np.zeros((len(points), len(sampler.expressions))), finder == comm.rank
        with together(comm):
            values[mine] = sampler(at_points(self.mesh, points[mine], tolerance), data)[:, 0].T
        return np.asarray(comm.allreduce(values))

    def write(self, path: Path, named: dict[str, Expr]) -> Path:
        piece, arrays = path.with_name(f"{path.stem}_rank{self.comm.rank}.vtu"), []
        with together(self.comm):
            if self.owned.any():
                arrays = write_vtu(piece, self.mesh, named, np.flatnonzero(self.owned))
        written = [entry for entry in self.comm.allgather((piece.name, arrays) if self.owned.any() else None) if entry]
        self.write_xml(path, pvtu_index(written[0][1], [name for name, _ in written]))
        return path

    def write_xml(self, path: Path, root: Any) -> None:
        with together(self.comm):
            if self.comm.rank == 0:
                write_xml(path, root)
