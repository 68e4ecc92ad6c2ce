"""One matrix, made ready to solve with: conditions, zero means, condensation and the choice of a solver."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix
from formc.arrays import Array, real_array
from formc.assembly.condensation import Condensation
from formc.errors import SolveError
from formc.language.fields import Info
from formc.solvers.direct import Direct
from formc.solvers.iterative import Krylov
from formc.solvers.layout import Layout
from formc.solvers.means import Target, ZeroMean
from formc.solvers.null_vectors import cause_of_singularity
from formc.solvers.options import Options, Singular, SolverFunction
from formc.solvers.with_scipy import backend_of


class LinearSystem:
    """Solves A x = b in the rows and columns of `layout.dofs`. The rest of x is prescribed.

    The `whole` matrix is restricted to those (`A`), pinned if it has a free constant (`pinned`), and condensed if
    that is asked for. A solver is made for the result when it is first needed.
    """

    def __init__(self, A: Matrix, layout: Layout, options: Options, targets: list[Target], info: Info) -> None:
        self.whole, self.layout, self.options, self.info = A, layout, options, info
        self.backend = backend_of(A.sharing.ranks)
        self.backend.check(options)
        self.A = self.pinned = A.among(layout.dofs)
        self.means: ZeroMean | None = None
        self.condensation: Condensation | None = None
        self._solver: Direct | Krylov | _UsersSolver | None = None
        if not layout.parts:
            return
        if targets:
            self.means = ZeroMean(self.A, layout, targets)
            self.pinned = self.means.matrix
        self._matrix, self._layout = self.pinned, layout
        if options.condense:
            self.condensation = Condensation(self.pinned.local, layout.space, layout.dofs)
            self._layout = layout.among(self.condensation.shared)
            self._matrix = Matrix(self.condensation.matrix, self._layout.sharing)

    def solve(self, b: Array, prescribed: Array, report: bool = True) -> Array:
        """`prescribed` is zero at the free dofs. With `report`, data that a zero mean rules out are refused."""
        x, free = prescribed.copy(), self.layout.dofs
        if not self.layout.parts:
            return x
        load = (b - self.whole @ prescribed if self.whole.sharing.some(prescribed) else b)[free]
        try:
            x[free] = self.means.solve(load, self._refined) if self.means else self._refined(load)
        except Singular as error:
            cause = cause_of_singularity(self._matrix, self._layout, error.vector)
            raise SolveError(f"The system is singular. {cause}") from None
        if report:
            self.report(load, x[free])
        return x

    def report(self, load: Array, solution: Array) -> None:
        if self.means and not self.options.balanced:
            self.means.report(load, solution)

    def unbalanced(self) -> Array | float:
        """What the last solve took out of the right side, to make it compatible with zero means."""
        return self.means.C @ self.means.multipliers if self.means else 0.0

    def _refined(self, b: Array) -> Array:
        """Solve, improve the solution if a factorisation lost digits, and check the true residual."""
        A, sharing = self.pinned, self.pinned.sharing
        x, size = self._condensed(b), sharing.norm(b)
        r = b - A @ x
        allowed = max(self.options.rtol, 1e-5) * size
        if isinstance(self._solver, Krylov):  # It has met a stricter test already, and one that is free of units.
            allowed = max(allowed, max(self.options.rtol, 1e-5) * sharing.norm(A.size @ abs(x)))
        if isinstance(self._solver, Direct):
            for _ in range(3):
                if sharing.every(abs(r) <= 1e-14 * (A.size @ abs(x) + abs(b))):
                    break
                x += self._condensed(r)
                r = b - A @ x
            allowed = max(self.options.rtol * size, 1e-12 * sharing.norm(A.size @ abs(x)))
        left = sharing.norm(r)
        self.info.residual = left / size if size else 0.0
        if not left <= allowed:
            raise SolveError(
                f"The solver's answer is wrong: its residual is {self.info.residual:.1e} of the right side."
            )
        return x

    def _condensed(self, b: Array) -> Array:
        return self.condensation.solve(b, self._inner) if self.condensation else self._inner(b)

    def _inner(self, b: Array) -> Array:
        if not self._layout.parts:
            return b
        if self._solver is None:
            self._refuse_empty_rows()
            return self._first_solve(b)
        before = self._solver.iterations
        x = self._solver(b)
        self.info.iterations += self._solver.iterations - before
        self.info.solver = self._solver.name
        return x

    def _first_solve(self, b: Array) -> Array:
        """Try the backend's candidates in turn, and keep the first that works."""
        self.info.factorisations += 1
        *hopeful, last = self.backend.candidates(self._matrix, self._layout, self.options)
        for options in hopeful:
            try:
                self._solver, self.options = self._solver_for(options), options
                return self._inner(b)
            except SolveError as error:
                if isinstance(error, Singular) and error.vector is not None:  # Then no other solver can do better.
                    raise
        self._solver, self.options = self._solver_for(last), last
        return self._inner(b)

    def _solver_for(self, options: Options) -> Direct | Krylov | _UsersSolver:
        if callable(options.solver):
            return _UsersSolver(options.solver, self._matrix.local)
        if options.solver == "direct":
            return Direct(self._matrix, self._layout)
        constants = list(self.means.Z.T) if self.means and self.means.plain and not self.condensation else []
        return Krylov(self._matrix, self._layout, options, constants)

    def _refuse_empty_rows(self) -> None:
        """A row that is rounding noise once the fixed columns are gone would pass any test of scale."""
        if self.A is not self.whole and len(self.layout.parts) > 1 and not self.condensation:
            empty = self.pinned.row_sizes <= 1e-15 * self.whole.row_sizes[self.layout.dofs]
            if self.pinned.sharing.some(empty):
                raise Singular(empty.astype(float))


class _UsersSolver:
    name, iterations = "callable", 0

    def __init__(self, function: SolverFunction, A: sparse.csr_array) -> None:
        self.function, self.A = function, A

    def __call__(self, b: Array) -> Array:
        answer = self.function(self.A.copy(), b.copy())
        answer = answer[0] if isinstance(answer, tuple) else answer  # SciPy's add a status.
        x = real_array(answer, "The solver's answer", SolveError)
        if x.shape != b.shape:
            raise SolveError(f"A solver takes (A, b) and returns x. This one returned shape {x.shape}, not {b.shape}.")
        return x


def inverse_of(A: Matrix, layout: Layout, limit: float | None = None) -> Callable[[Array], Array]:
    """A solver for many right sides: a factorisation if the backend has one. Raises `Singular` at once."""
    backend = backend_of(A.sharing.ranks)
    if backend.can_factorise:
        return Direct(A, layout, limit)
    solver = Krylov(A, layout, backend.candidates(A, layout, Options(rtol=1e-12))[-1], [])
    solver(np.zeros(A.sharing.size))  # Its first solve looks for singularity.
    return solver
