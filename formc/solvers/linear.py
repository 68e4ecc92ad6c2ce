"""One matrix, made ready to solve with: conditions, zero means, condensation and the choice of a solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from formc.arrays import Array, real_array
from formc.assembly.condensation import Condensation
from formc.assembly.constraints import restricted
from formc.errors import SolveError
from formc.solvers.direct import Direct
from formc.solvers.iterative import Krylov, is_symmetric
from formc.solvers.layout import Layout
from formc.solvers.means import Target, ZeroMean
from formc.solvers.options import Info, Options, Singular
from formc.spaces.space import Space

# By dimension, the number of unknowns up to which a factorisation is the quicker or the safer choice.
_DIRECT_UP_TO = {1: np.inf, 2: 100_000, 3: 10_000}


class LinearSystem:
    """Solves A x = b in the rows and columns of `layout.dofs`. The rest of x is prescribed."""

    def __init__(
        self, A: sparse.csr_array, layout: Layout, options: Options, targets: list[Target], info: Info
    ) -> None:
        self.whole, self.layout, self.options, self.info = A, layout, options, info
        self.A = matrix = restricted(A, layout.dofs)
        self.means = self.condensation = None
        if not len(layout.dofs):
            return
        self._inner_layout, self._pinned = layout, []
        if targets:
            self.means = ZeroMean(matrix, layout, targets)
            matrix, self._pinned = self.means.matrix, list(self.means.Z.T) if self.means.plain else []
        if options.condense:
            self.condensation = Condensation(matrix, layout.space, layout.dofs)
            shared = self.condensation.shared
            matrix, self._inner_layout, self._pinned = self.condensation.matrix, layout.among(shared), []
        self._matrix = matrix
        self._solver: Callable[[Array], Array] | None = None

    def solve(self, b: Array, prescribed: Array, report: bool = True) -> Array:
        """`prescribed` is zero at the free dofs. With `report`, data that a zero mean rules out are refused."""
        x, free = prescribed.copy(), self.layout.dofs
        if not len(free):
            return x
        load = (b - self.whole @ prescribed if prescribed.any() else b)[free]
        try:
            x[free] = self.means.solve(load, self._refined) if self.means else self._refined(load)
        except Singular as error:
            raise SolveError(f"The system is singular. {self._cause(error.vector)}") from None
        if report:
            self.report(load, x[free])
        return x

    def report(self, load: Array, solution: Array) -> None:
        if self.means and not self.options.balanced:
            self.means.report(load, solution)

    def unbalanced(self) -> Array | float:
        """What the last solve took out of the right side, to make it compatible with zero means."""
        return self.means.C @ self.means.multipliers if self.means else 0.0

    @cached_property
    def _size(self) -> sparse.csr_array:
        return abs(self.means.matrix if self.means else self.A)

    def _refined(self, b: Array) -> Array:
        """Solve, improve the solution if a factorisation lost digits, and check the true residual."""
        A = self.means.matrix if self.means else self.A
        x, size = self._condensed(b), float(np.linalg.norm(b))
        r = b - A @ x
        allowed = max(self.options.rtol, 1e-5) * size  # A Krylov method has met its own, stricter test already.
        if isinstance(self._solver, Direct):
            for _ in range(3):
                if (abs(r) <= 1e-14 * (self._size @ abs(x) + abs(b))).all():
                    break
                x += self._condensed(r)
                r = b - A @ x
            allowed = max(self.options.rtol * size, 1e-12 * float(np.linalg.norm(self._size @ abs(x))))
        self.info.residual = float(np.linalg.norm(r)) / size if size else 0.0
        if not np.linalg.norm(r) <= allowed:
            raise SolveError(
                f"The solver's answer is wrong: its residual is {self.info.residual:.1e} of the right side."
            )
        return x

    def _condensed(self, b: Array) -> Array:
        return self.condensation.solve(b, self._inner) if self.condensation else self._inner(b)

    def _inner(self, b: Array) -> Array:
        if not len(b):
            return b
        if self._solver is None:
            self._refuse_empty_rows()
            return self._first_solve(b)
        before = getattr(self._solver, "iterations", 0)
        x = self._solver(b)
        self.info.iterations += getattr(self._solver, "iterations", 0) - before
        self.info.solver = getattr(self._solver, "name", "callable")
        return np.asarray(x)

    def _first_solve(self, b: Array) -> Array:
        A, layout, options = self._matrix, self._inner_layout, self.options
        self.info.factorisations += 1
        if options.solver == "auto" and (choice := _iterative_choice(A, layout)):
            try:
                trial = replace(
                    options, solver=choice[0], preconditioner=choice[1], max_iterations=options.max_iterations or 500
                )
                self._solver = Krylov(A, layout, trial, self._pinned)
                return self._inner(b)
            except SolveError as error:  # A factorisation has the last word, unless the null vector is at hand.
                if getattr(error, "vector", None) is not None or A.shape[0] > 30 * _DIRECT_UP_TO[layout.space.mesh.dim]:
                    raise
        if callable(options.solver):
            self._solver = _users(options.solver, A)
        else:
            self._solver = (
                Direct(A) if options.solver in ("auto", "direct") else Krylov(A, layout, options, self._pinned)
            )
        return self._inner(b)

    def _refuse_empty_rows(self) -> None:
        """A row that is rounding noise once the fixed columns are gone would pass any test of scale."""
        if self.A is not self.whole and len(self.layout.parts) > 1 and not self.condensation:
            empty = abs(self._matrix).sum(axis=1) <= 1e-15 * abs(self.whole).sum(axis=1)[self.layout.dofs]
            if empty.any():
                raise Singular(empty.astype(float))

    def _cause(self, vector: Array | None) -> str:
        A, layout, names = self._matrix, self._inner_layout, self.layout.names
        if not A.count_nonzero():
            return "Its matrix is zero. If the form has second derivatives that the element lacks, integrate by parts."
        if found := layout.rigid_null_vector(A):
            return free_mode_advice(layout.space, names, found[0])
        where = ""
        if vector is not None and len(layout.parts) > 1:
            where = f", mostly in {names[max(layout.parts, key=lambda p: abs(vector[layout.rows(p)]).max())]!r}"
        if len(layout.space.parts) > 1:
            return (
                f"It has a null vector{where}. The likely cause is an unstable pair of spaces with spurious pressure "
                "modes (see inf_sup_constant): use a stable pair such as P2/P1, or stabilise. Otherwise a pressure "
                "constant is free (pass zero_mean), or a term or a condition is missing."
            )
        return (
            "A Dirichlet condition may be missing on a piece of the mesh, a coefficient may vanish on a region (or "
            "be so small there that rounding cuts a piece loose), or the quadrature degree may be too low."
        )


def free_mode_advice(space: Space, names: tuple[str, ...], part: int) -> str:
    if space.parts[part].shape:
        return f"{names[part]!r} is free to move as a rigid body. Add Dirichlet conditions that hold it."
    if len(space.parts) > 1:
        return (
            f"{names[part]!r} is determined only up to a constant, like the pressure of an enclosed flow. "
            f"Pass zero_mean=W.sub({part}), or leave a part of the boundary open."
        )
    return f"{names[part]!r} is determined only up to a constant. Add a Dirichlet condition, or pass zero_mean=True."


def _users(solver: Callable[..., Any], A: sparse.csr_array) -> Callable[[Array], Array]:
    def solve(b: Array) -> Array:
        x = solver(A.copy(), b.copy())
        x = real_array(x[0] if isinstance(x, tuple) else x, "The solver's answer", SolveError)  # SciPy's add a status.
        if x.shape != b.shape:
            raise SolveError(f"A solver takes (A, b) and returns x. This one returned shape {x.shape}, not {b.shape}.")
        return x

    return solve


def _iterative_choice(A: sparse.csr_array, layout: Layout) -> tuple[str, str] | None:
    """A Krylov method and a preconditioner that suit a large system, if its structure points to any."""
    dim, first = layout.space.mesh.dim, layout.space.parts[layout.parts[0]]
    if A.shape[0] <= _DIRECT_UP_TO[dim] or A.nnz == A.shape[0] or first.element.mapping != "identity":
        return None
    if any(layout.space.parts[part].family == "R" for part in layout.parts):
        return None
    if not (A.diagonal()[layout.rows(layout.parts[0])] > 0).all():
        return None
    if is_symmetric(A):
        return ("cg", "amg") if len(layout.parts) == 1 else ("minres", "block")
    return ("gmres", "amg") if dim == 3 else None
