"""PETSc's nonlinear solvers, for callers who give options of SNES."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from formc.arrays import Array
from formc.assembly.runner import NotFinite
from formc.errors import SolveError
from formc.language.fields import Info
from formc.parallel.krylov import as_petsc, inform, mpi_sharing
from formc.parallel.settings import Configuration, Settings, attempts, chosen, reason
from formc.solvers.backend import Equations
from formc.solvers.options import Options


def solve_with_snes(equations: Equations, start: Array, options: Options, info: Info) -> Array:
    """SNES sees the equations as they are, so that its tolerances and monitors mean what its manual says."""
    first = equations.jacobian(start)
    sharing = mpi_sharing(first)

    def function(snes: PETSc.SNES, x: PETSc.Vec, F: PETSc.Vec) -> None:
        try:
            sharing.as_vector(equations.residual(sharing.from_vector(x)), F)
        except NotFinite:
            F.set(np.inf)  # The line search then steps back.

    def derivative(snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        as_petsc(equations.jacobian(sharing.from_vector(x)), P)
        if J != P:  # With snes_mf_operator, J is PETSc's own.
            J.assemble()
        info.factorisations += 1

    defaults: Settings = {
        "snes_rtol": options.rtol,
        "snes_atol": 1e-15 * sharing.norm(first.size @ abs(start)),  # What rounding leaves of the terms that cancel.
        "snes_stol": 1e-13,
        "snes_max_it": options.max_iterations,
        "snes_linesearch_type": "bt" if equations.is_exact else "basic",
        "ksp_rtol": 1e-7,  # Newton's steps need not be exact.
        "ksp_atol": 0,
        "ksp_max_it": 2000,
    }
    # A Jacobian can be symmetric at the start alone.
    for settings in attempts(first, equations.layout, chosen(options), may_be_cg=False):
        snes, x = PETSc.SNES().create(sharing.ranks.comm), sharing.as_vector(start)
        snes.setFunction(function, x.duplicate())
        snes.setJacobian(derivative, as_petsc(first))
        snes.setMonitor(lambda snes, step, norm: info.history.append(float(norm)))
        info.history.clear()
        with Configuration(snes, defaults | settings).in_force():
            snes.getKSP().setOperators(*snes.getJacobian()[:2])
            inform(snes.getKSP(), first, np.ones(len(start)), equations.layout, settings)
            snes.solve(None, x)
        info.iterations += snes.getLinearSolveIterations()
        has_converged, cause = snes.getConvergedReason() > 0, reason(snes)
        snes.destroy()
        if has_converged:
            return sharing.from_vector(x)
        if cause != "DIVERGED_LINEAR_SOLVE":
            break
    raise SolveError(f"SNES stopped with {cause}.")
