"""The error with which a mesh follows a curved wall, or a curved surface."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.mesh.mesh import Mesh
from formc.verify.probe import Probe
from formc.verify.samples import SAMPLES, points_in

_CORNER = 0.8  # Radians. Facets that meet at a larger angle are not pieces of one smooth wall.


def at_the_centres(probe: Probe, mesh: Mesh, sides: Array) -> Array:
    """Move a new probe to the centres of sides, where a facet is most like its wall. Returns how far it may differ.

    That follows from the angle between neighbouring facets. It is zero on a flat wall.
    """
    normals = points_in(mesh, sides, True, None).normals
    corners = mesh.topology.side_vertices(sides)
    starts = np.arange(0, corners.size + 1, corners.shape[1])
    touching = sparse.csr_array((np.ones(corners.size), corners.ravel(), starts))  # Sides by vertices.
    first, second = (touching @ touching.T).nonzero()
    angles, turning = np.linalg.norm(normals[first] - normals[second], axis=1), np.zeros(len(sides))
    np.maximum.at(turning, first, angles * (angles < _CORNER))
    chosen = np.resize(np.random.default_rng(0).permutation(len(sides)), SAMPLES)
    probe.samples = points_in(mesh, sides[chosen], True, None)
    # In a plane, a chord's normal is the arc's at its middle. A triangle's is right only to first order.
    return np.asarray(turning[chosen] ** (2 if mesh.geometry.dim == 2 else 1) / 2)


def has_kinks(mesh: Mesh) -> bool:
    """Whether a surface or a curve may turn or branch at its facets: whether it leaves every plane, or every line."""
    if not mesh.geometry.is_embedded:
        return False
    extents = np.linalg.svd(mesh.points - mesh.points.mean(axis=0), compute_uv=False)
    return bool(extents[mesh.dim :].max() > 1e-12 * extents[0])
