"""SciPy's Krylov methods, held to the true residual."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.errors import FormError, SolveError
from formc.solvers.direct import equilibration
from formc.solvers.layout import Layout
from formc.solvers.options import Options, Singular
from formc.solvers.preconditioners import PRECONDITIONERS, Preconditioner

_ALWAYS_PROBED = 20_000


def is_symmetric(A: sparse.csr_array) -> bool:
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    terms = abs(A) @ abs(x)
    return bool((abs(A @ x - A.T @ x) <= 1e-10 * terms + 1e-15 * terms.max(initial=0)).all())


class Krylov:
    """Call it to solve. `pinned` holds vectors on which the matrix is nearly singular by construction."""

    def __init__(self, A: sparse.csr_array, layout: Layout, options: Options, pinned: list[Array]) -> None:
        self.A, self.options, self.method, self.iterations = A, options, str(options.solver), 0
        _refuse_rigid_motions(A, layout)
        several = len(layout.parts) > 1
        nodal = layout.space.parts[layout.parts[0]].element.mapping == "identity"
        choice = options.preconditioner
        if choice == "auto":
            choice = "block" if several else "ilu" if self.method == "gmres" else "amg" if nodal else "jacobi"
        self.name = f"{self.method} with {choice if isinstance(choice, str | None) else 'a preconditioner'}"
        self._apply = self._preconditioner(choice, layout)
        self._pinned = [(z, abs(z @ (A @ z))) for z in pinned]
        self._size = sparse.csr_array((abs(A.data), A.indices, A.indptr), shape=A.shape)
        self._scale = equilibration(self._size)  # The method sees the system without its units.
        self._rows = [layout.rows(part) for part in layout.parts]
        self._suspect = A.shape[0] < _ALWAYS_PROBED or several or not nodal

    def _preconditioner(self, choice: Any, layout: Layout) -> Preconditioner:
        from scipy.sparse.linalg import aslinearoperator

        if choice in (None, "none"):
            return lambda r: r
        if isinstance(choice, str):
            return PRECONDITIONERS[choice](self.A, layout)
        made = choice(self.A)
        if not (callable(made) or hasattr(made, "shape")):
            raise FormError(
                f"A preconditioner's callable must return a function, an operator or a matrix, not {made!r}."
            )
        apply: Preconditioner = made if callable(made) else aslinearoperator(made).matvec
        return apply

    def _precondition(self, r: Array) -> Array:
        return sum((z * (z @ r / energy) for z, energy in self._pinned), self._apply(r))

    def __call__(self, b: Array) -> Array:
        rtol, norm = self.options.rtol, np.linalg.norm
        x = self._solve(b, rtol)
        # Where coefficients differ by many orders, the small rows hardly show in a norm. Look at them apart.
        weights = 1 / self._size.sum(axis=1)
        for _ in range(2):
            r, terms = b - self.A @ x, weights * (self._size @ abs(x) + abs(b))
            if all(norm((weights * r)[rows]) <= 10 * rtol * norm(terms[rows]) for rows in self._rows):
                break
            x += self._solve(r, rtol)
        if self._suspect:
            self._probe()
        return x

    def _probe(self) -> None:
        """A singular system may converge for its own right side, to one solution of many, but not for any."""
        b, counted = np.random.default_rng(0).standard_normal(len(self._scale)), self.iterations
        try:
            z = self._solve(b / self._scale, 1e-2 / len(b) ** 0.5, max(300, 4 * counted) if counted else None)
        except SolveError:
            raise Singular from None
        if np.linalg.norm(z / self._scale) > 1e13 * np.linalg.norm(b):
            raise Singular(z)
        self.iterations, self._suspect = counted, False

    def _solve(self, b: Array, rtol: float, patience: int | None = None) -> Array:
        from scipy.sparse import linalg

        A, d, norm = self.A, self._scale, np.linalg.norm
        scaled = linalg.LinearOperator(A.shape, lambda y: d * (A @ (d * y)), dtype=float)
        M = linalg.LinearOperator(A.shape, lambda r: self._precondition(r / d) / d, dtype=float)
        budget = patience or self.options.max_iterations or 2000
        stop = self.iterations + budget
        x, r, history = np.zeros(len(b)), d * b, [float(norm(d * b))]

        def count(_: Any) -> None:
            self.iterations += 1

        # The methods only estimate their residuals, some in other norms, so ask again until the true one is small.
        while history[-1] > rtol * history[0] / 2:
            left, size = stop - self.iterations, history[-1]
            if len(history) > 1 and size <= 1e-15 * norm(d * (self._size @ abs(x))) < 1e-5 * history[0]:
                break  # Rounding allows no better.
            if left <= 0 or not size < 0.5 * min(history[:-1], default=np.inf):
                raise SolveError(
                    f"{self.name} did not converge: after {budget - left} iterations the residual is "
                    f"{size / history[0]:.1e} of the right side. {self._advice()}",
                    history,
                )
            settings: dict[str, Any] = {"rtol": rtol * history[0] / size / 3, "maxiter": left}
            if self.method == "gmres":
                settings.update(restart=min(100, left), maxiter=-(-left // 100), callback_type="pr_norm")
            elif self.method == "minres":  # Its tolerance is relative to |A| |x|.
                settings["rtol"] *= 1e-4
            with np.errstate(all="ignore"):
                try:
                    step = getattr(linalg, self.method)(scaled, r / size, M=M, callback=count, **settings)[0]
                except ValueError as error:
                    raise SolveError(f"{self.name} failed: {error}. {self._advice()}", history) from None
                x = x + size * d * step
                r = d * (b - A @ x)
                history.append(float(np.nan_to_num(norm(r), nan=np.inf, posinf=np.inf)))
        return x

    def _advice(self) -> str:
        if self.method != "gmres" and not is_symmetric(self.A):
            return 'The matrix is not symmetric, so use solver="gmres".'
        if self.method == "cg" and not (self.A.diagonal() > 0).all():
            return 'The matrix is not positive definite, so use solver="minres".'
        return (
            "The system may be singular. Otherwise raise max_iterations, or use another preconditioner or "
            'solver="direct".'
        )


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
