"""PETSc's options for a solver: the defaults for a matrix's structure, under the caller's and the command line's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import TypeAlias

from petsc4py import PETSc

from formc.algebra.matrix import Matrix
from formc.errors import FormError, SolveError
from formc.solvers.layout import Layout
from formc.solvers.options import Options, PetscOptions

Settings: TypeAlias = dict[str, str | float | None]

MUMPS: Settings = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
_CG: Settings = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
_GMRES: Settings = {"ksp_type": "gmres", "ksp_gmres_restart": 200, "ksp_pc_side": "right"}
_SCHWARZ: Settings = _GMRES | {"pc_type": "asm", "sub_pc_type": "lu", "sub_pc_factor_shift_type": "nonzero"}
_OF_SOLVERS = ("ksp_", "pc_", "snes_", "fieldsplit_", "mg_", "sub_", "mat_mumps_")
_BELONGING_TO = {"ksp_type": ("ksp_",), "pc_type": ("pc_", "sub_", "fieldsplit_")}
_PRECONDITIONERS = {"none": "none", "jacobi": "jacobi", "ilu": "bjacobi", "amg": "gamg", "block": "fieldsplit"}
_prefixes = count()


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def chosen(options: Options) -> Settings:
    """What the caller asked for. The command line has the last word."""
    if callable(options.solver) or callable(options.preconditioner) or options.condense:
        raise FormError(
            f"{'condense' if options.condense else 'A callable solver or preconditioner'} is not supported on a "
            "distributed mesh. Give PETSc options as solver={...}."
        )
    settings: Settings = {}
    if options.solver == "direct":
        if not has_mumps():
            raise FormError('solver="direct" is not supported on a distributed mesh unless PETSc was built with MUMPS.')
        settings |= MUMPS
    elif options.solver == "gmres":
        settings |= _GMRES
    elif options.solver != "auto":
        settings["ksp_type"] = options.solver
    if options.solver == "minres":  # It needs a preconditioner that is symmetric.
        settings["pc_fieldsplit_schur_fact_type"] = "diag"
    if options.preconditioner in ("multigrid", "auxiliary", "downwind"):
        raise FormError(f'The preconditioner "{options.preconditioner}" is not supported on a distributed mesh.')
    if options.preconditioner != "auto":
        settings["pc_type"] = _PRECONDITIONERS[options.preconditioner or "none"]
    for key, value in options.petsc.items():
        if not str(key).lstrip("-").startswith(_OF_SOLVERS):
            raise FormError(
                f"{key!r} is no option of PETSc's solvers, which begin with one of {', '.join(_OF_SOLVERS)}."
            )
        settings[key.lstrip("-")] = value
    command_line = PETSc.Options().getAll()
    return settings | {key: value or None for key, value in command_line.items() if key.startswith(_OF_SOLVERS)}


def names_a_method(settings: PetscOptions) -> bool:
    return any(method in settings for method in _BELONGING_TO)


class Fields:
    """How a field split groups the parts: each by itself, or the constraints of a saddle point against the rest."""

    def __init__(self, A: Matrix, layout: Layout) -> None:
        parts = range(len(layout.space.parts))
        weak = {
            part: sharing.some(A.diagonal[rows] <= 0) for part, (rows, sharing) in zip(layout.parts, layout.by_part)
        }
        self.constraints = [part for part in parts if weak.get(part)]
        others = [part for part in parts if not weak.get(part)]
        self.is_saddle_point = bool(self.constraints and others)
        self.groups = [others, self.constraints] if self.is_saddle_point else [[part] for part in parts]


def attempts(A: Matrix, layout: Layout, wishes: Settings, may_be_cg: bool = True) -> list[Settings]:
    """What to try in turn: the caller's method; or the default, and then a sturdier one."""
    first = _defaults(A, layout, may_be_cg)
    for method, stems in _BELONGING_TO.items():  # The defaults of a method that is replaced go with it.
        if wishes.get(method, first[method]) != first[method]:
            first = {key: value for key, value in first.items() if not key.startswith(stems)}
    if names_a_method(wishes) or first == _SCHWARZ:
        return [first | wishes]
    return [first | wishes, _SCHWARZ | wishes]


def _defaults(A: Matrix, layout: Layout, may_be_cg: bool) -> Settings:
    fields, is_nodal = Fields(A, layout), layout.space.parts[0].element.mapping == "identity"
    if len(layout.space.parts) == 1:
        if fields.constraints or not is_nodal:
            return _SCHWARZ
        return (_CG if may_be_cg and A.is_symmetric else _GMRES) | {"pc_type": "gamg"}
    settings = _GMRES | {"pc_type": "fieldsplit"}
    for k in range(len(fields.groups)):
        settings |= {f"fieldsplit_{k}_ksp_type": "preonly", f"fieldsplit_{k}_pc_type": "gamg"}
    if not fields.is_saddle_point:
        return settings
    settings |= {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "upper"}
    if is_nodal:  # Stokes: the first block is a stiffness matrix, and the Schur complement is like a mass matrix.
        return settings | {"fieldsplit_1_pc_type": "jacobi"}
    # Darcy: the other way round.
    return settings | {"fieldsplit_0_pc_type": "jacobi", "pc_fieldsplit_schur_precondition": "selfp"}


class Configuration:
    """A solver's options, under a prefix of its own. PETSc reads some of them only once it solves."""

    def __init__(self, solver: PETSc.KSP | PETSc.SNES, settings: PetscOptions) -> None:
        self.settings, self._prefix = settings, f"formc{next(_prefixes)}_"
        solver.setOptionsPrefix(self._prefix)
        with self.in_force():
            solver.setFromOptions()

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """They are in PETSc's database only for the block, since it has room for few."""
        database = PETSc.Options(self._prefix)
        for key, value in self.settings.items():
            database[key] = value
        try:
            yield
        except PETSc.Error as error:
            raise SolveError(f"PETSc failed with the options {dict(self.settings)}: {error}") from None
        finally:
            for key in self.settings:
                del database[key]


def reason(solver: PETSc.KSP | PETSc.SNES) -> str:
    """The name of PETSc's reason for stopping."""
    known = type(solver).ConvergedReason
    names = [name for name in dir(known) if getattr(known, name) == solver.getConvergedReason()]
    return names[0] if names else "an unknown reason"
