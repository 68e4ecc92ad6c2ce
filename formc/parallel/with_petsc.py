"""The backend for distributed meshes: PETSc's KSP and SNES, MUMPS and SLEPc."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from formc.algebra.matrix import Matrix
from formc.arrays import Array
from formc.language.fields import Info
from formc.parallel import slepc
from formc.parallel.krylov import Mumps, PetscKrylov
from formc.parallel.ranks import MpiRanks
from formc.parallel.settings import MUMPS, Settings, attempts, chosen, has_mumps, names_a_method
from formc.parallel.snes import solve_with_snes
from formc.solvers.backend import Backend, Equations, Factors, KrylovMethod, Sought
from formc.solvers.choice import last_resort
from formc.solvers.layout import Layout
from formc.solvers.options import Options
from formc.solvers.with_scipy import backend_of


class PetscBackend(Backend):
    def __init__(self, ranks: MpiRanks) -> None:
        self.comm, self.can_factorise = ranks.comm, has_mumps()

    def check(self, options: Options) -> None:
        chosen(options)

    def candidates(self, A: Matrix, layout: Layout, options: Options) -> list[Options]:
        wishes = chosen(options)
        if wishes == MUMPS or (not wishes and A.is_diagonal):
            return [replace(options, solver="direct")]
        *hopeful, last = attempts(A, layout, wishes)
        listed = [*(_with(options, settings, 600) for settings in hopeful), _with(options, last, 2000)]
        return listed + (last_resort(A, layout, options) if self.can_factorise and not names_a_method(wishes) else [])

    def factorise(self, A: Matrix, layout: Layout | None) -> Factors:
        return Mumps(A)

    def krylov(self, A: Matrix, scale: Array, layout: Layout, options: Options, pinned: list[Array]) -> KrylovMethod:
        return PetscKrylov(A, scale, layout, options.petsc, pinned)

    def eigenpairs(self, operator: Callable[[Array], Array], start: Array, sought: Sought) -> tuple[Array, Array]:
        return slepc.eigenpairs(operator, start, sought, self.comm)

    def has_own_newton(self, options: Options) -> bool:
        return any(key.startswith("snes_") for key in chosen(options))

    def own_newton(self, equations: Equations, start: Array, options: Options, info: Info) -> Array:
        return solve_with_snes(equations, start, options, info)


def _with(options: Options, settings: Settings, patience: int) -> Options:
    """A tolerance or a limit among PETSc's options holds for the test of the true residual too."""
    rtol = max(options.rtol, float(settings.get("ksp_rtol") or 0))
    limit = int(settings.get("ksp_max_it") or options.max_iterations or patience)
    return replace(options.with_solver(settings, "auto"), rtol=rtol, max_iterations=limit)


backend_of.register(MpiRanks, PetscBackend)
