"""Taking the units out of a matrix."""

import numpy as np

from formc.algebra.matrix import Matrix, reciprocal
from formc.arrays import Array
from formc.solvers.options import Singular


def equilibration(A: Matrix) -> Array:
    """Powers of two d that give d[i] |A[i, j]| d[j] a unit diagonal, or a unit Schur complement where that is 0."""
    sharing, sizes = A.sharing, abs(A.diagonal)
    if not sharing.every(A.row_sizes):
        raise Singular((A.row_sizes == 0).astype(float))
    if not sharing.every(sizes):
        schur = A.size.coupling(reciprocal(sizes), wanted=sizes == 0)
        sizes = np.where(sizes > 0, sizes, np.where(schur > 0, schur, A.row_sizes))
    d = sizes**-0.5
    for _ in range(8):  # Ruiz's iteration mends the rows whose diagonal is small by accident.
        peaks = d * A.row_peaks(d)
        if sharing.every((peaks > 1 / 8) & (peaks < 8)):
            break
        d /= np.sqrt(peaks)
    return np.asarray(np.exp2(np.round(np.log2(d))))
