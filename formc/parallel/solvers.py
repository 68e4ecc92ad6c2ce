"""Linear problems through KSP, and nonlinear ones through SNES."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from formc.arrays import Array
from formc.assembly.constraints import Constraints
from formc.assembly.runner import NotFinite
from formc.errors import SolveError
from formc.language.data import Data
from formc.language.fields import Field
from formc.language.forms import Form
from formc.parallel.algebra import boundary_values, eliminated, local, matrix
from formc.parallel.krylov import Structure, reason, settings
from formc.parallel.numbering import numbering_of
from formc.solvers.layout import Layout, constant, rigid_modes
from formc.solvers.linear import free_mode_advice
from formc.solvers.means import Target, basis_integrals, report_imbalance
from formc.solvers.newton import at_rest
from formc.solvers.options import Info, Options
from formc.spaces.space import Subspace


class Operator:
    """A matrix with its conditions eliminated, and the constants that `zero_mean` says are free."""

    def __init__(self, A: sparse.csr_array, layout: Layout, fixed: Array, targets: list[Target]) -> None:
        self.space, self.names, self.fixed, self.targets = layout.space, layout.names, fixed, targets
        self.numbering = numbering = numbering_of(layout.space)
        self.local = self.eliminate(A)
        self.A = matrix(self.local, self.space, self.space)
        self.C, self.Z = np.zeros((2, len(fixed), len(targets)))
        for k, (part, component) in enumerate(targets):
            span = Subspace(self.space, part, component).span
            self.C[span, k], self.Z[span, k] = basis_integrals(self.space.parts[part]), constant(self.space.parts[part])
            if not (self._annihilates(self.Z[:, k], self.local) and self._annihilates(self.Z[:, k], self.local.T)):
                raise SolveError(
                    f"The constant in {self.names[part]!r} is not free, or not for the transposed problem too, which "
                    "zero_mean needs on a distributed mesh."
                )
        if targets:
            vectors = [numbering.vector(z / np.sqrt(numbering.total(z * z))) for z in self.Z.T]
            self.A.setNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=numbering.comm))
        self._refuse_free_modes()

    def eliminate(self, A: sparse.csr_array) -> sparse.csr_array:
        diagonal = abs(A.diagonal())
        return eliminated(A, self.fixed, np.where(diagonal > 0, diagonal, 1.0))

    def _annihilates(self, z: Array, A: sparse.csr_array) -> bool:
        owned, comm = self.numbering.owned, self.numbering.comm
        image, terms = abs(A @ z)[owned], (abs(A) @ abs(z))[owned]
        return bool(
            comm.allreduce(
                (image <= 1e-12 * terms + 2e-15 * comm.allreduce(terms.max(initial=0), MPI.MAX)).all(), MPI.LAND
            )
        )

    def _refuse_free_modes(self) -> None:
        for p, part in enumerate(self.space.parts):
            if part.element.mapping == "identity" and all(target != p for target, _ in self.targets):
                own = rigid_modes(part)
                modes = np.zeros((len(self.fixed), own.shape[1]))
                modes[Subspace(self.space, p).span] = own
                modes[self.fixed] = 0
                images = np.vstack([(self.local @ modes)[self.numbering.owned], np.zeros((modes.shape[1],) * 2)])
                weights = np.linalg.svd(np.vstack(self.numbering.comm.allgather(np.linalg.qr(images, "r"))))[2][-1]
                if self.numbering.total(abs(modes @ weights)) > 1e-8 and self._annihilates(modes @ weights, self.local):
                    raise SolveError(f"The system is singular. {free_mode_advice(self.space, self.names, p)}")

    def _projection(self, along: Array, by: Array, values: Array) -> Array:
        if not self.targets:
            return values
        total = self.numbering.total
        return np.asarray(values - along @ (total(by * values[:, None]) / total(by * along)))

    def balanced(self, b: Array) -> Array:
        return self._projection(self.C, self.Z, b)

    def centred(self, x: Array) -> Array:
        return self._projection(self.Z, self.C, x)

    def report(self, b: Array, x: Array) -> None:
        if self.targets:
            total, size = self.numbering.total, abs(b) + 1e-6 * (abs(self.local) @ abs(x))
            names = sorted({self.names[part] for part, _ in self.targets})
            report_imbalance(abs(total(self.Z * b[:, None])), total(abs(self.Z) * size[:, None]), names)


def solve(
    a: Form,
    L: Form,
    constraints: Constraints,
    data: Data,
    layout: Layout,
    options: Options,
    targets: list[Target],
    info: Info,
) -> Array:
    numbering = numbering_of(layout.space)
    A, (fixed, values) = local(a, data), boundary_values(constraints, numbering, data)
    load = np.where(fixed, 0, local(L, data) - A @ values)
    operator = Operator(A, layout, fixed, targets)
    del A
    structure, b = Structure(operator.A, operator.local, layout.space, fixed), numbering.vector(operator.balanced(load))
    failures = []
    for attempt in structure.attempts(options):
        ksp = PETSc.KSP().create(numbering.comm)
        ksp.setOperators(operator.A)
        with settings(ksp, attempt):
            structure.inform(ksp.getPC(), attempt)
            info.solver, info.factorisations = f"{ksp.getType()} with {ksp.getPC().getType()}", info.factorisations + 1
            x, info.residual, info.iterations = _to_true_residual(ksp, b, max(options.rtol, float(attempt["ksp_rtol"])))
            if x is not None:
                if (
                    len(layout.space.parts) > 1
                    or numbering.sizes[1] < 20_000
                    or layout.space.parts[0].element.mapping != "identity"
                ):
                    _probe(ksp, operator)
                solution = operator.centred(np.where(fixed, values, numbering.spread(x.array_r)))
                operator.report(load, solution)
                ksp.destroy()
                return solution
            failures.append(f"{info.solver} stopped with {reason(ksp)} at a relative residual of {info.residual:.1e}")
        ksp.destroy()
    raise SolveError(
        f"The solver did not converge: {'; '.join(failures)}. The system may be singular; if not, choose other PETSc "
        "options."
    )


def _to_true_residual(ksp: Any, b: Any, rtol: float) -> tuple[Any, float, int]:
    """Solve, and solve again for what is left, since a method may measure its residual in another norm."""
    A, x, r, step, iterations = ksp.getOperators()[0], b.duplicate(), b.copy(), b.duplicate(), 0
    x.set(0)
    size = left = b.norm()
    for _ in range(4):
        if left <= rtol * size:
            break
        ksp.solve(r, step)
        x.axpy(1, step)
        A.mult(x, r)
        r.aypx(-1, b)
        left, iterations = r.norm(), iterations + ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            break
    rounding = 1e-15 * A.norm(PETSc.NormType.INFINITY) * x.norm()
    return x if left <= max(rtol * size, min(rounding, 1e-6 * size)) else None, left / size if size else 0.0, iterations


def _probe(ksp: Any, operator: Operator) -> None:
    """A singular system may converge for its own right side, to one solution of many, but not for any."""
    numbering = operator.numbering
    b = np.random.default_rng(numbering.comm.rank).standard_normal(len(operator.fixed)) * np.sqrt(
        abs(operator.local).sum(axis=1)
    )
    rtol, load = 1e-2 / numbering.sizes[1] ** 0.5, numbering.vector(operator.balanced(b))
    ksp.setTolerances(rtol=rtol / 2)
    x = _to_true_residual(ksp, load, rtol)[0]
    if (
        x is None
        or numbering.total((abs(operator.local) @ abs(numbering.spread(x.array_r))) ** 2) > (1e12 * load.norm()) ** 2
    ):
        raise SolveError(
            "The system is singular, or too near it for this solver. Look for an unstable pair of spaces, a free "
            "constant (pass zero_mean) or a missing condition."
        )


def iterate(
    residual: Form,
    jacobian: Form,
    w: Field,
    constraints: Constraints,
    data: Data,
    layout: Layout,
    options: Options,
    targets: list[Target],
    info: Info,
    method: str,
    limit: int,
) -> Array:
    space, numbering = layout.space, numbering_of(layout.space)
    fixed, values = boundary_values(constraints, numbering, data)
    w.values[:] = np.where(fixed, values, numbering.agreed(w.values))
    x = numbering.vector(w.values)
    operator = Operator(local(jacobian, data), layout, fixed, targets)
    structure = Structure(operator.A, operator.local, space, fixed)
    structure.symmetric = False  # A Jacobian can be symmetric at the start alone.

    def move_to(x: Any) -> None:
        w.values[:] = np.where(fixed, values, numbering.spread(x.array_r))

    def function(snes: Any, x: Any, F: Any) -> None:
        move_to(x)
        try:
            F.array[:] = operator.balanced(np.where(fixed, 0, local(residual, data)))[numbering.owned]
        except NotFinite:
            F.set(np.inf)  # The line search then steps back.

    def derivative(snes: Any, x: Any, J: Any, P: Any) -> None:
        move_to(x)
        matrix(operator.eliminate(local(jacobian, data)), space, space, J)
        info.factorisations += 1

    def comes_to_rest(snes: Any) -> bool:
        """Large rows can hide an error in the others from SNES, so go on until the next step is negligible."""
        ksp, F, step, last = snes.getKSP(), x.duplicate(), x.duplicate(), np.inf
        for _ in range(limit):
            function(snes, x, F)
            ksp.solve(F, step)
            length, size = step.norm(), x.norm() + 1e-6 * start.norm()
            if ksp.getConvergedReason() < 0 or not np.isfinite(length):
                return False
            if at_rest(length, last, size, options.rtol):
                return True
            x.axpy(-1.0, step)
            derivative(snes, x, operator.A, operator.A)
            last = length
        return False

    terms = numbering.total((abs(operator.local) @ abs(w.values)) ** 2) ** 0.5
    own = {"snes_rtol": options.rtol, "snes_atol": 1e-15 * terms, "snes_stol": 1e-13, "snes_max_it": limit}
    own["snes_linesearch_type"] = "bt" if method == "newton" else "basic"
    start, failures = x.copy(), []
    for attempt in structure.attempts(replace(options, rtol=1e-6)):  # Newton's steps need not be exact.
        snes = PETSc.SNES().create(numbering.comm)
        snes.setFunction(function, numbering.vector())
        snes.setJacobian(derivative, operator.A)
        snes.setMonitor(lambda snes, step, norm: info.history.append(float(norm)))
        start.copy(x)
        info.history.clear()
        attempt = own | attempt
        with settings(snes, attempt):
            structure.inform(snes.getKSP().getPC(), attempt)
            snes.solve(None, x)
            settled = snes.getConvergedReason() > 0
            converged = settled and (not snes.getIterationNumber() or comes_to_rest(snes))
        info.solver, info.iterations = (
            f"{snes.getKSP().getType()} with {snes.getKSP().getPC().getType()}",
            snes.getLinearSolveIterations(),
        )
        failures.append("a small residual, but steps that stay large" if settled else reason(snes))
        snes.destroy()
        if converged:
            move_to(x)
            operator.report(np.where(fixed, 0, operator.local @ w.values - local(residual, data)), w.values)
            return operator.centred(w.values.copy())
        if failures[-1] != "DIVERGED_LINEAR_SOLVE":
            break
    raise SolveError(
        f"{method.title()}'s method did not converge: SNES stopped with {failures[-1]}. Try another starting value.",
        info.history,
    )
