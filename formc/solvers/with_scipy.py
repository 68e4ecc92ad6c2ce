"""The backend for one process: SuperLU, SciPy's Krylov methods and ARPACK."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial, singledispatch
from math import ceil

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix
from formc.arrays import Array, by_real_parts
from formc.errors import FormError, SolveError
from formc.mesh.callables import required_arguments
from formc.mesh.ranks import Ranks
from formc.solvers import progress
from formc.solvers.auxiliary import auxiliary
from formc.solvers.backend import Backend, EarlierFactors, Factors, KrylovMethod, Sought
from formc.solvers.blocks import block_diagonal, block_triangular
from formc.solvers.choice import automatic
from formc.solvers.convection import downwind
from formc.solvers.costs import Race
from formc.solvers.layout import Layout
from formc.solvers.multigrid import amg, geometric
from formc.solvers.options import Options, PreconditionerChoice
from formc.solvers.preconditioners import Preconditioner, ilu, jacobi, symmetric_ilu
from formc.solvers.superlu import factorised

_PRECONDITIONERS: dict[str, Callable[[sparse.csr_array, Layout], Preconditioner]] = {
    "jacobi": jacobi,
    "ilu": ilu,
    "amg": amg,
    "multigrid": geometric,
    "auxiliary": auxiliary,
    "downwind": downwind,
}
_RESTART = 100


@singledispatch
def backend_of(ranks: Ranks) -> Backend:
    """`formc.parallel` registers its own for its kind of ranks."""
    return ScipyBackend()


class ScipyBackend(Backend):
    can_reuse_factors = True

    def check(self, options: Options) -> None:
        if options.petsc:
            raise FormError("PETSc options need a mesh from formc.parallel, even in one process.")

    def candidates(self, A: Matrix, layout: Layout, options: Options) -> Iterable[Options]:
        return automatic(A, layout, options) if options.solver == "auto" else [options]

    def factorise(self, A: Matrix, layout: Layout | None) -> Factors:
        return factorised(A, layout)

    def krylov(self, A: Matrix, scale: Array, layout: Layout, options: Options, pinned: list[Array]) -> KrylovMethod:
        return _ScipyKrylov(A, scale, layout, options, pinned)

    def eigenpairs(self, operator: Callable[[Array], Array], start: Array, sought: Sought) -> tuple[Array, Array]:
        from scipy.sparse import linalg

        linear = linalg.LinearOperator((len(start),) * 2, operator, dtype=start.dtype)
        which, basis = "LR" if sought.rightmost else "LM", max(2 * sought.count + 1, 40)
        try:
            values, vectors = linalg.eigs(linear, sought.count, which=which, v0=start, tol=sought.rtol, ncv=basis)
        except linalg.ArpackError as error:
            raise SolveError(f"The eigenvalues did not converge ({error}).") from None
        return values, vectors


class _ScipyKrylov(KrylovMethod):
    """The method sees the system without its units. The preconditioner sees it as it is, with its constants."""

    def __init__(self, A: Matrix, scale: Array, layout: Layout, options: Options, pinned: list[Array]) -> None:
        self.A, self.scale, self.kind = A.local, scale, str(options.solver)
        choice = _default(self.kind, layout) if options.preconditioner == "auto" else options.preconditioner
        is_earlier = isinstance(choice, EarlierFactors)
        if callable(choice):
            self.name = f"{self.kind} with {'earlier factors' if is_earlier else 'a preconditioner'}"
        else:
            self.name = f"{self.kind} with {choice}"
        progress.note(f"preparing {self.name}")
        if A.is_complex and self.kind == "minres":
            raise SolveError('minres takes real matrices only. Use solver="gmres", or "cg" for a Hermitian one.')
        self._apply: Preconditioner
        if A.is_complex and isinstance(choice, str) and (choice != "ilu" or self.kind == "cg"):
            self._apply = partial(by_real_parts, _preconditioner(choice, self.kind, _real_relative(self.A), layout))
        else:
            self._apply = _preconditioner(choice, self.kind, self.A, layout)
        energies = [z @ (A @ z) for z in pinned]  # Only GMRES takes a preconditioner that is not positive.
        self._pinned = list(zip(pinned, energies if self.kind == "gmres" else np.abs(energies)))
        self._race = Race(A, layout, is_earlier) if options.racing else None
        self._steps = 0

    def _precondition(self, r: Array) -> Array:
        return sum((z * (z @ r / energy) for z, energy in self._pinned), self._apply(r))

    def _observe(self, residual: float) -> None:
        self._steps += 1
        known = "" if self.kind == "minres" else f", residual {residual:.0e}"
        progress.note(f"{self.name}: iteration {self._steps}{known}")
        if not np.isfinite(residual):
            raise ValueError("it broke down")
        if self._race:
            self._race.record(residual)

    def run(self, b: Array, rtol: float, budget: int) -> tuple[Array, int]:
        self._steps = 0
        if self._race:
            self._race.start(rtol)
        method = self._gmres if self.kind == "gmres" else self._symmetric
        x = method((self.scale * b).astype(self.A.dtype, copy=False), rtol, budget)
        return x, self._steps

    def _symmetric(self, b: Array, rtol: float, budget: int) -> Array:
        from scipy.sparse import linalg

        d, size, last = self.scale, np.linalg.norm(b), [b]

        def precondition(r: Array) -> Array:
            last[0] = r  # CG shows its residual nowhere else.
            return np.asarray(self._precondition(r / d) / d)

        def observe(_: Array) -> None:
            self._observe(float(np.linalg.norm(last[0]) / size) if self.kind == "cg" else 1.0)

        A = linalg.LinearOperator(self.A.shape, lambda y: d * (self.A @ (d * y)), dtype=self.A.dtype)
        M = linalg.LinearOperator(self.A.shape, precondition, dtype=self.A.dtype)
        rtol *= 1e-4 if self.kind == "minres" else 1  # Its tolerance is relative to |A| |x|.
        return np.asarray(d * getattr(linalg, self.kind)(A, b, M=M, callback=observe, rtol=rtol, maxiter=budget)[0])

    def _gmres(self, b: Array, rtol: float, budget: int) -> Array:
        """Preconditioned on the right, so that it minimises the true residual."""
        from scipy.sparse import linalg

        last = [np.zeros(len(b))] * 2  # SciPy ends by checking its result, and then that is preconditioned already.

        def product(z: Array) -> Array:
            last[:] = z, self._precondition(z / self.scale)
            return np.asarray(self.scale * (self.A @ last[1]))

        A = linalg.LinearOperator(self.A.shape, product, dtype=self.A.dtype)
        z, restart = np.zeros_like(b), min(_RESTART, budget)
        settings = {"rtol": rtol, "restart": restart, "maxiter": 1, "callback_type": "pr_norm"}
        # A cycle that ends early has met its own estimate. If rounding keeps the true residual above that, SciPy would
        # go on restarting in vain.
        for cycles in range(1, ceil(budget / restart) + 1):
            z, is_short = linalg.gmres(A, b, z, callback=self._observe, **settings)
            if not is_short or self._steps < cycles * restart:
                break
        return last[1] if np.array_equal(z, last[0]) else self._precondition(z / self.scale)


def _default(kind: str, layout: Layout) -> str:
    """The preconditioner of a Krylov method for which none is named."""
    if len(layout.parts) > 1:
        return "block"
    if kind == "gmres":
        return "ilu"
    return "amg" if layout.space.parts[layout.parts[0]].element.mapping == "identity" else "jacobi"


def _real_relative(A: sparse.csr_array) -> sparse.csr_array:
    """K + M for K + iM or K - iM. If both are semidefinite, it preconditions that whatever their sizes."""
    diagonal = A.diagonal()
    sign = -1 if diagonal.real.sum() * diagonal.imag.sum() < 0 else 1
    imaginary = (A.imag + A.imag.T) / 2  # That of a Hermitian matrix is skew, and no part of its energy.
    return sparse.csr_array(A.real + sign * imaginary)


def _preconditioner(choice: PreconditionerChoice, kind: str, A: sparse.csr_array, layout: Layout) -> Preconditioner:
    from scipy.sparse.linalg import aslinearoperator

    if choice is None or choice == "none":
        return lambda r: r
    if choice == "ilu" and (kind == "minres" or (kind == "cg" and A.diagonal().all())):
        return symmetric_ilu(A)
    if choice == "multigrid" and not layout.space.mesh.ancestry:
        raise FormError('The preconditioner "multigrid" needs a mesh that came from refine. For any other, use "amg".')
    if choice == "block" or (choice in ("amg", "multigrid") and layout.parts[1:]):
        blocks = block_triangular if kind == "gmres" else block_diagonal
        return blocks(A, layout, geometric if choice == "multigrid" else amg)
    if choice == "multigrid" and layout.space.parts[layout.parts[0]].element.continuity in ("tangential", "normal"):
        return auxiliary(A, layout, geometric)
    if isinstance(choice, str):
        return _PRECONDITIONERS[choice](A, layout)
    made = choice(A, layout.dofs.copy()) if len(required_arguments(choice)) == 2 else choice(A)
    if not (callable(made) or hasattr(made, "shape")):
        raise FormError(f"A preconditioner's callable must return a function, an operator or a matrix, not {made!r}.")
    apply: Preconditioner = made if callable(made) else aslinearoperator(made).matvec
    return apply
