"""`read_mesh`, and every format but Gmsh's, through meshio."""

from __future__ import annotations

import contextlib
import io
import os
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

from formc.errors import MeshError
from formc.files import PathLike
from formc.io.abaqus import read_abaqus
from formc.io.gmsh import is_gmsh, read_gmsh
from formc.io.raw import Block, RawMesh, build
from formc.io.text import decoded, plain
from formc.mesh.mesh import Mesh

if TYPE_CHECKING:
    import meshio

_FORMATS = {".vtu": "vtu", ".vtk": "vtk", ".mesh": "medit", ".meshb": "medit", ".inp": "abaqus"}
_REGION_ARRAYS = ("gmsh:physical", "medit:ref")


def read_mesh(path: PathLike) -> Mesh:
    """Read a Gmsh, VTU, VTK, Medit or Abaqus file, or a `meshio.Mesh`. Its groups become tags.

    >>> fc.write("square.vtu", fc.unit_square(2))
    >>> fc.read_mesh("square.vtu").num_cells
    8
    """
    if not isinstance(path, str | os.PathLike):
        if not hasattr(path, "cell_sets"):
            raise MeshError(f"read_mesh needs a path or a meshio.Mesh, not {type(path).__name__}.")
        return build(_from_meshio(path))
    try:
        return build(_read(Path(path)))
    except (MeshError, OSError) as error:
        cause = f"{error.strerror}." if isinstance(error, OSError) else error
        raise MeshError(f"Cannot read the mesh {os.fspath(path)}: {cause}") from None


def _read(path: Path) -> RawMesh:
    content = plain(path.read_bytes())
    if not content.strip():
        raise MeshError("The file is empty.")
    if is_gmsh(content):
        return read_gmsh(content)
    kind = _FORMATS.get(path.suffix.lower())
    if kind is None:
        hint = " It describes a geometry: mesh it with Gmsh first." * (path.suffix.lower() in (".geo", ".step", ".stp"))
        raise MeshError(
            f"It is not a Gmsh mesh, which begins with $MeshFormat, nor named like one of {', '.join(_FORMATS)}.{hint} "
            "For another format, pass meshio.read(path)."
        )
    if path.suffix.lower() == ".mesh" and b"End" not in content[-200:]:
        raise MeshError("It is truncated, or no Medit file: it lacks the closing End.")
    if kind == "abaqus":
        text = decoded(content).replace("\r\n", "\n").replace("\r", "\n")
        try:
            return read_abaqus(text, lambda part: _quietly("abaqus", io.StringIO(part)))
        except MeshError:
            raise
        except (ValueError, IndexError) as error:
            raise MeshError(f"One of its sets is truncated or damaged ({error}).") from None
    if path.suffix.lower() != ".mesh":
        return _from_meshio(_quietly(kind, str(path)))
    with tempfile.TemporaryDirectory() as folder:  # This reader needs a file, and a plain one.
        (copy := Path(folder) / "plain.mesh").write_bytes(decoded(content).encode("ascii", errors="replace"))
        return _from_meshio(_quietly(kind, str(copy)))


def _quietly(kind: str, source: str | TextIO) -> meshio.Mesh:
    """`meshio.read` would print and exit; the reader of one format raises, and only prints what it drops."""
    import meshio

    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mesh = getattr(meshio, kind).read(source)
    except (Exception, SystemExit) as error:
        detail = f"{type(error).__name__}: {error}".rstrip(": ")
        raise MeshError(f"It is truncated, damaged, or not in the {kind} format ({detail[:200]}).") from None
    if "cannot handle" in (message := " ".join(said.getvalue().split())):
        raise MeshError(f"Some of its cells would be lost. {message}")
    return mesh


def _from_meshio(mesh: meshio.Mesh) -> RawMesh:
    raw = RawMesh(np.asarray(mesh.points))
    for block in mesh.cells:
        polyhedra = block.type.startswith("polyhedron")
        raw.blocks.append(Block(block.type, np.zeros((1, 0)) if polyhedra else np.asarray(block.data).astype(np.int64)))
    for name, values in mesh.field_data.items():
        if np.shape(values) == (2,):
            raw.names[int(values[1]), int(values[0])] = name

    arrays = {
        name: [np.ravel(values) for values in listed]
        for name, listed in mesh.cell_data.items()
        if all(np.asarray(values).dtype.kind in "iu" and np.size(values) == len(values) for values in listed)
    }
    known = [name for name in _REGION_ARRAYS if name in arrays]
    chosen = known[:1] or [name for name in arrays if not name.startswith(("gmsh:", "vtk"))]
    for name in chosen:
        labelled = RawMesh(raw.points, raw.blocks)
        for block, values in enumerate(arrays[name]):
            labelled.add_groups(block, values, values > 0 if name == "gmsh:physical" else values >= 0)
        for (dim, number), members in labelled.groups.items():
            raw.groups[dim, number if len(chosen) == 1 else f"{name}={number}"] += members
        # meshio writes the sets a and b to VTU as one array, named "a-b", of 0, 1 and -1 for neither.
        sets, numbers = name.split("-"), {int(number) for _, number in labelled.groups}
        if not known and len(sets) > 1 and numbers <= set(range(len(sets))):
            raw.names |= {(dim, int(number)): sets[int(number)] for dim, number in labelled.groups}
    raw.repeats = "gmsh:physical" in arrays

    for name, listed in mesh.cell_sets.items():
        for block, rows in enumerate(listed if not name.startswith("gmsh:") else ()):
            if rows is not None and np.size(rows):
                rows = np.ravel(rows).astype(np.int64)
                if block >= len(raw.blocks) or not 0 <= rows.min() <= rows.max() < len(raw.blocks[block].nodes):
                    raise MeshError(f"Its set {name!r} refers to cells that it does not hold.")
                raw.groups[raw.blocks[block].dim, name].append((block, rows))
    raw.point_sets = {name: np.asarray(members, dtype=int) for name, members in mesh.point_sets.items()}
    return raw
