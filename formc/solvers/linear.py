"""One matrix, made ready to solve with: conditions, zero means, condensation and the choice of a solver."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from formc.algebra.matrix import Matrix
from formc.arrays import Array, by_real_parts, number_array, real_array
from formc.assembly.condensation import Condensation
from formc.errors import SolveError
from formc.language.fields import Info
from formc.solvers.backend import EarlierFactors
from formc.solvers.costs import ManyRightSides
from formc.solvers.direct import Direct
from formc.solvers.iterative import Krylov
from formc.solvers.layout import Layout
from formc.solvers.means import Target, ZeroMean
from formc.solvers.null_vectors import cause_of_singularity
from formc.solvers.options import Options, Singular, SolverFunction
from formc.solvers.with_scipy import backend_of

Solver: TypeAlias = "Direct | Krylov | _UsersSolver"
Result = TypeVar("Result")
_REUSED_FROM = 5000  # Unknowns. Below that, factorising is as quick as iterating.
_USES = 100  # Substitutions, after which factors are renewed. They grow stale, and new ones cost about 25.


@dataclass
class Legacy:
    """What one matrix of an iteration leaves to the next."""

    factors: EarlierFactors | None = None


class LinearSystem:
    """Solves A x = b in the rows and columns of `layout.dofs`. The rest of x is prescribed.

    The `whole` matrix is restricted to those (`A`), pinned if it has a free constant (`pinned`), and condensed if
    that is asked for. A solver is made for the result when it is first needed.
    """

    def __init__(self, A: Matrix, layout: Layout, options: Options, targets: list[Target], info: Info) -> None:
        self.whole, self.layout, self.options, self.info = A, layout, options, info
        self.backend = backend_of(A.sharing.ranks)
        self.backend.check(options)
        self.A = self.pinned = layout.restricted(A)
        self.means: ZeroMean | None = None
        self.condensation: Condensation | None = None
        self._solver: Solver | None = None
        self._candidates: Iterator[Options] | None = None
        self._rough: float | None = None  # The tolerance of the solve at hand, if it is a loose one.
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

    def solve(self, b: Array, prescribed: Array) -> Array:
        """`prescribed` is zero in all that is free."""
        x, load = self._solved(b, prescribed, None)
        if self.layout.parts:
            self.report(load, x[self.layout.dofs])
        return x

    def roughly(self, b: Array, prescribed: Array, rtol: float) -> Array:
        """For a step of an outer iteration, which must call `report` at its end. A Krylov method stops at `rtol`."""
        return self._solved(b, prescribed, max(rtol, self.options.rtol))[0]

    def _solved(self, b: Array, prescribed: Array, rough: float | None) -> tuple[Array, Array]:
        x, free = prescribed.astype(np.result_type(prescribed, b, self.A.local.dtype)), self.layout.dofs
        if not self.layout.parts:
            return x, b[free]
        load = self.layout.held.tested(b - self.whole @ prescribed if self.whole.sharing.some(prescribed) else b)
        self._rough = rough if not self.means or self.means.plain else None  # Other null vectors must be exact.
        with self._naming_the_cause():
            x[free] = self.means.solve(load, self._refined) if self.means else self._refined(load)
        return x if self.layout.held.oblique is None else self.layout.held.merged(prescribed, x), load

    def report(self, load: Array, solution: Array) -> None:
        """Refuse a singular matrix that rough solves let pass, and data that a zero mean rules out."""
        if isinstance(self._solver, Krylov):
            with self._naming_the_cause():
                self._with_a_solver(lambda solver: solver.certify() if isinstance(solver, Krylov) else None)
        if self.means and not self.options.balanced:
            self.means.report(load, solution)

    @contextmanager
    def _naming_the_cause(self) -> Iterator[None]:
        try:
            yield
        except Singular as error:
            cause = cause_of_singularity(self._matrix, self._layout, error.vector)
            raise SolveError(f"The system is singular. {cause}") from None

    def inherit(self, legacy: Legacy) -> None:
        """If the last matrix of an iteration was factorised, its factors precondition this one while they can."""
        factors, legacy.factors = legacy.factors, None
        if not (factors and self.backend.can_reuse_factors and self.options.solver == "auto" and self.layout.parts):
            return
        listed = [replace(self.options, solver="direct")]
        is_large = len(factors.scale) == self._matrix.sharing.size >= _REUSED_FROM and self.layout.space.mesh.dim > 1
        if is_large and not self.A.is_complex and factors.uses < _USES:
            listed.insert(0, replace(self.options.with_solver("gmres", factors), max_iterations=40, racing=True))
        self._candidates = (listed.pop(0) for _ in range(len(listed)))  # It forgets the factors once they have failed.

    def bequeath(self, legacy: Legacy) -> None:
        """Give up the solver, so that two are never held at once."""
        solver, self._solver, self._candidates = self._solver, None, None
        if isinstance(solver, Krylov) and isinstance(solver.options.preconditioner, EarlierFactors):
            legacy.factors = solver.options.preconditioner
        elif isinstance(solver, Direct):
            legacy.factors = solver.earlier()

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
            share = max(10 * (self._rough or 0), self._solver.options.rtol, 1e-5)
            allowed = share * max(size, sharing.norm(A.size @ abs(x)))
        if isinstance(self._solver, Direct):
            terms = A.size @ abs(x)
            for _ in range(3):
                if sharing.every(abs(r) <= (4e-13 if self._rough else 1e-14) * (terms + abs(b))):
                    break
                x += self._condensed(r)
                r, terms = b - A @ x, A.size @ abs(x)
            allowed = max(self.options.rtol * size, 1e-12 * sharing.norm(terms))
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

        def attempt(solver: Solver) -> Array:
            before = solver.iterations
            solve = partial(solver.roughly, rtol=self._rough) if self._rough and isinstance(solver, Krylov) else solver
            x = for_any_side(self._matrix, solve)(b)
            self.info.iterations += solver.iterations - before
            self.info.solver = solver.name
            return x

        return self._with_a_solver(attempt)

    def _with_a_solver(self, attempt: Callable[[Solver], Result]) -> Result:
        """Keep to one of the backend's candidates for as long as it works, and then take the next."""
        if self._candidates is None:
            self._candidates = iter(self.backend.candidates(self._matrix, self._layout, self.options))
        failure, is_counted = None, False
        while True:
            try:
                if self._solver is None:
                    if (options := next(self._candidates, None)) is None:
                        break
                    if not (is_counted or isinstance(options.preconditioner, EarlierFactors)):
                        self.info.factorisations, is_counted = self.info.factorisations + 1, True
                    self._solver = self._solver_for(options)
                    del options  # It may hold earlier factors, which must be freed before the next are made.
                return attempt(self._solver)
            except SolveError as error:
                if isinstance(error, Singular) and error.vector is not None:  # Then no other solver can do better.
                    self._solver = self._candidates = None
                    raise
                if isinstance(error, ManyRightSides):
                    self._candidates = iter([replace(self.options, solver="direct")])
                self._solver, failure = None, error.with_traceback(None)
        self._candidates = None
        raise failure or SolveError("There is no solver for this system.")

    def _solver_for(self, options: Options) -> Solver:
        self._refuse_empty_rows()
        if callable(options.solver):
            return _UsersSolver(options.solver, self._matrix.local)
        if options.solver == "direct":
            return Direct(self._matrix, self._layout)
        constants = []
        if self.means and self.means.plain and not self.condensation:
            constants = [] if isinstance(options.preconditioner, EarlierFactors) else list(self.means.Z.T)
        return Krylov(self._matrix, self._layout, options, constants)

    def _refuse_empty_rows(self) -> None:
        """A row that is rounding noise once the fixed columns are gone would pass any test of scale."""
        if self.A is not self.whole and len(self.layout.parts) > 1 and not self.condensation:
            before = self.whole.size_times(np.ones(self.whole.sharing.size))[self.layout.dofs]
            empty = self.pinned.row_sizes <= 1e-15 * before
            if self.pinned.sharing.some(empty):
                raise Singular(empty.astype(float))


