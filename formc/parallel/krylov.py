"""Setting up PETSc's KSP from a matrix's structure, a caller's choices and the options database."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from formc.arrays import Array
from formc.errors import FormError, SolveError
from formc.parallel.numbering import numbering_of
from formc.solvers.layout import rigid_modes
from formc.solvers.options import Options
from formc.spaces.space import Space

_OF_SOLVERS = ("ksp_", "pc_", "snes_", "fieldsplit_", "mg_", "sub_", "mat_mumps_")
_PRECONDITIONERS = {
    "none": "none",
    None: "none",
    "jacobi": "jacobi",
    "ilu": "bjacobi",
    "amg": "gamg",
    "block": "fieldsplit",
}
_GMRES = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "ksp_pc_side": "right"}
_SCHWARZ = _GMRES | {"pc_type": "asm", "sub_pc_type": "lu", "sub_pc_factor_shift_type": "nonzero"}
_prefixes = count()


@contextmanager
def settings(solver: Any, values: dict[str, Any]) -> Iterator[None]:
    """Options under a prefix of this solver's own. PETSc reads some of them only once it solves."""
    database = PETSc.Options(prefix := f"formc{next(_prefixes)}_")
    solver.setOptionsPrefix(prefix)
    for key, value in values.items():
        database[key] = value
    try:
        solver.setFromOptions()
        yield
    except PETSc.Error as error:
        raise SolveError(f"PETSc failed with the options {values}: {error}") from None
    finally:
        for key in values:
            del database[key]


class Structure:
    """What is known of a matrix: its symmetry, and which parts are constraints."""

    def __init__(self, A: Any, local: sparse.csr_array, space: Space, fixed: Array) -> None:
        self.A, self.local, self.space, self.fixed, self.numbering = A, local, space, fixed, numbering_of(space)
        x, forward, backward = (self.numbering.vector() for _ in range(3))
        x.array[:] = np.random.default_rng(self.numbering.comm.rank).standard_normal(self.numbering.sizes[0])
        A.mult(x, forward)
        A.multTranspose(x, backward)
        self.symmetric = (forward - backward).norm() <= 1e-10 * forward.norm()
        self.part = np.repeat(np.arange(len(space.parts)), np.diff(space.offsets))
        weak = np.bincount(
            self.part[self.numbering.owned], local.diagonal()[self.numbering.owned] <= 1e-300, len(space.parts)
        )
        self.constraint = self.numbering.comm.allreduce(weak, MPI.SUM) > 0

    def attempts(self, options: Options) -> list[dict[str, Any]]:
        """The options to try in turn: the caller's, or the defaults and then a sturdier fallback."""
        nodal = self.space.parts[0].element.mapping == "identity"
        if len(self.space.parts) == 1:
            first = (
                {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
                if self.symmetric and not self.constraint[0]
                else dict(_GMRES)
            )
            first = first | {"pc_type": "gamg"} if nodal and not self.constraint[0] else _SCHWARZ
        else:
            first = _GMRES | {"pc_type": "fieldsplit"}
            first |= {
                f"fieldsplit_{k}_{key}": value
                for k in range(len(self._groups()))
                for key, value in (("ksp_type", "preonly"), ("pc_type", "gamg"))
            }
            if self._is_saddle_point():
                first |= {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "upper"}
                first |= (
                    {"fieldsplit_1_pc_type": "jacobi"}
                    if nodal
                    else {"fieldsplit_0_pc_type": "jacobi", "pc_fieldsplit_schur_precondition": "selfp"}
                )
        chosen = _chosen(options)
        for family in ("ksp_type", "pc_type"):  # Defaults that belong to a replaced method go with it.
            if family in chosen and chosen[family] != first[family]:
                stems = ("ksp_",) if family == "ksp_type" else ("pc_", "sub_", "fieldsplit_")
                first = {key: value for key, value in first.items() if not key.startswith(stems)}
        common = {
            "ksp_rtol": max(options.rtol / 10, 1e-14),
            "ksp_atol": 0,
            "ksp_max_it": options.max_iterations or 2000,
        }
        if "ksp_type" in chosen or "pc_type" in chosen or first == _SCHWARZ:
            return [common | first | chosen]
        return [common | {"ksp_max_it": options.max_iterations or 600} | first | chosen, common | _SCHWARZ | chosen]

    def _is_saddle_point(self) -> bool:
        return bool(self.constraint.any() and not self.constraint.all())

    def _groups(self) -> list[Array]:
        parts = np.arange(len(self.space.parts))
        return [parts[~self.constraint], parts[self.constraint]] if self._is_saddle_point() else list(parts[:, None])

    def inform(self, pc: Any, values: dict[str, Any]) -> None:
        """Give a preconditioner the rigid motions, the fields and a Schur complement."""
        numbering, comm = self.numbering, self.numbering.comm
        if len(self.space.parts) == 1:
            self.A.setNearNullSpace(self._rigid_motions())
        elif pc.getType() == "fieldsplit":
            fields = []
            for k, parts in enumerate(self._groups()):
                dofs = numbering.owned[np.isin(self.part[numbering.owned], parts)]
                rows = PETSc.IS().createGeneral(numbering.numbers[dofs], comm)
                rows.setBlockSize(self.space.parts[parts[0]].copies if len(parts) == 1 else 1)
                fields.append((str(k), rows))
            pc.setFieldSplitIS(*fields)
            if values.get("pc_fieldsplit_type") == "schur" and "pc_fieldsplit_schur_precondition" not in values:
                kinds = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType  # Its older name.
                pc.setFieldSplitSchurPreType(kinds.USER, self._schur_diagonal())

    def _rigid_motions(self) -> Any:
        vectors: list[Any] = []
        for mode in rigid_modes(self.space.parts[0]).T:
            vector = self.numbering.vector(mode)
            for earlier in vectors:
                vector.axpy(-vector.dot(earlier), earlier)
            if vector.normalize() > 1e-10:
                vectors.append(vector)
        return PETSc.NullSpace().create(vectors=vectors, comm=self.numbering.comm)

    def _schur_diagonal(self) -> Any:
        """Beside a stiffness matrix, the Schur complement is like a mass matrix, and its diagonal will do."""
        A, numbering, second = self.local, self.numbering, self.constraint[self.part]
        diagonal = numbering.agreed(A.diagonal())
        weights = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=~second)
        values = (diagonal - A.multiply(A.T) @ weights)[numbering.owned[second[numbering.owned]]]
        vector = PETSc.Vec().createWithArray(values, size=(len(values), None), comm=numbering.comm)
        schur = PETSc.Mat().createAIJ((vector.getSizes(),) * 2, nnz=(1, 0), comm=numbering.comm)
        schur.setDiagonal(vector)
        return schur


