"""Awkward meshes: distorted, curved, renumbered, and with their cells in any orientation."""

from itertools import permutations

import numpy as np

import formc as fc
from formc.elements.cells import CELLS
from formc.mesh import ordering
from formc.mesh.generators import SIDES

SHAPES = [name for name, cell in CELLS.items() if cell.is_simplex or cell.is_box]


OTHERS = ["mixed square", "mixed cube", "prism", "pyramid"]


def unit_mesh(cell, n):
    if cell == "mixed square":
        return _mixed_square(n)
    if cell == "mixed cube":
        return _from_cubes(n, lambda i, j, k: "pyramid" if 2 * k >= n else ("hexahedron", "prism")[(i + j) % 2])
    if cell in ("prism", "pyramid"):
        return _from_cubes(n, lambda *_: cell)
    dim = CELLS[cell].dim
    return fc.unit_interval(n) if dim == 1 else (fc.unit_square if dim == 2 else fc.unit_cube)(n, cell)


def tag_sides(mesh):
    for axis in range(mesh.dim):
        for name, value in zip(SIDES[axis], (0, 1)):
            mesh.tag_facets(name, lambda x, axis=axis, value=value: abs(x[axis] - value) < 1e-12)
    return mesh


def shuffled(mesh, seed=0):
    """The same straight cells, with points and cells renumbered and each cell listed in a random one of its orders."""
    rng, blocks = np.random.default_rng(seed), {}
    for cell, nodes in mesh.geometry.nodes.items():
        orders = _box_symmetries(cell) if cell.is_box else cell.symmetries
        blocks[cell] = np.take_along_axis(nodes, orders[rng.integers(len(orders), size=len(nodes))], axis=1)
    order = rng.permutation(len(mesh.points))
    listed = {cell.name: ordering.to_meshio(cell, rng.permutation(nodes)) for cell, nodes in blocks.items()}
    return fc.Mesh(mesh.points[order], {name: np.argsort(order)[rows] for name, rows in listed.items()})


def _box_symmetries(cell):
    bits = cell.vertices.astype(int)
    codes = [bits[:, axes] @ 2 ** np.arange(cell.dim) for axes in permutations(range(cell.dim))]
    return np.array([code ^ flip for code in codes for flip in range(2**cell.dim)])


def of_order(mesh, degree, warp=lambda points: points):
    """A straight mesh with the nodes of a higher order, all moved by `warp`."""
    number, points, blocks = {}, [], {}
    for cell, vertices in mesh.geometry.nodes.items():
        places = ordering.geometry_element(cell, degree).basis.points
        weights = ordering.geometry_element(cell, 1).tabulate(places)[:, :, 0]
        rows = np.empty((len(vertices), len(places)), dtype=int)
        for c, k in np.ndindex(rows.shape):
            key = frozenset((v, round(w, 9)) for v, w in zip(vertices[c], weights[k]) if w > 1e-9)
            if key not in number:
                number[key] = len(points)
                points.append(weights[k] @ mesh.points[vertices[c]])
            rows[c, k] = number[key]
        blocks[cell.name] = ordering.to_meshio(cell, rows)
    return fc.Mesh(warp(np.array(points)), blocks)


def second_order(mesh, warp=lambda points: points):
    return of_order(mesh, 2, warp)


def _mixed_square(n):
    squares = fc.unit_square(n, "quadrilateral")
    is_cut = np.arange(n * n) % 3 != 0
    halves = squares.cells[is_cut][:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    return fc.Mesh(squares.points, {"triangle": halves, "quadrilateral": squares.cells[~is_cut]})


def _from_cubes(n, kind_of):
    """Each cube stays whole, or becomes two prisms, or six pyramids. One that stands on prisms is two tetrahedra."""
    cubes = fc.unit_cube(n, "hexahedron")
    points, blocks = list(cubes.points), {"tetrahedron": [], "hexahedron": [], "prism": [], "pyramid": []}
    for (k, j, i), cube in zip(np.ndindex(n, n, n), cubes.cells):
        if (kind := kind_of(i, j, k)) != "pyramid":
            blocks[kind] += [cube] if kind == "hexahedron" else [cube[[0, 1, 2, 4, 5, 6]], cube[[0, 2, 3, 4, 6, 7]]]
            continue
        points.append(cubes.points[cube].mean(axis=0))
        bottom, *others = (
            [*cube[list(map(int, face))], len(points) - 1] for face in ["0123", "4567", "0154", "1265", "2376", "3047"]
        )
        blocks["pyramid"] += others
        if k and kind_of(i, j, k - 1) == "prism":
            blocks["tetrahedron"] += [np.take(bottom, [0, 1, 2, 4]), np.take(bottom, [0, 2, 3, 4])]
        else:
            blocks["pyramid"].append(bottom)
    return fc.Mesh(points, blocks)


def awkward(cell, n, curved=False, seed=0):
    """The unit interval, square or cube, with its sides tagged and everything inside it irregular."""
    rng, mesh = np.random.default_rng(seed), unit_mesh(cell, n)

    def jiggle(points, amount):
        return points + ((points > 0) & (points < 1)) * rng.uniform(-amount, amount, points.shape) / n

    mesh = shuffled(mesh.moved(jiggle(mesh.points, 0.15)), seed)
    return tag_sides(second_order(mesh, lambda points: jiggle(points, 0.02)) if curved else mesh)


def disc(cell, refinements, degree=2):
    """Curved cells on the unit disc: a square with four blocks around it, whose outer edges are arcs."""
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

    return of_order(mesh, degree, warp)


def sphere(cell, refinements, degree=1):
    """The unit sphere, from the faces of a cube, with its cells facing either way."""
    cube = fc.box((-1, -1, -1), (1, 1, 1), 1, "hexahedron")
    faces = cube.facets[:, [0, 1, 3, 2]]
    whole = {"quadrilateral": 6, "triangle": 0, "mixed": 3}[cell]
    mesh = fc.Mesh(cube.points, {"quad": faces[:whole], "triangle": faces[whole:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)})
    for _ in range(refinements):
        mesh = mesh.refine()
    return of_order(shuffled(mesh), degree, lambda p: p / np.linalg.norm(p, axis=1, keepdims=True))


def annulus(n, degree=1, cell="triangle", uneven=0.0):
    """Between the circles "inner" and "outer", of radii 1 and 2, with n cells across and 8 n around."""
    strip = fc.rectangle((1, 0), (2, 2 * np.pi), (n, 8 * n), cell)
    strip = strip.moved(strip.points + uneven * np.sin(3 * strip.points) * [0, 1])
    r, angle = of_order(strip, degree).points.T  # Like a mesher, it puts an edge's nodes evenly along the arc.
    points = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    _, first, same = np.unique(points.round(9) + 0.0, axis=0, return_index=True, return_inverse=True)
    mesh = fc.Mesh(points[first], same.ravel()[of_order(strip, degree).cells], cell)
    return mesh.tag_facets("inner", lambda p: np.hypot(*p) < 1.001).tag_facets("outer", lambda p: np.hypot(*p) > 1.999)
