"""A backend's Krylov method, held to the true residual."""

from __future__ import annotations

import numpy as np

from formc.algebra.matrix import Matrix
from formc.arrays import Array
from formc.errors import SolveError
from formc.solvers.backend import EarlierFactors
from formc.solvers.costs import Outpaced
from formc.solvers.layout import Layout
from formc.solvers.null_vectors import loose_piece, rigid_null_vector
from formc.solvers.options import Options, Singular
from formc.solvers.scaling import equilibration
from formc.solvers.with_scipy import backend_of

_ALWAYS_PROBED = 20_000
_MOST_ROUNDS = 30  # Each gains the digits of `rtol`, and rows may differ by all the range of a double.


class Krylov:
    """Call it to solve. `pinned` holds vectors on which the matrix is nearly singular by construction."""

    def __init__(self, A: Matrix, layout: Layout, options: Options, pinned: list[Array]) -> None:
        self.A, self.layout, self.options, self.iterations = A, layout, options, 0
        earlier = options.preconditioner
        if isinstance(earlier, EarlierFactors):
            self._scale, self._suspect = earlier.scale, True
        else:
            self._scale = equilibration(A)  # Residuals are measured without their units.
            if found := rigid_null_vector(A, layout, self._scale):
                raise Singular(found[1])
            if (loose := loose_piece(A, layout)) is not None:
                raise Singular(loose)
            is_elliptic = not layout.parts[1:] and layout.space.parts[layout.parts[0]].element.mapping == "identity"
            self._suspect = A.sharing.count < _ALWAYS_PROBED or not is_elliptic
        self._method = backend_of(A.sharing.ranks).krylov(A, self._scale, layout, options, pinned)
        self.name = self._method.name

    def __call__(self, b: Array) -> Array:
        x = self.roughly(b, self.options.rtol)
        self.certify()
        return x

    def roughly(self, b: Array, rtol: float) -> Array:
        """A solution, which may be one of many until the matrix is certified."""
        return self._in_every_row(b, self._solve(b, rtol), rtol)

    def _in_every_row(self, b: Array, x: Array, rtol: float) -> Array:
        """Where coefficients differ by many orders, the small rows hardly show in a norm. Weigh all rows alike."""
        A = self.A
        share = min(max(10 * rtol, 1e-14), 0.1)
        for rounds in range(_MOST_ROUNDS):
            r, terms = b - A @ x, A.size @ abs(x) + abs(b)
            left, sizes = self.layout.norms(r / A.row_sizes), self.layout.norms(terms / A.row_sizes)
            # A part whose solution is zero never meets the test by itself, so after two rounds the whole will do.
            if (left <= share * sizes).all() or (rounds >= 2 and left.max() <= share * sizes.max()):
                return x
            is_rounding = abs(r) <= 4e-15 * terms  # In a large row, even that would hide the others.
            x = x + self._solve(np.where(is_rounding, 0, r), min(rtol, 1e-4))
        raise SolveError(f"{self.name} did not converge in the rows with the smallest coefficients. {self._advice()}")

    def certify(self) -> None:
        """A singular system may converge for its own right side, to one solution of many, but not for any."""
        if not self._suspect:
            return
        sharing, counted = self.A.sharing, self.iterations
        b = sharing.random()
        try:  # The share of b along a null vector is about 1/sqrt(n), and the residual cannot fall below that.
            z = self._solve(b / self._scale, 1e-2 / sharing.count**0.5, max(300, 4 * counted) if counted else None)
        except Outpaced:
            raise
        except SolveError:
            raise Singular from None
        if sharing.norm(z / self._scale) > 1e13 * sharing.norm(b):
            raise Singular(z)
        self.iterations, self._suspect = counted, False

    def _solve(self, b: Array, rtol: float, patience: int | None = None) -> Array:
        """The methods only estimate their residuals, some in other norms, so ask again until the true one is small."""
        A, d, norm = self.A, self._scale, self.A.sharing.norm
        budget, used = patience or self.options.max_iterations or 2000, 0
        x, r, history = np.zeros(len(b)), b, [norm(d * b)]
        while (size := history[-1]) > rtol * history[0] / 2:
            if len(history) > 1 and size <= 1e-15 * norm(d * (A.size @ abs(x))) < 1e-5 * history[0]:
                break  # Rounding allows no better.
            if used >= budget or not size < 0.5 * min(history[:-1], default=np.inf):
                raise SolveError(
                    f"{self.name} did not converge: after {used} iterations the residual is "
                    f"{size / history[0]:.1e} of the right side. {self._advice()}",
                    history,
                )
            with np.errstate(all="ignore"):
                try:
                    step, iterations = self._method.run(r / size, rtol * history[0] / size / 3, budget - used)
                except ValueError as error:
                    raise SolveError(f"{self.name} failed: {error}. {self._advice()}", history) from None
                used, self.iterations = used + iterations, self.iterations + iterations
                x = x + size * step
                r = b - A @ x
                history.append(float(np.nan_to_num(norm(d * r), nan=np.inf, posinf=np.inf)))
        return x

    def _advice(self) -> str:
        if self._method.kind in ("cg", "minres") and not self.A.is_hermitian:
            return f'The matrix is not {"Hermitian" if self.A.is_complex else "symmetric"}, so use solver="gmres".'
        if self._method.kind == "cg" and not self.A.sharing.every(self.A.diagonal.real > 0):
            return 'The matrix is not positive definite, so use solver="minres".'
        return (
            "The system may be singular. Otherwise raise max_iterations, or use another preconditioner or "
            'solver="direct".'
        )
