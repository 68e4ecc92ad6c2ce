"""SciPy's Krylov methods, held to the true residual."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.errors import SolveError
from formc.solvers.direct import equilibration
from formc.solvers.layout import Layout
from formc.solvers.options import Options, Singular
from formc.solvers.preconditioners import PRECONDITIONERS, Preconditioner

_ALWAYS_PROBED = 20_000


def is_symmetric(A: sparse.csr_array) -> bool:
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    forward = A @ x
    return bool((abs(forward - A.T @ x) <= 1e-10 * (abs(A) @ abs(x))).all())


class Krylov:
    """Call it to solve. `pinned` holds vectors on which the matrix is nearly singular by construction."""

    def __init__(self, A: sparse.csr_array, layout: Layout, options: Options, pinned: list[Array]) -> None:
        self.A, self.options, self.method, self.iterations = A, options, str(options.solver), 0
        _refuse_rigid_motions(A, layout)
        choice = options.preconditioner
        if choice == "auto":
            several = len(layout.parts) > 1
            nodal = layout.space.parts[layout.parts[0]]._element.mapping == "identity"
            choice = "block" if several else "ilu" if self.method == "gmres" else "amg" if nodal else "jacobi"
        self.name = f"{self.method} with {choice if isinstance(choice, str | None) else 'a preconditioner'}"
        self._apply = self._preconditioner(choice, layout)
        self._pinned = [(z, abs(z @ (A @ z))) for z in pinned]
        elliptic = len(layout.parts) == 1 and layout.space.parts[layout.parts[0]]._element.mapping == "identity"
        self._suspect = A.shape[0] < _ALWAYS_PROBED or not elliptic

    def _preconditioner(self, choice: Any, layout: Layout) -> Preconditioner:
        from scipy.sparse.linalg import aslinearoperator

        if choice in (None, "none"):
            return lambda r: r
        if isinstance(choice, str):
            return PRECONDITIONERS[choice](self.A, layout)
        made = choice(self.A)
        apply: Preconditioner = made if callable(made) else aslinearoperator(made).matvec
        return apply

    def _precondition(self, r: Array) -> Array:
        return sum((z * (z @ r / energy) for z, energy in self._pinned), self._apply(r))

    def __call__(self, b: Array) -> Array:
        x = self._solve(b, self.options.rtol)
        if self._suspect:
            self._probe()
        return x

    def _probe(self) -> None:
        """A singular system may converge for its own right side, to one solution of many, but not for any."""
        size, counted = abs(self.A), self.iterations
        b = np.random.default_rng(0).standard_normal(size.shape[0]) / equilibration(size)
        try:
            z = self._solve(b, 1e-2 / len(b) ** 0.5, floor=0.0, patience=max(2000 * (not counted), 300, 4 * counted))
        except SolveError:
            raise Singular from None
        if np.linalg.norm(size @ abs(z)) > 1e13 * np.linalg.norm(b):
            raise Singular(z)
        self.iterations, self._suspect = counted, False

    def _solve(self, b: Array, rtol: float, floor: float = 1e-15, patience: int | None = None) -> Array:
        from scipy.sparse import linalg

        M = linalg.LinearOperator(self.A.shape, self._precondition, dtype=float)
        budget = patience or self.options.max_iterations or 2000
        stop = self.iterations + budget
        x, r, history = np.zeros(len(b)), b, [float(np.linalg.norm(b))]

        def count(_: Any) -> None:
            self.iterations += 1

        # The methods estimate their residuals in other norms, so ask again until the true one is small.
        while history[-1] > rtol * history[0]:
            left, size = stop - self.iterations, history[-1]
            stalled = len(history) > 1 and not size < 0.5 * history[-2]
            if len(history) > 1 and size <= floor * np.linalg.norm(abs(self.A) @ abs(x)) < 1e-5 * history[0]:
                break  # Rounding allows no better.
            if left <= 0 or stalled or not np.isfinite(size):
                raise SolveError(
                    f"{self.name} did not converge: after {budget - left} iterations the residual is "
                    f"{size / history[0]:.1e} of the right side. {self._advice()}",
                    history,
                )
            goal = rtol * history[0] / size
            settings: dict[str, Any] = {"rtol": goal / 2, "maxiter": left}
            if self.method == "gmres":
                settings.update(restart=min(100, left), maxiter=-(-left // 100), callback_type="pr_norm")
            elif self.method == "minres":  # Its tolerance is relative to |A| |x|.
                settings.update(rtol=goal * 1e-4)
            with np.errstate(all="ignore"):
                try:
                    x = x + size * getattr(linalg, self.method)(self.A, r / size, M=M, callback=count, **settings)[0]
                except ValueError as error:
                    raise SolveError(f"{self.name} failed: {error}. {self._advice()}", history) from None
                r = b - self.A @ x
                history.append(float(np.nan_to_num(np.linalg.norm(r), nan=np.inf, posinf=np.inf)))
        return x

    def _advice(self) -> str:
        if self.method != "gmres" and not is_symmetric(self.A):
            return 'The matrix is not symmetric, so use solver="gmres".'
        if self.method == "cg" and not (self.A.diagonal() > 0).all():
            return 'The matrix is not positive definite, so use solver="minres".'
        return 'The system may be singular. Otherwise raise max_iterations, or use another preconditioner or solver="direct".'


def _refuse_rigid_motions(A: sparse.csr_array, layout: Layout) -> None:
    """Look for the usual null vectors: constants and rigid motions, of the whole or of a loose piece."""
    from scipy.sparse.csgraph import connected_components

    if found := layout.rigid_null_vector(A):
        raise Singular(found[1])
    if len(layout.parts) == 1 and (one := layout.rigid_modes(layout.parts[0])[:, 0]).any():
        count, piece = connected_components(A, connection="strong")
        if count > 1:
            held = np.bincount(piece[abs(A @ one) > 1e-12 * (abs(A) @ abs(one))], minlength=count) > 0
            if (loose := one * ~held[piece]).any():
                raise Singular(loose)
