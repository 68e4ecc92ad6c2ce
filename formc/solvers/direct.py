"""Sparse LU factorisation that refuses a singular matrix, whatever the scales of its rows and columns."""

import warnings

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.solvers.options import Singular

# On the componentwise condition number. Beyond the first, rounding decides the leading digit.
_SINGULAR, _DOUBTFUL = 1e15, 1e13


def equilibration(size: sparse.csr_array) -> Array:
    """Powers of two d that give d[i] size[i, j] d[j] a unit diagonal, or a unit Schur complement."""
    diagonal, total = size.diagonal(), size.sum(axis=1)
    if not total.all():
        raise Singular((total == 0).astype(float))
    weights = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    schur = diagonal if diagonal.all() else size.multiply(size.T) @ weights
    d = np.where(diagonal > 0, diagonal, np.where(schur > 0, schur, total)) ** -0.5
    for _ in range(8):  # Ruiz's iteration mends the rows whose diagonal is small by accident.
        scaled = size.data * d[size.indices]
        peaks = d * np.maximum.reduceat(scaled, size.indptr[:-1])
        if peaks.max() < 8 and peaks.min() > 1 / 8:
            break
        d /= np.sqrt(peaks)
    return np.asarray(np.exp2(np.round(np.log2(d))))


class Direct:
    """Call it to solve. A matrix whose condition number is beyond the `limit` counts as singular."""

    name, iterations = "direct", 0

    def __init__(self, A: sparse.csr_array, limit: float | None = None) -> None:
        from scipy.sparse.linalg import splu

        self.diagonal, self.lu = A.diagonal(), None
        if np.count_nonzero(A.data) == np.count_nonzero(self.diagonal) == A.shape[0]:
            return
        self.scale = equilibration(abs(A))
        D = sparse.diags_array(self.scale, format="csr")
        scaled = sparse.csc_array(D @ A @ D)
        scaled = sparse.csc_array((scaled.data, scaled.indices.astype(np.intc), scaled.indptr.astype(np.intc)), A.shape)
        options = {}
        if (abs(scaled.diagonal()) > 0.05 * abs(scaled).max(axis=0).toarray().ravel()).all():
            # The diagonal can be the pivots, and then a symmetric ordering makes far less fill.
            options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
        try:
            self.lu = splu(scaled, **options)
        except RuntimeError as error:
            if "singular" not in str(error) and "failed to factorize" not in str(error):
                raise
            raise Singular from None
        self._check(A, abs(scaled), limit or _SINGULAR)

    def _check(self, A: sparse.csr_array, size: sparse.csc_array, limit: float) -> None:
        """Estimate the spectral radius of |inv(A)| |A|, which no scaling of the unknowns changes."""
        assert self.lu is not None
        z = np.random.default_rng(0).standard_normal(size.shape[0])
        with np.errstate(all="ignore"):
            signs = np.sign(self.lu.solve(z, "T"))
            z = self.lu.solve(z)
            null = self.scale * z
            for _ in range(2):
                z = self.lu.solve(signs * (size @ abs(z / abs(z).max())))
        self.condition = abs(z).max()
        if not self.condition < limit:
            raise Singular(null if np.isfinite(null).all() else None)
        # A free multiplier, such as a pressure mode, can hide from that number, but is easily seen by itself.
        multipliers = self.diagonal == 0
        if (null := null * multipliers).any():
            terms = abs(null).max() * (abs(A) @ multipliers)
            if (abs(A @ null) <= 1e-9 * terms + 1e-14 * terms.max()).all():
                raise Singular(null)
        if self.condition > _DOUBTFUL:
            warnings.warn(
                f"The system is close to singular (condition number {self.condition:.0e}), so rounding may change the "
                f"solution by as much as {1e-16 * self.condition:.0e} of its size.",
                stacklevel=6,
            )

    def __call__(self, b: Array) -> Array:
        if self.lu is None:
            return np.asarray((b.T / self.diagonal).T)
        return np.asarray((self.scale * self.lu.solve((self.scale * b.T).T).T).T)
