"""What a refined mesh remembers of the meshes that it came from: enough for multigrid, and far less than those."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from formc.mesh.children import Children
from formc.mesh.ordering import geometry_element
from formc.mesh.topology import Topology


def prolongation(coarse: Topology, families: list[Children], count: int) -> sparse.csr_array:
    """The values of the coarse hat functions at the `count` fine vertices. The old ones keep their numbers."""
    old, entries = np.arange(coarse.num_vertices), []  # Of (weights, rows, columns).
    is_done, holder = np.arange(count) < len(old), np.empty(count, dtype=int)
    for family in families:
        hats = geometry_element(family.parent, 1)
        for corner, vertices in enumerate(family.vertices.T):
            children = np.flatnonzero(~is_done[vertices])
            # Of the children that share a vertex, keep one: whichever is written last. That needs no sort.
            holder[vertices[children]] = children
            children = children[holder[vertices[children]] == children]
            if not len(children):
                continue
            own = family.among(children)
            weights = hats.tabulate(own.corners[:, corner])[:, :, 0].round(14)
            columns = coarse.blocks[family.parent][own.parents]
            entries.append(np.broadcast_arrays(weights, vertices[children, None], columns))
            is_done[vertices[children]] = True
    entries.append((np.ones(len(old)), old, old))
    weights, rows, columns = (np.concatenate([own.ravel() for own in listed]) for listed in zip(*entries))
    kept = weights != 0
    return sparse.csr_array((weights[kept], (rows[kept], columns[kept])), (count, len(old)))
