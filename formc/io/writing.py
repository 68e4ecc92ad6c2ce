"""Results for ParaView: VTU files, and time series as PVD."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias, cast
from xml.etree import ElementTree

import numpy as np
import sympy as sp

from formc.arrays import Array, real_array
from formc.errors import FormcError, FormError
from formc.files import PathLike, replacing
from formc.io.grids import NOT_XML, grid_of
from formc.io.tag_arrays import ATTRIBUTE
from formc.language.expressions import mesh_of, one_mesh, shape_of, tensor
from formc.language.fields import Field
from formc.language.functions import Component
from formc.language.leaves import Expr, ExprLike
from formc.language.printing import quote
from formc.language.realness import complex_with
from formc.language.walks import each, entries, nodes
from formc.mesh.mesh import Mesh
from formc.mesh.ranks import Ranks
from formc.solvers.stationary import project

Written: TypeAlias = Field | Mesh | Mapping[str, ExprLike] | Sequence["Written"]
Steps: TypeAlias = Iterable[tuple[float, Field]]  # As evolve yields them.


def write(path: PathLike, *fields: Written | Steps, time: float | None = None) -> None:
    """Save Fields, a Mesh, or dictionaries of named expressions for ParaView.

    A path that ends in .vtu makes one file. One that ends in .pvd makes a time series: give a `time` for
    each step, which replaces the steps from that time on, or give the steps of `evolve` all at once.

    >>> w = fc.interpolate(x * y, V, name="temperature")
    >>> fc.write("result.vtu", w, {"flux": -grad(w)})
    >>> fc.write("series.pvd", w, time=0.5)
    """
    if not isinstance(path, str | os.PathLike):
        raise FormcError(f"write takes the path first, not {quote(path, 60)}.")
    target, items = Path(path), cast(Sequence[Written], fields)
    is_run = len(fields) == 1 and isinstance(fields[0], Iterable) and not isinstance(fields[0], Field | Mapping)
    if target.suffix in (".vtu", ".pvtu") and time is None:
        _write_grid(target, items)
    elif target.suffix == ".pvd" and time is not None:
        _add_step(target, float(real_array(time, "The time", FormError)), items, _steps(target))
    elif target.suffix == ".pvd" and is_run:
        steps: list[tuple[float, str]] = []
        for moment, *values in cast(Steps, fields[0]):
            steps = _add_step(target, float(moment), values, steps)
    else:
        raise FormcError(f"Cannot write {target}: give a path that ends in .vtu, or one that ends in .pvd and a time.")


def collected(items: Iterable[Written]) -> tuple[Mesh, dict[str, Expr]]:
    """The mesh, and every quantity by a name of its own. Mixed Fields and complex values come apart."""
    meshes: list[Mesh | None] = []
    named: dict[str, Expr] = {}

    def add(name: str, value: ExprLike) -> None:
        if isinstance(value, Field) and len(value.space.parts) > 1:
            for part in value.split():
                add(part.name if name == value.name else f"{name}_{part.name}", part)
            return
        if any(map(complex_with(), entries(expression := tensor(value)))):  # Viewers know real numbers only.
            for suffix, kind in (("re", sp.re), ("im", sp.im)):
                add(f"{name}_{suffix}", each(partial(kind, evaluate=False), expression))
            return
        if NOT_XML.search(name) or not name:
            raise FormError(f"The name {name!r} cannot stand in a file. Give the Field a printable name.")
        free, copies = name, 1
        while free in named:
            copies += 1
            free = f"{name}_{copies}"
        named[free] = _as_cell_means(expression)
        meshes.append(mesh_of(named[free]))

    for item in items:
        if isinstance(item, Mesh):
            meshes.append(item)
        elif isinstance(item, Field):
            add(str(item.name), item)
        elif isinstance(item, Mapping):
            for name, value in item.items():
                add(str(name), value)
        else:
            raise FormError(f'{quote(item)} is no Field or Mesh. Give an expression a name: {{"flux": -grad(uh)}}.')
    if (mesh := one_mesh(meshes)) is None:
        raise FormError("There is nothing to show: give a Field or a Mesh. Interpolate a plain expression first.")
    return mesh, named


def _as_cell_means(value: Expr) -> Expr:
    """What has values at the points of a rule only is shown by its mean in each cell."""
    stored = [node.home for node in nodes(value) if isinstance(node, Component) and node.home.family == "Quadrature"]
    return project(value, stored[0].sibling("DG", 0, shape_of(value))) if stored else value


def _write_grid(path: Path, items: Sequence[Written]) -> tuple[Path, Ranks]:
    """One file, or on a distributed mesh a PVTU index and its pieces. Returns the one to open, and who wrote it."""
    mesh, named = collected(items)
    ranks, with_tags = mesh.ranks, any(isinstance(item, Mesh) for item in items)
    if ranks.is_distributed:
        path, piece = path.with_suffix(".pvtu"), path.with_name(f"{path.stem}_rank{ranks.rank}.vtu")
    else:
        piece = path.with_suffix(".vtu")
    cells = None if ranks.owned is None else np.flatnonzero(ranks.owned)
    written = None
    with ranks.together():
        if cells is None or len(cells):
            written = piece.name, _write_vtu(piece, mesh, named, cells, with_tags)
    if path.suffix == ".pvtu":
        pieces = list(filter(None, ranks.gathered(written)))
        _write_xml(path, _pvtu_index(pieces[0][1], [name for name, _ in pieces]), ranks)
    return path, ranks


def _pvtu_index(arrays: list[tuple[bool, str, int]], pieces: list[str]) -> ElementTree.Element:
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="0.1")
    grid = ElementTree.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    points, at_points, at_cells = (ElementTree.SubElement(grid, tag) for tag in ("PPoints", "PPointData", "PCellData"))
    ElementTree.SubElement(points, "PDataArray", type="Float64", Name="Points", NumberOfComponents="3")
    for cellwise, name, count in arrays:
        parent = at_cells if cellwise else at_points
        ElementTree.SubElement(parent, "PDataArray", type="Float64", Name=name, NumberOfComponents=str(count))
    for piece in pieces:
        ElementTree.SubElement(grid, "Piece", Source=piece)
    return root


def _write_vtu(
    path: Path, mesh: Mesh, named: dict[str, Expr], cells: Array | None, with_tags: bool
) -> list[tuple[bool, str, int]]:
    """Write the given cells, or all. Returns (whether it is cell data, name, components) for each array."""
    import meshio

    grid = grid_of(mesh, named, cells, with_tags)
    # meshio does not escape names, so it gets stand-ins.
    data = {f"array{k}": entry for k, entry in enumerate(grid.arrays.values())}
    starts = np.cumsum([len(rows) for _, rows in grid.blocks[:-1]], dtype=int)
    result = meshio.Mesh(
        grid.points,
        grid.blocks,
        point_data={key: values for key, (cellwise, values) in data.items() if not cellwise},
        cell_data={key: np.split(values, starts) for key, (cellwise, values) in data.items() if cellwise},
    )
    with replacing(path) as temporary:
        meshio.vtu.write(str(temporary), result)
        tags = {name: f' {ATTRIBUTE}="{_escaped(description)}"' for name, description in grid.tags.items()}
        names = [f'Name="{_escaped(name)}"{tags.get(name, "")}'.encode() for name in grid.arrays]
        content = re.sub(rb'Name="array(\d+)"', lambda m: names[int(m[1])], temporary.read_bytes())
        # In an older version, VTK would take a Lagrange hexahedron's edges in its older order.
        temporary.write_bytes(content.replace(b'version="0.1"', b'version="2.2"', 1) if grid.degree > 2 else content)
    return [(cellwise, name, int(np.prod(values.shape[1:]))) for name, (cellwise, values) in grid.arrays.items()]


def _escaped(text: str) -> str:
    return re.sub(r'[^ -~]|[&<>"]', lambda found: f"&#{ord(found[0])};", text)


def _steps(path: Path) -> list[tuple[float, str]]:
    if not path.exists():
        return []
    try:
        return [(float(s.attrib["timestep"]), s.attrib["file"]) for s in ElementTree.parse(path).iter("DataSet")]
    except (ElementTree.ParseError, KeyError, ValueError, OSError) as error:
        raise FormcError(f"Cannot add a step to {path}, which is no time series ({error}).") from None


def _add_step(
    path: Path, time: float, fields: Sequence[Written], steps: list[tuple[float, str]]
) -> list[tuple[float, str]]:
    steps = [step for step in steps if step[0] < time]
    written, ranks = _write_grid(path.with_name(f"{path.stem}_{len(steps):06}.vtu"), fields)
    steps.append((time, written.name))
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for moment, name in steps:
        ElementTree.SubElement(collection, "DataSet", timestep=repr(moment), file=name)
    _write_xml(path, root, ranks)
    return steps


def _write_xml(path: Path, root: ElementTree.Element, ranks: Ranks) -> None:
    ElementTree.indent(root)
    with ranks.together():
        if ranks.rank == 0:
            with replacing(path) as temporary:
                ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)
