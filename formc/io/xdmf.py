"""XDMF, with the further grids in which FEniCS saves its mesh tags. meshio reads a single grid only."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from formc.arrays import Array
from formc.errors import MeshError
from formc.io.labels import add_labels, is_label
from formc.io.raw import RawMesh, in_meshio_order
from formc.io.text import beside, numbers_in, plain, whole, xml_of

# By name: the number in a mixed topology, meshio's name, and the number of nodes.
_TYPES = {
    **{"polyvertex": (1, "vertex", 1), "polyline": (2, "line", 2), "triangle": (4, "triangle", 3)},
    **{"quadrilateral": (5, "quad", 4), "tetrahedron": (6, "tetra", 4), "pyramid": (7, "pyramid", 5)},
    **{"wedge": (8, "wedge", 6), "hexahedron": (9, "hexahedron", 8), "edge_3": (34, "line3", 3)},
    **{"quadrilateral_9": (35, "quad9", 9), "triangle_6": (36, "triangle6", 6), "quadrilateral_8": (37, "quad8", 8)},
    **{"tetrahedron_10": (38, "tetra10", 10), "hexahedron_20": (48, "hexahedron20", 20)},
    **{"pyramid_13": (39, "pyramid13", 13), "wedge_15": (40, "wedge15", 15), "wedge_18": (41, "wedge18", 18)},
    "hexahedron_27": (50, "hexahedron27", 27),
}
_WHOLE_KINDS = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}


def read_xdmf(path: Path) -> RawMesh:
    root = xml_of(plain(path.read_bytes()), "Xdmf", "xdmf")
    grids = list(_grids(root))
    if not grids or (first := _source(grids[0])) is None:
        raise MeshError("It has no grid with a topology and a geometry.")
    geometry = grids[0].find("Geometry")
    assert geometry is not None
    kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    if kind not in ("X", "XY", "XYZ") or (points := _values(path, geometry, "geometry")).size % len(kind):
        raise MeshError(f"Its geometry of type {kind} is not supported, or damaged. Save it as XY or XYZ.")
    raw = RawMesh(points.astype(float).reshape(-1, len(kind)), repeats=len(grids) > 1)
    by_dimension: dict[int, dict[str, dict[int, Array]]] = defaultdict(lambda: defaultdict(dict))
    for grid in grids:
        if _source(grid) not in (None, first):
            raise MeshError(f"It holds several meshes, such as {grid.get('Name')!r}. Save each in a file of its own.")
        blocks = dict(_blocks(raw, path, grid))
        count = sum(map(len, blocks.values()))
        for attribute in grid.iterfind("Attribute[@Center='Cell']"):
            name = attribute.get("Name", "")
            values = _values(path, attribute, name)
            if is_label(name, values) and len(values) == count:
                for block, rows in blocks.items():
                    by_dimension[raw.blocks[block].dim][name][block] = values[rows]
    for arrays in by_dimension.values():
        add_labels(raw, arrays, {})
    return raw


def _grids(parent: Element, depth: int = 0) -> Iterator[Element]:
    """Those with a topology of their own; of a series in time, only the first."""
    for grid in (own for own in parent if own.tag in ("Domain", "Grid") and depth < 20):
        if (topology := grid.find("Topology")) is not None and topology.find("DataItem") is not None:
            yield grid
        inner = list(_grids(grid, depth + 1))
        yield from inner[:1] if grid.get("CollectionType") == "Temporal" else inner


def _source(grid: Element) -> str | None:
    """What tells a grid's points from another's. None if it takes them from the first."""
    item = grid.find("Geometry/DataItem")
    return None if item is None or item.get("Reference") else " ".join((item.text or "").split())


def _blocks(raw: RawMesh, path: Path, grid: Element) -> Iterator[tuple[int, Array]]:
    """Add a grid's cells. Yields each block, with its rows among them."""
    topology = grid.find("Topology")
    assert topology is not None
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    name = re.sub(r"^[a-z]+(?=_)", lambda found: _SHORT.get(found[0], found[0]), name)
    flat = whole(_values(path, topology, "topology").ravel(), "Its topology")
    if name == "mixed":
        starts = _mixed(flat.tolist())
    elif name in _TYPES and topology.get("NodesPerElement", str(width := _TYPES[name][2])).strip() == str(width):
        if len(flat) % width:
            raise MeshError("Its topology is truncated or damaged.")
        starts = {name: np.column_stack([np.arange(len(flat) // width), np.arange(0, len(flat), width)])}
    else:
        raise MeshError(f"Its cells of type {name!r} are not supported.")
    for own, places in starts.items():
        _, kind, width = _TYPES[own]
        nodes = flat[places[:, 1:] + np.arange(width)]
        yield raw.add(kind, in_meshio_order(kind, nodes, raw.points)), places[:, 0]


def _mixed(flat: list[int]) -> dict[str, Array]:
    """By type, each cell's number and where its nodes begin. Points and lines give their count first."""
    names = {code: name for name, (code, _, _) in _TYPES.items()}
    found, position, count = defaultdict(list), 0, 0
    while position < len(flat):
        if (name := names.get(flat[position])) is None:
            raise MeshError(f"Its cells of XDMF type {flat[position]} are not supported.")
        start, width = position + 1 + name.startswith("poly"), _TYPES[name][2]
        if start + width > len(flat) or (name.startswith("poly") and flat[start - 1] != width):
            raise MeshError("Its mixed topology is truncated, or has lines of several segments.")
        found[name].append((count, start))
        position, count = start + width, count + 1
    return {name: np.array(rows) for name, rows in found.items()}


def _values(path: Path, parent: Element, name: str) -> Array:
    item, what = parent.find("DataItem"), f"Its {name}"
    if item is None or item.get("ItemType", "Uniform") != "Uniform" or item.get("Reference"):
        raise MeshError(f"{what} is missing, or is not a plain DataItem.")
    text, form = (item.text or "").strip(), item.get("Format", "XML")
    kind = _WHOLE_KINDS.get(item.get("NumberType") or item.get("DataType") or "", "f")
    if form == "HDF":
        file, _, inside = text.rpartition(":")
        return _dataset(beside(path, file), inside)
    if form == "XML":
        values = numbers_in(text.encode(), what)
        values = values if kind == "f" else whole(values, what)
    elif form == "Binary" and (precision := item.get("Precision", "4")) in ("4", "8"):
        order = ">" if item.get("Endian") == "Big" else "<"
        data, dtype = beside(path, text).read_bytes(), np.dtype(order + kind + precision)
        values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
    else:
        raise MeshError(f"{what} is in the format {form!r}, which is not supported.")
    size = numbers_in(item.get("Dimensions", str(len(values))).encode(), what).prod()
    if size != len(values):
        raise MeshError(f"{what} should hold {size:.0f} numbers, and has {len(values)}: it is truncated or damaged.")
    return values


def _dataset(path: Path, name: str) -> Array:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            values = np.atleast_1d(file[name][()])
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, MemoryError) as error:
        raise MeshError(f"Its data {name} in {path.name} cannot be read ({error}).") from None
    if values.dtype.kind not in "iuf":
        raise MeshError(f"Its data {name} in {path.name} are no numbers.")
    return np.asarray(values)
