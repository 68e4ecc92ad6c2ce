"""Awkward meshes: distorted, curved, renumbered, and with their cells in any orientation."""

from itertools import permutations

import numpy as np

import formc as fc
from formc.elements.cells import CELLS
from formc.mesh import ordering
from formc.mesh.generators import SIDES

SHAPES = list(CELLS)


def unit_mesh(cell, n):
    dim = CELLS[cell].dim
    return fc.unit_interval(n) if dim == 1 else (fc.unit_square if dim == 2 else fc.unit_cube)(n, cell)


def tag_sides(mesh):
    for axis in range(mesh.dim):
        for name, value in zip(SIDES[axis], (0, 1)):
            mesh.tag_facets(name, lambda x, axis=axis, value=value: abs(x[axis] - value) < 1e-12)
    return mesh


def shuffled(mesh, seed=0):
    """The same cells, with points and cells renumbered and each cell listed in a random one of its orders."""
    rng, cell = np.random.default_rng(seed), mesh.topology.cell
    orders = np.array(list(permutations(range(cell.dim + 1)))) if cell.is_simplex else _box_symmetries(cell)
    nodes = np.take_along_axis(mesh.geometry.nodes, orders[rng.integers(len(orders), size=mesh.num_cells)], axis=1)
    order = rng.permutation(len(mesh.points))
    return fc.Mesh(mesh.points[order], np.argsort(order)[ordering.to_meshio(cell, rng.permutation(nodes))], mesh.cell)


def _box_symmetries(cell):
    bits = cell.vertices.astype(int)
    codes = [bits[:, axes] @ 2 ** np.arange(cell.dim) for axes in permutations(range(cell.dim))]
    return np.array([code ^ flip for code in codes for flip in range(2**cell.dim)])


def second_order(mesh, warp=lambda points: points):
    """The mesh with a node in the middle of every edge, face and cell, all moved by `warp`."""
    cell, number, points = mesh.topology.cell, {}, []
    rows = []
    for vertices in mesh.geometry.nodes:
        rows.append([])
        for entity in ordering.quadratic_nodes(cell):
            key = frozenset(vertices[entity].tolist())
            if key not in number:
                number[key] = len(points)
                points.append(mesh.points[vertices[entity]].mean(axis=0))
            rows[-1].append(number[key])
    return fc.Mesh(warp(np.array(points)), ordering.to_meshio(cell, np.array(rows)), mesh.cell)


def awkward(cell, n, curved=False, seed=0):
    """The unit interval, square or cube, with its sides tagged and everything inside it irregular."""
    rng, mesh = np.random.default_rng(seed), unit_mesh(cell, n)

    def jiggle(points, amount):
        return points + ((points > 0) & (points < 1)) * rng.uniform(-amount, amount, points.shape) / n

    mesh = shuffled(mesh.moved(jiggle(mesh.points, 0.15)), seed)
    return tag_sides(second_order(mesh, lambda points: jiggle(points, 0.02)) if curved else mesh)


def disc(cell, refinements):
    """Second-order cells on the unit disc: a square with four blocks around it, whose outer edges are arcs."""
    corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    cells = np.array([[0, 1, 2, 3], *([k, 4 + k, 4 + (k + 1) % 4, (k + 1) % 4] for k in range(4))])
    cells = cells if cell == "quadrilateral" else np.vstack([cells[:, :3], cells[:, [0, 2, 3]]])
    mesh = fc.Mesh(np.vstack([0.4 * corners, corners]), cells)
    for _ in range(refinements):
        mesh = mesh.refine()

    def warp(p):
        box = np.maximum(abs(p).max(axis=1, keepdims=True), 0.4)
        outward, length = (box - 0.4) / 0.6, np.maximum(np.linalg.norm(p, axis=1, keepdims=True), 0.4)
        return p * ((1 - outward) * 0.4 / box + outward / length)

    return second_order(mesh, warp)