def _chosen(options: Options) -> dict[str, Any]:
    """PETSc's options for what the caller asked. The command line has the last word."""
    if callable(options.solver) or callable(options.preconditioner) or options.condense:
        raise FormError(
            f"{'condense' if options.condense else 'A callable solver or preconditioner'} is not supported on a "
            f"distributed mesh. Give PETSc options as solver={{...}}."
        )
    chosen: dict[str, Any] = {}
    if options.solver == "direct":
        if not PETSc.Sys.hasExternalPackage("mumps"):
            raise FormError('solver="direct" is not supported on a distributed mesh unless PETSc was built with MUMPS.')
        chosen = {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 200,
        }
    elif options.solver != "auto":
        chosen = dict(_GMRES) if options.solver == "gmres" else {"ksp_type": options.solver}
        chosen |= {"pc_fieldsplit_schur_fact_type": "diag"} if options.solver == "minres" else {}
    if options.preconditioner != "auto":
        chosen["pc_type"] = _PRECONDITIONERS[options.preconditioner]
    for key, value in options.petsc.items():
        if not str(key).lstrip("-").startswith(_OF_SOLVERS):
            raise FormError(
                f"{key!r} is no option of PETSc's solvers, which begin with one of {', '.join(_OF_SOLVERS)}."
            )
        chosen[key.lstrip("-")] = value
    return chosen | {
        key: value or None for key, value in PETSc.Options().getAll().items() if key.startswith(_OF_SOLVERS)
    }


def reason(solver: Any) -> str:
    kinds = type(solver).ConvergedReason
    return next(
        (name for name in dir(kinds) if getattr(kinds, name) == solver.getConvergedReason()), "an unknown reason"
    )
