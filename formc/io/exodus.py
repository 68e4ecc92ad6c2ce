"""Exodus II, with its element blocks, side sets and node sets. meshio leaves the first two out."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from formc.arrays import Array
from formc.errors import MeshError
from formc.io.raw import RawMesh
from formc.io.text import decoded, whole

if TYPE_CHECKING:
    from netCDF4 import Dataset

# By the first letters of a type: meshio's name, its vertices, and the corners of each side.
_TYPES = {
    **dict.fromkeys(["SPH", "CIR"], ("vertex", 1, [])),
    **dict.fromkeys(["BAR", "BEA", "TRU", "EDG"], ("line", 2, ["0", "1"])),
    "TRI": ("triangle", 3, ["01", "12", "20"]),
    **dict.fromkeys(["QUA", "SHE"], ("quad", 4, ["01", "12", "23", "30"])),
    "TET": ("tetra", 4, ["013", "123", "032", "021"]),
    "HEX": ("hexahedron", 8, ["0154", "1265", "2376", "0473", "0321", "4567"]),
    "WED": ("wedge", 6, ["0143", "1254", "0352", "021", "345"]),
    "PYR": ("pyramid", 5, ["014", "124", "234", "043", "0321"]),
}
_HEXAHEDRON = [*range(12), *range(16, 20), *range(12, 16), 23, 24, 25, 26, 21, 22, 20]
_TO_MESHIO = {"hexahedron20": _HEXAHEDRON[:20], "hexahedron27": _HEXAHEDRON}
_TO_MESHIO |= {f"wedge{size}": [*range(9), 12, 13, 14, 9, 10, 11, 15, 16, 17][:size] for size in (15, 18)}
_LOCK = threading.Lock()  # netCDF's library is not safe for threads.


def read_exodus(path: Path) -> RawMesh:
    import netCDF4

    try:  # From a file, netCDF's classic formats would give zeros for what has been cut off.
        with _LOCK, netCDF4.Dataset(path.name, memory=path.read_bytes()) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            _require_whole(file, path)
            return _mesh(file)
    except (OSError, KeyError, AttributeError, IndexError, ValueError, RuntimeError, MemoryError) as error:
        raise MeshError(f"It is not in the Exodus format, or is damaged ({type(error).__name__}: {error}).") from None


def _require_whole(file: Dataset, path: Path) -> None:
    """Before any memory is taken for what the header claims."""
    sizes = (int(np.prod(own.shape, dtype=float)) * own.dtype.itemsize for own in file.variables.values())
    if file.data_model.startswith("NETCDF3") and sum(sizes) > path.stat().st_size:
        raise MeshError("It claims more than it holds: the file is truncated or damaged.")


def _mesh(file: Dataset) -> RawMesh:
    data = file.variables
    if "coord" in data:
        columns = data["coord"][:]
    else:
        columns = [data[f"coord{axis}"][:] for axis in "xyz" if f"coord{axis}" in data]
    raw = RawMesh(np.array(columns, dtype=float).T)
    sides, starts = [], [0]
    for k, number, name in _numbered(file, "eb", "connect"):
        label, nodes = str(data[f"connect{k}"].elem_type).upper(), whole(data[f"connect{k}"][:], "A block") - 1
        if label[:3] not in _TYPES:
            raise MeshError(f"Its elements of type {label} are not supported.")
        kind, corners, faces = _TYPES[label[:3]]
        kind = kind if nodes.shape[1] == corners else f"{kind}{nodes.shape[1]}"
        block = raw.add(kind, nodes[:, _TO_MESHIO.get(kind, slice(None))])
        raw.groups[raw.blocks[block].dim, number].append((block, None))
        if name:
            raw.names[raw.blocks[block].dim, number] = name
        if "SHELL" in label or (label.startswith("TRI") and len(columns) == 3):  # A shell's two faces come first.
            faces = ["0123"[:corners]] * 2 + faces
        sides.append(faces)
        starts.append(starts[-1] + len(nodes))
    dim = max((block.dim for block in raw.blocks), default=0)
    for k, number, name in _numbered(file, "ss", "elem_ss"):
        elements, local = (whole(data[f"{kind}_ss{k}"][:], "A side set") - 1 for kind in ("elem", "side"))
        owners = np.searchsorted(starts, elements, "right") - 1
        for block, side in np.unique(np.column_stack([owners, local]), axis=0).tolist():
            if not (0 <= block < len(sides) and 0 <= side < (len(sides[block]) or np.inf)):
                raise MeshError(f"Its side set {name or number} names an element or a side that it lacks.")
            corners_of = list(map(int, sides[block][side])) if sides[block] else []
            if min(len(corners_of), 3) == dim:  # Not the face of a flat shell.
                rows = elements[(owners == block) & (local == side)] - starts[block]
                raw.add_facets(number, raw.blocks[block].nodes[rows][:, corners_of])
        if name:
            raw.names[dim - 1, number] = name
    for k, number, name in _numbered(file, "ns", "node_ns"):
        raw.point_sets[name or number] = whole(data[f"node_ns{k}"][:], "A node set") - 1
    return raw


def _numbered(file: Dataset, kind: str, variable: str) -> Iterator[tuple[int, int, str]]:
    """For each block or set that is not empty: its place from 1 on, its number and its name."""
    data = file.variables
    endings = [name.removeprefix(variable) for name in data if name.startswith(variable)]
    places = sorted(int(ending) for ending in endings if ending.isdecimal())
    numbers: Array = data[f"{kind}_prop1"][:] if f"{kind}_prop1" in data else np.zeros(0)
    names = data[f"{kind}_names"][:] if f"{kind}_names" in data else []
    for k in places:
        name = decoded(names[k - 1].tobytes().partition(b"\0")[0]).strip() if 0 < k <= len(names) else ""
        yield k, int(numbers[k - 1]) if 0 < k <= len(numbers) and numbers[k - 1] >= 0 else k, name