class _UsersSolver:
    name, iterations = "callable", 0

    def __init__(self, function: SolverFunction, A: sparse.csr_array) -> None:
        self.function, self.A = function, A

    def __call__(self, b: Array) -> Array:
        answer = self.function(self.A.copy(), b.copy())
        answer = answer[0] if isinstance(answer, tuple) else answer  # SciPy's add a status.
        x = (number_array if self.A.dtype.kind == "c" else real_array)(answer, "The solver's answer", SolveError)
        if x.shape != b.shape:
            raise SolveError(f"A solver takes (A, b) and returns x. This one returned shape {x.shape}, not {b.shape}.")
        return x


def for_any_side(A: Matrix, solve: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A solver takes right sides of its matrix's own type. A real one serves a complex side twice."""
    return (lambda b: solve(b.astype(complex, copy=False))) if A.is_complex else partial(by_real_parts, solve)


def inverse_of(A: Matrix, layout: Layout, limit: float | None = None) -> Callable[[Array], Array]:
    """A solver for many right sides: a factorisation if the backend has one. Raises `Singular` at once."""
    backend = backend_of(A.sharing.ranks)
    if backend.can_factorise:
        return for_any_side(A, Direct(A, layout, limit))
    solver = Krylov(A, layout, [*backend.candidates(A, layout, Options(rtol=1e-12))][-1], [])
    solver(np.zeros(A.sharing.size))  # Its first solve looks for singularity.
    return solver
