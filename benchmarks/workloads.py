"""The workloads, and their meshes as plain arrays that every contender is given."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np


@dataclass(frozen=True)
class Workload:
    form: str
    cell: str
    degree: int
    n: int
    mesh: str = "grid"  # Or "gmsh", or "shuffled" for that mesh numbered at random.


SEVEN = {
    "poisson-p1-tri": Workload("poisson", "triangle", 1, 700),
    "poisson-p1-tet": Workload("poisson", "tetrahedron", 1, 50),
    "poisson-p2-tet": Workload("poisson", "tetrahedron", 2, 30),
    "poisson-p4-tri": Workload("poisson", "triangle", 4, 200),
    "supg-p2-tri": Workload("supg", "triangle", 2, 300),
    "darcy-rt0-tet": Workload("darcy", "tetrahedron", 1, 40),
    "stokes-p2p1-tet": Workload("stokes", "tetrahedron", 2, 20),
}
ADDED = {
    "gmsh-p1-tet": Workload("poisson", "tetrahedron", 1, 50, "gmsh"),
    "shuffled-p1-tet": Workload("poisson", "tetrahedron", 1, 50, "shuffled"),
    "load-p2-tri": Workload("load", "triangle", 2, 400),
    "field-p2-tet": Workload("field", "tetrahedron", 2, 24),
    "sipg-dg2-tri": Workload("sipg", "triangle", 2, 200),
    "poisson-q2-hex": Workload("poisson", "hexahedron", 2, 24),
    "poisson-q4-hex": Workload("poisson", "hexahedron", 4, 8),
    "neo-hooke-jacobian": Workload("jacobian", "tetrahedron", 2, 14),
    "neo-hooke-residual": Workload("residual", "tetrahedron", 2, 24),
    "poisson-p2-mixed": Workload("poisson", "mixed", 2, 360),
}
ELASTIC = ("jacobian", "residual")
WORKLOADS = SEVEN | ADDED


def grid(cell, n):
    """The unit square or cube, with every interior point moved at random so that no two cells are alike."""
    dim = 2 if cell == "triangle" else 3
    index = np.indices((n + 1,) * dim).reshape(dim, -1)[::-1].T
    inside = ((index > 0) & (index < n)).all(axis=1, keepdims=True)
    points = (index + inside * np.random.default_rng(0).uniform(-0.15, 0.15, index.shape)) / n
    steps = (n + 1) ** np.arange(dim)
    if cell == "hexahedron":
        square = np.array([0, 1, 1 + steps[1], steps[1]])
        corners = np.array([[*square, *(square + steps[2])]])
    else:
        corners = np.array([np.cumsum([0, *path]) for path in permutations(steps)])
    origins = np.flatnonzero((index < n).all(axis=1)).astype(np.int32)
    return points, (origins[:, None, None] + corners.astype(np.int32)).reshape(-1, corners.shape[1])


def unstructured(n, dim=3, grading=1):
    """A Gmsh mesh of the unit square or cube, with cells of size 1/n, or `grading` times smaller at the origin."""
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / n)
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1) if dim == 3 else gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    if grading > 1:
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        size = gmsh.model.mesh.field.add("MathEval")
        gmsh.model.mesh.field.setString(size, "F", f"({1 / grading} + Sqrt(x*x + y*y + z*z)) / {n}")
        gmsh.model.mesh.field.setAsBackgroundMesh(size)
    gmsh.model.mesh.generate(dim)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElementsByType({2: 2, 3: 4}[dim])[1].reshape(-1, dim + 1)
    gmsh.finalize()
    order = np.argsort(tags)
    return coordinates.reshape(-1, 3)[order, :dim], np.searchsorted(tags[order], cells).astype(np.int32)


def mixed(n):
    """A chessboard of quadrilaterals and pairs of triangles. A triangle's row repeats its last vertex."""
    points, triangles = grid("triangle", n)
    below, above = triangles[::2], triangles[1::2]
    is_whole = np.indices((n, n)).sum(axis=0).ravel() % 2 == 0
    halves = triangles[np.repeat(~is_whole, 2)]
    return points, np.vstack([halves[:, [0, 1, 2, 2]], np.column_stack([below, above[:, 1]])[is_whole]])


def by_type(cells):
    is_triangle = cells[:, 2] == cells[:, 3]
    return {"triangle": cells[is_triangle, :3].copy(), "quadrilateral": cells[~is_triangle]}


def displacement(x, y, z):
    return [y * y / 10, x * z / 10, -x * x / 10]


def arrays(workload, n):
    if workload.cell == "mixed":
        return mixed(n)
    if workload.mesh == "grid":
        return grid(workload.cell, n)
    points, cells = unstructured(n)
    if workload.mesh == "shuffled":
        rng = np.random.default_rng(0)
        order = rng.permutation(len(points))
        points, cells = points[order], np.argsort(order).astype(np.int32)[rng.permutation(cells)]
    return points, cells


def diameters(points, cells):
    corners = points[cells]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
