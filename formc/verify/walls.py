"""The error with which a mesh follows a curved wall."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.mesh.mesh import Mesh
from formc.verify.probe import SAMPLES, Probe, points_in

_CORNER = 0.8  # Radians. Facets that meet at a larger angle are not pieces of one smooth wall.


def at_the_centres(probe: Probe, mesh: Mesh, sides: Array) -> Array:
    """Move a new probe to the centres of sides, where a facet is most like its wall. Returns how far it may differ.

    That follows from the angle between neighbouring facets. It is zero on a flat wall.
    """
    points, normals = points_in(mesh, sides, True, None)
    corners = mesh.topology.side_vertices(sides)
    touching = sparse.csr_array(
        (np.ones(corners.size), corners.ravel(), np.arange(0, corners.size + 1, corners.shape[1]))
    )
    first, second = (touching @ touching.T).nonzero()
    angles, turning = np.linalg.norm(normals[first] - normals[second], axis=1), np.zeros(len(sides))
    np.maximum.at(turning, first, angles * (angles < _CORNER))
    chosen = np.resize(np.random.default_rng(0).permutation(len(sides)), SAMPLES)
    probe.points, probe.normals = points[chosen], normals[chosen]
    # In a plane, a chord's normal is the arc's at its middle. A triangle's is right only to first order.
    return np.asarray(turning[chosen] ** (2 if mesh.dim == 2 else 1) / 2)
