"""The backend for one process: SuperLU, SciPy's Krylov methods and ARPACK."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import singledispatch

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix
from formc.arrays import Array
from formc.errors import FormError, SolveError
from formc.mesh.ranks import Ranks
from formc.solvers.auxiliary import auxiliary
from formc.solvers.backend import Backend, Factors, KrylovMethod, Sought
from formc.solvers.layout import Layout
from formc.solvers.options import Options, PreconditionerChoice
from formc.solvers.preconditioners import Preconditioner, amg, block, ilu, jacobi, symmetric_ilu
from formc.solvers.superlu import factorised

# By dimension, the number of unknowns up to which a factorisation is the quicker or the safer choice.
DIRECT_UP_TO = {1: np.inf, 2: 100_000, 3: 10_000}
_MIXED_DIRECT_UP_TO = 300_000  # In 2D. Block methods take several times the iterations of multigrid alone.
_PRECONDITIONERS: dict[str, Callable[[sparse.csr_array, Layout], Preconditioner]] = {
    "jacobi": jacobi,
    "ilu": ilu,
    "amg": amg,
    "block": block,
    "auxiliary": auxiliary,
}


@singledispatch
def backend_of(ranks: Ranks) -> Backend:
    """`formc.parallel` registers its own for its kind of ranks."""
    return ScipyBackend()


def last_resort(A: Matrix, layout: Layout, options: Options) -> list[Options]:
    """A factorisation, for when iterative methods have failed, unless the system is far too large for one."""
    fits = A.sharing.count <= 30 * DIRECT_UP_TO[layout.space.mesh.dim]
    return [replace(options, solver="direct", preconditioner="auto")] if fits else []


class ScipyBackend(Backend):
    def check(self, options: Options) -> None:
        if options.petsc:
            raise FormError("PETSc options need a mesh from formc.parallel, even in one process.")

    def candidates(self, A: Matrix, layout: Layout, options: Options) -> list[Options]:
        if options.solver != "auto":
            return [options]
        if not (choice := _iterative_choice(A, layout)):
            return [replace(options, solver="direct")]
        trial = replace(options.with_solver(*choice), max_iterations=options.max_iterations or 500)
        return [trial, *last_resort(A, layout, options)]

    def factorise(self, A: Matrix, layout: Layout | None) -> Factors:
        return factorised(A, layout)

    def krylov(self, A: Matrix, scale: Array, layout: Layout, options: Options, pinned: list[Array]) -> KrylovMethod:
        return _ScipyKrylov(A.local, scale, layout, options, pinned)

    def eigenpairs(self, operator: Callable[[Array], Array], start: Array, sought: Sought) -> tuple[Array, Array]:
        from scipy.sparse import linalg

        linear = linalg.LinearOperator((len(start),) * 2, operator, dtype=float)
        which, basis = "LR" if sought.rightmost else "LM", max(2 * sought.count + 1, 40)
        try:
            values, vectors = linalg.eigs(linear, sought.count, which=which, v0=start, tol=sought.rtol, ncv=basis)
        except linalg.ArpackError as error:
            raise SolveError(f"The eigenvalues did not converge ({error}).") from None
        return values, vectors


def _iterative_choice(A: Matrix, layout: Layout) -> tuple[str, str] | None:
    """A Krylov method and a preconditioner that suit a large system, if its structure points to any."""
    dim, parts = layout.space.mesh.dim, [layout.space.parts[part] for part in layout.parts]
    if A.sharing.count <= DIRECT_UP_TO[dim] or A.local.nnz == A.sharing.count:
        return None
    if dim == 2 and len(parts) > 1 and A.sharing.count <= _MIXED_DIRECT_UP_TO:
        return None
    if any(part.family == "R" for part in parts) or not (A.diagonal[layout.rows(layout.parts[0])] > 0).all():
        return None
    if parts[0].element.mapping != "identity":
        if dim < 3 or not A.is_symmetric or parts[0].element.broken:
            return None
        is_mixed_poisson = parts[0].element.continuity == "normal" and [part.family for part in parts[1:]] == ["DG"]
        return ("cg", "auxiliary") if len(parts) == 1 else ("minres", "block") if is_mixed_poisson else None
    if A.is_symmetric:
        return ("cg", "amg") if len(parts) == 1 else ("minres", "block")
    return ("gmres", "amg") if dim == 3 else None


class _ScipyKrylov(KrylovMethod):
    """The method sees the system without its units. The preconditioner sees it as it is, with its constants."""

    def __init__(
        self, A: sparse.csr_array, scale: Array, layout: Layout, options: Options, pinned: list[Array]
    ) -> None:
        self.A, self.scale, self.kind = A, scale, str(options.solver)
        choice = options.preconditioner
        if choice == "auto":
            nodal = layout.space.parts[layout.parts[0]].element.mapping == "identity"
            choice = "block" if layout.parts[1:] else "ilu" if self.kind == "gmres" else "amg" if nodal else "jacobi"
        self.name = f"{self.kind} with {choice if isinstance(choice, str | None) else 'a preconditioner'}"
        needs_symmetry = self.kind == "minres" or (self.kind == "cg" and A.diagonal().all())
        self._apply = symmetric_ilu(A) if choice == "ilu" and needs_symmetry else _preconditioner(choice, A, layout)
        self._pinned = [(z, abs(z @ (A @ z))) for z in pinned]

    def _precondition(self, r: Array) -> Array:
        return sum((z * (z @ r / energy) for z, energy in self._pinned), self._apply(r))

    def run(self, b: Array, rtol: float, budget: int) -> tuple[Array, int]:
        from scipy.sparse import linalg

        A, d = self.A, self.scale
        scaled = linalg.LinearOperator(A.shape, lambda y: d * (A @ (d * y)), dtype=float)
        M = linalg.LinearOperator(A.shape, lambda r: self._precondition(r / d) / d, dtype=float)
        settings: dict[str, object] = {"rtol": rtol, "maxiter": budget}
        if self.kind == "gmres":
            settings.update(restart=min(100, budget), maxiter=-(-budget // 100), callback_type="pr_norm")
        elif self.kind == "minres":  # Its tolerance is relative to |A| |x|.
            settings["rtol"] = rtol * 1e-4
        steps: list[None] = []
        y = getattr(linalg, self.kind)(scaled, d * b, M=M, callback=lambda _: steps.append(None), **settings)[0]
        return d * y, len(steps)


def _preconditioner(choice: PreconditionerChoice, A: sparse.csr_array, layout: Layout) -> Preconditioner:
    from scipy.sparse.linalg import aslinearoperator

    if choice is None or choice == "none":
        return lambda r: r
    if isinstance(choice, str):
        return _PRECONDITIONERS[choice](A, layout)
    made = choice(A)
    if not (callable(made) or hasattr(made, "shape")):
        raise FormError(f"A preconditioner's callable must return a function, an operator or a matrix, not {made!r}.")
    apply: Preconditioner = made if callable(made) else aslinearoperator(made).matvec
    return apply
