"""The inverse Jacobians of a domain's cells, kept from its second assembly on.

They depend on the mesh alone, which never changes. Forms on the same cells share them, and the last one frees them.
"""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np

from formc.arrays import Array, chunks, frozen
from formc.assembly.domains import Domain
from formc.compiler.cache import Steps
from formc.limits import usable_memory
from formc.memos import memo
from formc.mesh.geometry import Geometry
from formc.mesh.mesh import Mesh

_SHARE_OF_MEMORY = 1 / 16


@dataclass
class _Use:
    count: int = 0
    jacobians: Array | None = None


@memo
def _use(domain: Domain) -> _Use:
    return _Use()


@memo
def _shared(geometry: Geometry) -> WeakValueDictionary[bytes, Array]:
    return WeakValueDictionary()


def kept_jacobians(steps: Steps, mesh: Mesh, domain: Domain) -> Array | None:
    """[quantity, item]; or None at first, since most forms are assembled only once."""
    geometry = mesh.geometry
    use, shared = _use(domain), _shared(geometry)
    use.count += 1
    if use.count == 2 and _is_affordable(mesh, domain):
        found = shared.get(domain.key)
        use.jacobians = _computed(steps, geometry, domain) if found is None else found
        if use.jacobians is not None:
            shared[domain.key] = use.jacobians
    return use.jacobians


def _is_affordable(mesh: Mesh, domain: Domain) -> bool:
    """All the ranks may be on this machine."""
    needed = 8 * (mesh.dim**2 + 1) * domain.size * mesh.ranks.size
    return needed <= _SHARE_OF_MEMORY * usable_memory()


def _computed(steps: Steps, geometry: Geometry, domain: Domain) -> Array | None:
    """None if they leave the range of doubles: the kernel must then meet that itself."""
    jacobians = np.empty((geometry.dim**2 + 1, domain.size))
    try:
        with np.errstate(over="raise", under="raise"):
            for span in chunks(domain.size, len(jacobians)):
                nodes = geometry.coordinates(domain.select(geometry.nodes, 0, span))
                np.stack(steps.inverse_jacobian(nodes), out=jacobians[:, span])
    except FloatingPointError:
        return None
    return frozen(jacobians)
