"""Data that differ from site to site, as one expression that `params` takes."""

from __future__ import annotations

import numpy as np
import sympy as sp

from formc.arrays import Array, stacked
from formc.language.fields import Field
from formc.language.leaves import Expr
from formc.mesh.mesh import Mesh
from formc.spaces.space import FunctionSpace
from formc.verify.samples import points_in
from formc.verify.sites import Site


def joined(mesh: Mesh, pieces: list[tuple[Site, Expr]]) -> Expr:
    """By the coordinates, if boxes tell the sites apart. Otherwise by Fields, which serve on this mesh alone."""
    branches, left = [], list(pieces)
    while len({value for _, value in left}) > 1:
        for site, value in left:
            others = [other for other, own in left if own != value]
            if (box := _box(mesh, site, others)) is not None:
                branches.append((value, box))
                left = [piece for piece in left if piece[0] is not site]
                break
        else:
            return sp.Add(*(_indicator(mesh, site) * value for site, value in pieces))
    return sp.Piecewise(*branches, (left[0][1], True))


def _corners(mesh: Mesh, site: Site) -> Array:
    topology = mesh.topology
    vertices = topology.vertices[site.members] if site.kind == "dx" else topology.side_vertices(site.members)
    return np.asarray(mesh.points[vertices])


def _box(mesh: Mesh, site: Site, others: list[Site]) -> Expr | None:
    """The condition for a site's bounding box, unless the inside of another site reaches into that."""
    own, bounds = _corners(mesh, site).reshape(-1, mesh.geometry.dim), mesh.bounds()
    reach = 1e-9 * (bounds[1] - bounds[0]).max()
    low, high = own.min(axis=0) - reach, own.max(axis=0) + reach
    for other in others:
        centres = points_in(mesh, other.members, other.kind != "dx", None).points
        inner = 0.999 * _corners(mesh, other) + 0.001 * centres[:, None]
        if ((inner.max(axis=1) >= low) & (inner.min(axis=1) <= high)).all(axis=1).any():
            return None
    axes = list(enumerate(sp.symbols("x y z")[: mesh.geometry.dim]))
    above = [axis >= sp.Float(low[k], 12) for k, axis in axes if low[k] > bounds[0][k]]
    return sp.And(*above, *(axis <= sp.Float(high[k], 12) for k, axis in axes if high[k] < bounds[1][k]))


def _indicator(mesh: Mesh, site: Site) -> Field:
    space = FunctionSpace(mesh, "DG" if site.kind == "dx" else "Trace", 0)
    field = Field(space, "inside" if site.kind == "dx" else "on")
    dofs = stacked(space.dofmap.dofs.values())  # One for each cell, or for each of its sides.
    field.values[dofs.ravel()[site.members]] = 1
    return field
