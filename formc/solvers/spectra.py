"""The outermost eigenvalues of an operator: all at once if it is small, and by the backend's Krylov method if not."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from formc.arrays import Array
from formc.mesh.ranks import Ranks
from formc.solvers.backend import Sought
from formc.solvers.with_scipy import backend_of

_DENSE_UP_TO = 200


def outermost(operator: Callable[[Array], Array], start: Array, sought: Sought, ranks: Ranks) -> tuple[Array, Array]:
    """At least the eigenvalues that are `sought`, and their vectors as columns. A vector has a rank's own rows."""
    offsets = np.cumsum([0, *ranks.gathered(len(start))])
    if offsets[-1] > max(_DENSE_UP_TO, 3 * sought.count):
        return backend_of(ranks).eigenpairs(operator, start, sought)
    own = slice(offsets[ranks.rank], offsets[ranks.rank + 1])
    rows = np.column_stack([operator(unit[own]) for unit in np.eye(offsets[-1])])
    # The first rank's result serves for all, since another machine might order or scale it differently.
    values, vectors = ranks.gathered(np.linalg.eig(np.vstack(ranks.gathered(rows))))[0]
    return values, vectors[own]
