"""A factorisation that refuses a singular matrix, whatever the scales of its rows and columns."""

import warnings

import numpy as np

from formc.algebra.matrix import Matrix, reciprocal
from formc.arrays import Array
from formc.solvers import progress
from formc.solvers.backend import EarlierFactors, Factors
from formc.solvers.layout import Layout
from formc.solvers.options import Singular
from formc.solvers.scaling import equilibration
from formc.solvers.with_scipy import backend_of

# On the componentwise condition number. Beyond the first, rounding decides the leading digit.
_SINGULAR, _DOUBTFUL = 1e15, 1e13


class Direct:
    """Call it to solve. A matrix whose condition number is beyond the `limit` counts as singular."""

    name, iterations = "direct", 0

    def __init__(self, A: Matrix, layout: Layout | None = None, limit: float | None = None) -> None:
        self._factors: Factors | None = None
        if A.is_diagonal:
            self._diagonal = A.diagonal
            return
        self._scale = equilibration(A)
        scaled = A.scaled(self._scale)
        progress.note(f"factorising {A.sharing.count:,} unknowns")
        self._factors = backend_of(A.sharing.ranks).factorise(scaled, layout)
        self.name = self._factors.name
        condition, amplified = _condition(scaled, self._factors, harmless=1e-4 * min(limit or _DOUBTFUL, _DOUBTFUL))
        null = self._scale * amplified
        if not condition < (limit or _SINGULAR):
            raise Singular(null if A.sharing.every(np.isfinite(null)) else None)
        _refuse_free_multipliers(A, null)
        if condition > _DOUBTFUL:
            warnings.warn(
                f"The system is close to singular (condition number {condition:.0e}), so rounding may change the "
                f"solution by as much as {1e-16 * condition:.0e} of its size.",
                stacklevel=6,
            )

    def __call__(self, b: Array) -> Array:
        if self._factors is None:
            return np.asarray((b.T / self._diagonal).T)
        return np.asarray((self._scale * self._factors.solve((self._scale * b.T).T).T).T)

    def earlier(self) -> EarlierFactors | None:
        """What a later matrix that is like this one can use of it."""
        return None if self._factors is None else EarlierFactors(self._factors.unrefined(), self._scale)


def _condition(A: Matrix, factors: Factors, harmless: float) -> tuple[float, Array]:
    """The spectral radius of |inv(A)| |A|, which no scaling of the unknowns changes; and inv(A) of a random vector.

    If A is nearly singular, inv(A) is close to the product of its two null vectors, and the random vector grows by
    about the radius. Growth that is `harmless` therefore settles it. Otherwise, with the signs of the left null
    vector put in, inv(A) acts like |inv(A)|, and two steps of the power method give the radius.
    """
    random = A.sharing.random()
    with np.errstate(all="ignore"):
        z = amplified = factors.solve(random)
        if (growth := A.sharing.norm(z)) < harmless:
            return growth, amplified
        left = factors.solve(random, transposed=True)
        signs = left.conj() * reciprocal(abs(left))
        for _ in range(2):
            z = factors.solve(signs * (A.size @ abs(z / A.sharing.peak(z))))
    return A.sharing.peak(z), amplified


def _refuse_free_multipliers(A: Matrix, suspect: Array) -> None:
    """A free multiplier, such as a pressure mode, can hide from the condition number, but is easily seen by itself."""
    sharing, multipliers = A.sharing, A.diagonal == 0
    if sharing.some(null := suspect * multipliers):
        terms = sharing.peak(null) * (A.size @ multipliers)
        if sharing.every(abs(A @ null) <= 1e-9 * terms + 1e-14 * sharing.peak(terms)):
            raise Singular(null)
