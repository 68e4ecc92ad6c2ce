"""Results for ParaView: VTU files, and time series as PVD."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias, cast
from xml.etree import ElementTree

import numpy as np

from formc.arrays import Array, real_array
from formc.elements.cells import CELLS, Cell
from formc.errors import FormcError, FormError
from formc.files import PathLike, replacing
from formc.io.lattice import Lattice, is_cellwise
from formc.io.tag_arrays import ATTRIBUTE, tag_arrays
from formc.language.expressions import mesh_of, one_mesh, shape_of, tensor
from formc.language.fields import Field
from formc.language.leaves import Expr, ExprLike
from formc.language.printing import quote
from formc.language.walks import entries
from formc.mesh.children import Children
from formc.mesh.mesh import Mesh
from formc.mesh.ordering import MESHIO_NAMES, basix_order, node_count, to_meshio
from formc.mesh.ranks import Ranks

Written: TypeAlias = Field | Mesh | Mapping[str, ExprLike] | Sequence["Written"]
Steps: TypeAlias = Iterable[tuple[float, Field]]  # As evolve yields them.
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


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
    target = Path(path)
    if target.suffix in (".vtu", ".pvtu") and time is None:
        _write_grid(target, cast(Sequence[Written], fields))
    elif target.suffix == ".pvd" and time is not None:
        _add_step(
            target, float(real_array(time, "The time", FormError)), cast(Sequence[Written], fields), _steps(target)
        )
    elif (
        target.suffix == ".pvd"
        and len(fields) == 1
        and isinstance(fields[0], Iterable)
        and not isinstance(fields[0], Field | Mapping)
    ):
        steps: list[tuple[float, str]] = []
        for moment, *values in cast(Steps, fields[0]):
            steps = _add_step(target, float(moment), values, steps)
    else:
        raise FormcError(f"Cannot write {target}: give a path that ends in .vtu, or one that ends in .pvd and a time.")


def collected(items: Iterable[Written]) -> tuple[Mesh, dict[str, Expr]]:
    """The mesh, and every quantity by a name of its own. Mixed Fields come apart."""
    meshes: list[Mesh | None] = []
    named: dict[str, Expr] = {}

    def add(name: str, value: ExprLike) -> None:
        if isinstance(value, Field) and len(value.space.parts) > 1:
            for part in value.split():
                add(part.name if name == value.name else f"{name}_{part.name}", part)
            return
        if _NOT_XML.search(name) or not name:
            raise FormError(f"The name {name!r} cannot stand in a file. Give the Field a printable name.")
        free = next(n for k in range(len(named) + 1) if (n := name + f"_{k + 1}" * (k > 0)) not in named)
        named[free] = tensor(value)
        meshes.append(mesh_of(named[free]))

    for item in items:
        if isinstance(item, Mesh):
            meshes.append(item)
        elif isinstance(item, Field | Mapping):
            for name, value in [(item.name, item)] if isinstance(item, Field) else item.items():
                add(str(name), value)
        else:
            raise FormError(f'{quote(item)} is no Field or Mesh. Give an expression a name: {{"flux": -grad(uh)}}.')
    if (mesh := one_mesh(meshes)) is None:
        raise FormError("There is nothing to show: give a Field or a Mesh. Interpolate a plain expression first.")
    return mesh, named


def _write_grid(path: Path, items: Iterable[Written]) -> Path:
    """One file, or on a distributed mesh a PVTU index and its pieces. Returns the one to open."""
    mesh, named = collected(items := list(items))
    ranks, with_tags = mesh.ranks, any(isinstance(item, Mesh) for item in items)
    if ranks.is_distributed:
        path, piece = path.with_suffix(".pvtu"), path.with_name(f"{path.stem}_rank{ranks.rank}.vtu")
    else:
        piece = path.with_suffix(".vtu")
    cells = None if ranks.owned is None else np.flatnonzero(ranks.owned)
    with ranks.together():
        written = (piece.name, write_vtu(piece, mesh, named, cells, with_tags)) if cells is None or len(cells) else None
    if path.suffix == ".pvtu":
        pieces = list(filter(None, ranks.gathered(written)))
        write_xml(path, pvtu_index(pieces[0][1], [name for name, _ in pieces]), ranks)
    return path


def pvtu_index(arrays: list[tuple[bool, str, int]], pieces: list[str]) -> ElementTree.Element:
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


def write_vtu(
    path: Path, mesh: Mesh, named: dict[str, Expr], cells: Array | None = None, with_tags: bool = False
) -> list[tuple[bool, str, int]]:
    """Write the given cells, or all. Returns (whether it is cell data, name, components) for each array."""
    import meshio

    degree, arrays = mesh.geometry.element.degree, dict[str, tuple[bool, Array]]()
    if named or (degree > 1 and CELLS["pyramid"] in mesh.blocks):  # VTK has no pyramid of 14 nodes.
        lattice = Lattice.of(mesh, list(named.values()))
        points, pieces, degree = lattice.points, lattice.pieces, 1
        rows = [to_meshio(own.shape, own.vertices) for own in pieces]
    else:  # A mesh alone is written as it is, so that it comes back so.
        points, rows = mesh.points, list(mesh.blocks.values())
        pieces = [_whole_cells(shape, mesh) for shape in mesh.blocks]
    parents = np.concatenate([own.cells_of(mesh.topology) for own in pieces])
    kept = np.ones(len(parents), dtype=bool) if cells is None else np.isin(parents, cells)
    for name, value in named.items():
        cellwise = is_cellwise(value)
        values = lattice.cell_values(entries(value))[parents] if cellwise else lattice.values(entries(value))
        arrays[name] = cellwise, _padded(values, shape_of(value))
    attributes, turned = {}, CELLS["prism"] if degree == 1 else None  # meshio turns straight prisms over for VTK.
    stored = [own.reordered([0, 2, 1, 3, 5, 4]) if own.shape == turned else own for own in pieces]
    for label, (description, values) in tag_arrays(mesh, stored).items() if with_tags else ():
        label = _NOT_XML.sub("?", label)
        while label in arrays:
            label += "_"
        arrays[label], attributes[label] = (True, values), f' {ATTRIBUTE}="{_escaped(description)}"'

    # meshio does not escape names, so it gets stand-ins.
    data = {f"array{k}": entry for k, entry in enumerate(arrays.values())}
    starts = np.cumsum([len(own) for own in rows[:-1]], dtype=int)

    def by_block(values: Array) -> list[Array]:
        return [own[chosen] for own, chosen in zip(np.split(values, starts), np.split(kept, starts))]

    result = meshio.Mesh(
        _padded(points, (mesh.geometry.dim,), always=True),
        [(_vtk_type(own.shape, degree), nodes[k]) for own, nodes, k in zip(pieces, rows, np.split(kept, starts))],
        point_data={key: values for key, (cellwise, values) in data.items() if not cellwise},
        cell_data={key: by_block(values) for key, (cellwise, values) in data.items() if cellwise},
    )
    with replacing(path) as temporary:
        meshio.vtu.write(str(temporary), result)
        names = [f'Name="{_escaped(name)}"{attributes.get(name, "")}'.encode() for name in arrays]
        content = re.sub(rb'Name="array(\d+)"', lambda m: names[int(m[1])], temporary.read_bytes())
        # In an older version, VTK would take a Lagrange hexahedron's edges in its older order.
        temporary.write_bytes(content.replace(b'version="0.1"', b'version="2.2"', 1) if degree > 2 else content)
    return [(cellwise, name, int(np.prod(values.shape[1:]))) for name, (cellwise, values) in arrays.items()]


def _whole_cells(shape: Cell, mesh: Mesh) -> Children:
    """Each cell as its own piece, with its vertices in the order in which they were given."""
    given = mesh.blocks[shape][:, basix_order(shape)]
    corners = shape.vertices[np.argsort(np.argsort(given))] if shape.is_simplex else shape.vertices[None]
    return Children(shape, shape, np.arange(len(given)), given, corners)


def _vtk_type(shape: Cell, degree: int) -> str:
    if degree > 2:
        return f"VTK_LAGRANGE_{shape.name.replace('interval', 'curve').upper()}"
    return MESHIO_NAMES[shape.name] + str(node_count(shape, 2)) * (degree == 2)


def _escaped(text: str) -> str:
    return re.sub(r'[^ -~]|[&<>"]', lambda found: f"&#{ord(found[0])};", text)


def _padded(values: Array, shape: tuple[int, ...], always: bool = False) -> Array:
    """ParaView takes three components for a vector, and nine for a tensor."""
    if not shape and not always:
        return values[:, 0]
    if max(shape) > 3:
        return values
    return np.pad(values.reshape(-1, *shape), [(0, 0), *((0, 3 - n) for n in shape)]).reshape(len(values), -1)


def _steps(path: Path) -> list[tuple[float, str]]:
    if not path.exists():
        return []
    try:
        return [(float(s.attrib["timestep"]), s.attrib["file"]) for s in ElementTree.parse(path).iter("DataSet")]
    except (ElementTree.ParseError, KeyError, ValueError, OSError) as error:
        raise FormcError(f"Cannot add a step to {path}, which is no time series ({error}).") from None


def _add_step(
    path: Path, time: float, fields: Iterable[Written], steps: list[tuple[float, str]]
) -> list[tuple[float, str]]:
    steps = [step for step in steps if step[0] < time]
    mesh, _ = collected(fields := list(fields))
    steps.append((time, _write_grid(path.with_name(f"{path.stem}_{len(steps):06}.vtu"), fields).name))
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for moment, name in steps:
        ElementTree.SubElement(collection, "DataSet", timestep=repr(moment), file=name)
    write_xml(path, root, mesh.ranks)
    return steps


def write_xml(path: Path, root: ElementTree.Element, ranks: Ranks) -> None:
    ElementTree.indent(root)
    with ranks.together():
        if ranks.rank == 0:
            with replacing(path) as temporary:
                ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)
