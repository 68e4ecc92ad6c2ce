"""`read_mesh`: which reader a file needs, and the formats that meshio reads."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from formc.errors import MeshError
from formc.files import PathLike
from formc.io.abaqus import read_abaqus
from formc.io.exodus import read_exodus
from formc.io.gmsh import is_gmsh, read_gmsh
from formc.io.labels import add_labels, is_label
from formc.io.medit import read_medit
from formc.io.raw import RawMesh, build, in_meshio_order
from formc.io.text import plain
from formc.io.vtu import read_vtu
from formc.io.xdmf import read_xdmf
from formc.mesh.intake import as_meshio_means
from formc.mesh.mesh import Mesh
from formc.mesh.ordering import shape_named

if TYPE_CHECKING:
    import meshio

_READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".inp": read_abaqus,
    ".mesh": lambda path: read_medit(plain(path.read_bytes())),
    ".meshb": lambda path: read_medit(path.read_bytes()),
    **dict.fromkeys([".vtu", ".pvtu"], read_vtu),
    **dict.fromkeys([".xdmf", ".xmf"], read_xdmf),
    **dict.fromkeys([".e", ".exo", ".ex2", ".exii", ".g", ".gen"], read_exodus),
}
# meshio leaves the nodes of these in the order of whatever file it has read.
_UNSETTLED = ("wedge18", "pyramid14", "VTK_LAGRANGE_HEXAHEDRON", "VTK_LAGRANGE_WEDGE")
_EXTRA = ("h5py", "netCDF4")


def read_mesh(path: PathLike) -> Mesh:
    """Read a mesh file, or take a `meshio.Mesh`. Its groups become tags.

    The file is Gmsh's, or its extension tells its format: VTU, PVTU, Abaqus, Medit, XDMF, Exodus, or any other
    that meshio knows.

    >>> fc.write("square.vtu", fc.unit_square(2))
    >>> list(fc.read_mesh("square.vtu").facet_tags)
    ['left', 'right', 'bottom', 'top']
    """
    if not isinstance(path, str | os.PathLike):
        if not hasattr(path, "cell_sets"):
            raise MeshError(f"read_mesh needs a path or a meshio.Mesh, not {type(path).__name__}.")
        return build(_from_meshio(path))
    try:
        with np.errstate(all="ignore"):  # The mesh itself refuses what is not finite.
            raw = _read(Path(path))
        return build(raw)
    except (MeshError, OSError) as error:
        cause = f"{error.strerror}." if isinstance(error, OSError) else str(error)
    except ImportError as error:
        if error.name not in _EXTRA:
            raise
        cause = f'Its format needs {error.name}, which comes with the extra "files": pip install "formc[files]".'
    raise MeshError(f"Cannot read the mesh {os.fspath(path)}: {cause}")


def _read(path: Path) -> RawMesh:
    with path.open("rb") as file:
        head = plain(file.read(1 << 16))
    if not head.strip() and path.stat().st_size <= 1 << 16:
        raise MeshError("The file is empty.")
    if is_gmsh(head):
        return read_gmsh(plain(path.read_bytes()))
    if head.startswith(b"version https://git-lfs"):
        raise MeshError("It is only a pointer of Git LFS. Fetch the file itself with git lfs pull.")
    if path.suffix.lower() in _READERS:
        return _READERS[path.suffix.lower()](path)
    return _from_meshio(_by_meshio(path, head))


def _by_meshio(path: Path, head: bytes) -> meshio.Mesh:
    """`meshio.read` would print and exit, where the reader of one format raises."""
    import meshio

    endings = ("".join(path.suffixes[-count:]).lower() for count in (2, 1))
    kinds = [kind for ending in endings for kind in meshio.extension_to_filetypes.get(ending, ()) if kind != "svg"]
    if not kinds or ("ansys" in kinds and not head.lstrip().startswith(b"(")):
        message = "It is not a Gmsh mesh, which begins with $MeshFormat, and its name tells no other format."
        if path.suffix.lower() in (".geo", ".step", ".stp"):
            message += " It describes a geometry: mesh it with Gmsh first."
        raise MeshError(message)
    try:
        mesh = getattr(meshio, kinds[0].partition("-")[0]).read(str(path))
    except ImportError:
        raise
    except (Exception, SystemExit) as error:
        detail = f"{type(error).__name__}: {error}".rstrip(": ")
        raise MeshError(
            f"meshio cannot read it as {kinds[0]} ({detail[:200]}). It may use a part of that format that meshio "
            "lacks, or be truncated."
        ) from None
    claimed = re.search(rb"CELL_TYPES\s+(\d{1,18})", path.read_bytes()) if kinds[0] == "vtk" else None
    if claimed and (lost := int(claimed[1]) - sum(len(block.data) for block in mesh.cells)):
        raise MeshError(f"{lost} of its cells are of a type that meshio cannot handle, and would be lost.")
    return mesh


def _from_meshio(mesh: meshio.Mesh) -> RawMesh:
    raw = RawMesh(np.asarray(mesh.points))
    for block in mesh.cells:
        polyhedra = block.type.startswith("polyhedron")
        nodes = np.zeros((1, 0)) if polyhedra else np.asarray(block.data).astype(np.int64)
        if shape := shape_named(block.type):
            nodes = as_meshio_means(block.type, shape, nodes)
        if block.type in _UNSETTLED:
            nodes = in_meshio_order(block.type, nodes, raw.points)
        raw.add(block.type, nodes)
    arrays = {
        name: dict(enumerate(map(np.asarray, listed)))
        for name, listed in mesh.cell_data.items()
        if all(is_label(name, np.asarray(values)) for values in listed)
    }
    add_labels(raw, arrays, mesh.field_data)
    for name, listed in mesh.cell_sets.items():
        if name.startswith("gmsh:"):
            continue
        for block, rows in enumerate(listed):
            if rows is not None and np.size(rows):
                rows = np.ravel(rows).astype(np.int64)
                if block >= len(raw.blocks) or not 0 <= rows.min() <= rows.max() < len(raw.blocks[block].nodes):
                    raise MeshError(f"Its set {name!r} refers to cells that it does not hold.")
                raw.groups[raw.blocks[block].dim, name].append((block, rows))
    raw.point_sets = {name: np.asarray(members, dtype=int) for name, members in mesh.point_sets.items()}
    return raw
