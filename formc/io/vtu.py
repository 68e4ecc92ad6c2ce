"""VTK's unstructured grids in XML, of one piece or many: VTU, and PVTU."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from scipy import sparse

from formc.arrays import Array
from formc.errors import MeshError
from formc.io.labels import add_labels, is_label
from formc.io.raw import RawMesh, in_meshio_order
from formc.io.tag_arrays import ATTRIBUTE, add_tags
from formc.io.text import beside, whole
from formc.io.vtk_arrays import VtkFile
from formc.mesh.ordering import degree_of, shape_named

# By VTK's type: the shape, and the number of nodes. Lagrange cells have any number.
_TYPES = {
    **{1: ("vertex", 1), 2: ("vertex", 1), 3: ("line", 2), 4: ("line", 2), 5: ("triangle", 3), 8: ("quad", 4)},
    **{9: ("quad", 4), 10: ("tetra", 4), 11: ("hexahedron", 8), 12: ("hexahedron", 8), 13: ("wedge", 6)},
    **{14: ("pyramid", 5), 21: ("line", 3), 22: ("triangle", 6), 23: ("quad", 8), 24: ("tetra", 10)},
    **{25: ("hexahedron", 20), 26: ("wedge", 15), 27: ("pyramid", 13), 28: ("quad", 9), 29: ("hexahedron", 27)},
    **{32: ("wedge", 18), 35: ("line", 4)},
}
_LAGRANGE = {68: "line", 69: "triangle", 70: "quad", 71: "tetra", 72: "hexahedron", 73: "wedge"}
_NAMES = {2: "poly-vertex", 4: "poly-line", 6: "triangle strip", 7: "polygon", 42: "polyhedron"}
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # Pixels and voxels.
_GHOST = 1


@dataclass
class _Piece:
    points: Array
    connectivity: Array
    sizes: Array
    types: Array
    arrays: dict[str, Array]  # Integers by cell.
    tags: dict[str, Array]  # What `write` has saved, by its description.
    is_own: Array  # Neither empty, nor a ghost of another piece's cell.


def read_vtu(path: Path) -> RawMesh:
    main = VtkFile(path.read_bytes())
    files = [main]
    if main.root.get("type") == "PUnstructuredGrid":
        sources = dict.fromkeys(beside(path, piece.get("Source", "")) for piece in main.root.iter("Piece"))
        files = [_named(source) for source in sources]
    for file in files:
        if (kind := file.root.get("type")) != "UnstructuredGrid":
            raise MeshError(
                f"It holds VTK's {kind}, not an UnstructuredGrid. In ParaView, apply Append Datasets first."
            )
    pieces = [_piece(file, piece) for file in files for piece in file.root.iter("Piece") if _count(piece, "Cells")]
    if not pieces:
        raise MeshError("It holds no cells.")
    field_data = {
        array.get("Name", ""): files[0].values(array, None)
        for array in files[0].root.iterfind("*/FieldData/DataArray")
        if VtkFile.is_whole(array) and "gmsh:physical" in pieces[0].arrays
    }
    return _joined(pieces, field_data)


def _named(path: Path) -> VtkFile:
    try:
        return VtkFile(path.read_bytes())
    except MeshError as error:
        raise MeshError(f"In its piece {path.name}: {error}") from None


def _count(piece: Element, what: str) -> int:
    if not (text := piece.get(f"NumberOf{what}", "").strip()).isdecimal() or len(text) > 18:
        raise MeshError(f"One of its pieces has no NumberOf{what}: it is damaged.")
    return int(text)


def _piece(file: VtkFile, piece: Element) -> _Piece:
    count, coordinates = _count(piece, "Cells"), piece.find("Points/DataArray")
    width = 2 if coordinates is not None and coordinates.get("NumberOfComponents") == "2" else 3
    points = file.values(coordinates, width * _count(piece, "Points"), "points").reshape(-1, width)

    def of_cells(name: str, length: int | None) -> Array:
        return whole(file.values(piece.find(f"Cells/DataArray[@Name='{name}']"), length, name), f"Its array {name!r}")

    ends, connectivity = of_cells("offsets", count), of_cells("connectivity", None)
    sizes = np.diff(ends, prepend=0)
    is_in_range = ((connectivity >= 0) & (connectivity < len(points))).all()
    if (sizes < 0).any() or ends[-1] != len(connectivity) or not is_in_range:
        raise MeshError("Its cells refer to points, or to places in its connectivity, that it lacks: it is damaged.")
    points = np.pad(points, [(0, 0), (0, 3 - width)])
    found = _Piece(points, connectivity, sizes, of_cells("types", count), arrays={}, tags={}, is_own=sizes > 0)
    for array in piece.iterfind("CellData/DataArray"):
        name = array.get("Name", "")
        if ATTRIBUTE in array.attrib:
            found.tags[array.attrib[ATTRIBUTE]] = whole(file.values(array, count), f"Its array {name!r}")
        elif VtkFile.is_whole(array) and array.get("NumberOfComponents", "1").strip() in ("1", ""):
            values = file.values(array, count)
            if name == "vtkGhostType":
                found.is_own &= values & _GHOST == 0
            elif is_label(name, values):
                found.arrays[name] = values
    return found


def _joined(pieces: list[_Piece], field_data: dict[str, Array]) -> RawMesh:
    firsts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    connectivity = np.concatenate([piece.connectivity + first for piece, first in zip(pieces, firsts)])
    raw = RawMesh(np.vstack([piece.points for piece in pieces]), repeats=len(pieces) > 1)
    if len(pieces) > 1:
        connectivity = _shared(raw.points, connectivity, firsts)
    sizes = np.concatenate([piece.sizes for piece in pieces])
    types = np.concatenate([piece.types for piece in pieces])
    is_own = np.concatenate([piece.is_own for piece in pieces])
    starts, rows_of = np.cumsum(sizes) - sizes, defaultdict(list)
    nodes_of: dict[str, list[Array]] = defaultdict(list)
    for kind, size in np.unique(np.column_stack([types, sizes])[is_own], axis=0).tolist():
        name = _type_name(kind, size)
        rows = np.flatnonzero((types == kind) & (sizes == size) & is_own)
        nodes = connectivity[starts[rows, None] + _ORDERS.get(kind, np.arange(size))]
        rows_of[name].append(rows)
        # VTK has changed the order of a Lagrange hexahedron's edges, and not every writer says which it uses.
        nodes_of[name].append(in_meshio_order(name, nodes, raw.points) if kind in (72, 73) else nodes)
    blocks = {}
    for name, listed in rows_of.items():
        order = np.argsort(rows := np.concatenate(listed))
        blocks[raw.add(name, np.vstack(nodes_of[name])[order])] = rows[order]

    def by_block(arrays: list[dict[str, Array]]) -> dict[str, dict[int, Array]]:
        """The arrays that every piece has."""
        common = [name for name in arrays[0] if all(name in own for own in arrays)]
        joined = {name: np.concatenate([own[name] for own in arrays]) for name in common}
        return {name: {block: values[rows] for block, rows in blocks.items()} for name, values in joined.items()}

    add_labels(raw, by_block([piece.arrays for piece in pieces]), field_data)
    add_tags(raw, by_block([piece.tags for piece in pieces]))
    return raw


def _type_name(kind: int, size: int) -> str:
    name, count = _TYPES.get(kind, (_LAGRANGE.get(kind, ""), size))
    name = {3: "triangle", 4: "quad"}.get(size, "") if kind == 7 else name
    shape = shape_named(name)
    if count != size or not (name == "vertex" or (shape and degree_of(shape, size))):
        label = "Lagrange" if 68 <= kind <= 74 else _NAMES.get(kind, f"VTK type {kind}")
        raise MeshError(f"Its {label} cells of {size} nodes are not supported.")
    return f"{name}{size}"


def _shared(points: Array, connectivity: Array, firsts: Array) -> Array:
    """The connectivity, with one number for the points that pieces have in the same place."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    used = np.unique(connectivity)
    if not abs(points[used]).max(initial=0) < 1e100:
        raise MeshError("Its points must be finite.")
    places, place_of = np.unique(points[used], axis=0, return_inverse=True)
    steps = np.linalg.norm(np.diff(points[connectivity[:3000]], axis=0), axis=1)
    reach = 1e-7 * np.median(steps) if len(steps) else 0.0  # Each piece may have rounded a point in its own way.
    neighbours = KDTree(places).query(places, 8, distance_upper_bound=reach + 1e-300)[1]
    rows, columns = np.nonzero(neighbours < len(places))
    links = sparse.csr_array((np.ones(len(rows)), (rows, neighbours[rows, columns])), (len(places),) * 2)
    cluster = connected_components(links, directed=False)[1][place_of.ravel()].astype(np.int64)
    piece = np.searchsorted(firsts, used, "right")
    # Each cluster comes once for every piece that has points in it.
    pairs, counts = np.unique(cluster * len(firsts) + piece, return_counts=True)
    clusters = pairs // len(firsts)
    is_shared = np.bincount(clusters) > 1
    if (counts > 1).any() and len(used) == len(connectivity):
        return connectivity  # No cells share points even within a piece, as for a discontinuous Field.
    if is_shared[clusters[counts > 1]].any():
        raise MeshError(
            "A piece has two points in one place where it meets another, so they cannot be joined. Save it in "
            "one piece."
        )
    numbers = np.arange(len(points))
    leaders = used[np.unique(cluster, return_index=True)[1]]
    numbers[used] = np.where(is_shared[cluster], leaders[cluster], used)
    return np.asarray(numbers[connectivity])
