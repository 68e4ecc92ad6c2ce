"""Pairing the facets of two boundaries that are translates of each other."""

from dataclasses import dataclass

import numpy as np

from formc.arrays import Array
from formc.errors import MeshError
from formc.mesh.mesh import Mesh
from formc.mesh.regions import Region
from formc.mesh.topology import match_rows


@dataclass(frozen=True, eq=False)
class Gluing:
    """`sides[k]` is glued to `partners[k]`, and vertex v of the former lands on `image[v]`."""

    sides: Array
    partners: Array
    image: Array


def glue(mesh: Mesh, first: Region, second: Region) -> Gluing:
    """Glue the second boundary to the first."""
    from scipy.spatial import cKDTree

    topology = mesh.topology
    partners, sides = (topology.sides[mesh.regions.facets(where, "boundary"), 0] for where in (first, second))
    target, source = (np.unique(topology.side_vertices(some)) for some in (partners, sides))
    mismatch = MeshError(
        f"{first!r} and {second!r} cannot be periodic: the mesh on one must be a translate of the mesh on "
        "the other. In Gmsh, declare them with Periodic Curve or Periodic Surface."
    )
    if len(source) != len(target) or len(sides) != len(partners) or np.isin(sides, partners).any():
        raise mismatch
    shift = mesh.points[target].mean(axis=0) - mesh.points[source].mean(axis=0)
    distance, nearest = cKDTree(mesh.points[target]).query(mesh.points[source] + shift)
    image = np.full(topology.num_vertices, -1)
    image[source] = target[nearest]
    match = match_rows(image[topology.side_vertices(sides)], topology.side_vertices(partners))
    if distance.max() > 1e-8 * np.ptp(mesh.points, axis=0).max() or (match < 0).any():
        raise mismatch
    return Gluing(sides, partners[match], image)
