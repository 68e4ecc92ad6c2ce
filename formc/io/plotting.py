"""Quick looks at meshes and fields, with Matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from formc.arrays import Array, stacked
from formc.errors import FormcError
from formc.io.lattice import FacetLattice, Lattice, facets_of, is_cellwise
from formc.io.writing import collected
from formc.language.expressions import shape_of
from formc.language.fields import Field
from formc.language.leaves import Expr, Tensor
from formc.language.printing import quote
from formc.language.walks import entries
from formc.mesh.children import lie_within
from formc.mesh.mesh import Mesh
from formc.mesh.topology import number_rows
from formc.spaces.support import Support

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection

_ARROWS_ACROSS = 18


def plot(field: Mesh | Tensor, ax: Axes | None = None, **style: object) -> Axes:
    """Draw a Mesh with its tags, a Field, or an expression in Fields. Returns the Matplotlib axes.

    Vectors show as arrows over their magnitude, 3D fields on their surface, and those on curves as colours. A mixed
    Field gets one axes per part. `style` is a `title`, or options for Matplotlib.
    No window opens until you call `plt.show()`.

    >>> fc.plot(fc.interpolate(x * y, V), cmap="magma").figure.savefig("product.png")
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise FormcError("plot needs Matplotlib: pip install matplotlib.") from None
    mesh, named = collected([field if isinstance(field, Mesh | Field) else {quote(field, 40): field}])
    mesh.ranks.require_one_process("plot")
    if ax is not None and np.size(ax) < len(named):  # Of complex values, only the real parts then.
        named = {name: value for name, value in named.items() if not isinstance(entries(value)[0], sp.im)}
    count, dim = max(len(named), 1), mesh.geometry.dim
    if ax is None:
        options = {"projection": "3d"} if dim == 3 else {}
        ax = plt.subplots(1, count, figsize=(5.6 * count, 4.4), subplot_kw=options, layout="constrained")[1]
    panels = list(np.ravel(ax))
    projection = "3d" if dim == 3 else "rectilinear"
    if len(panels) != count or any(getattr(panel, "name", "") != projection for panel in panels):
        raise FormcError(f"`ax` must be {count} Matplotlib axes{' with projection=3d' if dim == 3 else ''}.")
    title = style.pop("title", None)
    for panel, (name, value) in zip(panels, named.items()):
        if support := facets_of(value):
            _on_facets(panel, mesh, support, value, style)
        elif dim == 1:
            _curve(panel, mesh, value, style)
        elif mesh.dim == dim == 2:
            _area(panel, mesh, value, style)
        else:
            _in_space(panel, mesh, value, style)
        panel.set_title(_literal(f"|{name}|" if shape_of(value) and dim > 1 else name))
    if not named:
        _mesh(panels[0], mesh, style)
    if title is not None:
        panels[0].set_title(title)
    return ax


def _literal(name: object) -> str:
    return str(name).replace("$", r"\$")


def _magnitude(value: Expr) -> Expr:
    return sp.sqrt(sum(entry**2 for entry in value)) if shape_of(value) else value


def _lattice(mesh: Mesh, value: Expr) -> Lattice:
    return Lattice.of(mesh, [value], finer=2 if mesh.num_cells < 2000 and mesh.dim < 3 else 1, apart=is_cellwise(value))


def _curve(ax: Axes, mesh: Mesh, value: Expr, style: dict[str, object]) -> None:
    lattice = _lattice(mesh, value)
    ends = _outlines(lattice)[0]
    ends = ends[np.argsort(lattice.points[ends[:, 0], 0])]
    x, y = lattice.points[ends, 0].ravel(), lattice.values(entries(value))[ends.ravel()]
    gaps = 2 + 2 * np.flatnonzero(~np.isclose(x[2::2], x[1:-1:2], rtol=0, atol=1e-12 * np.ptp(x)))
    ax.plot(np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan, axis=0), **style)
    ax.set_xlabel("x")


def _area(ax: Axes, mesh: Mesh, value: Expr, style: dict[str, object]) -> None:
    lattice = _lattice(mesh, value)
    corners = {3: [0, 1, 2], 4: [0, 1, 3, 0, 3, 2]}  # A quadrilateral is drawn as two halves.
    triangles = np.vstack([own.vertices[:, corners[len(own.shape.vertices)]].reshape(-1, 3) for own in lattice.pieces])
    colours = lattice.values([_magnitude(value)])[:, 0]
    colours[np.isnan(colours)] = np.nanmin(colours)  # Those points are in none of the triangles.
    image = ax.tripcolor(*lattice.points.T, triangles, colours, **{"shading": "gouraud", "rasterized": True, **style})
    wide = np.ptp(lattice.points[:, 0]) > 2 * np.ptp(lattice.points[:, 1])
    ax.figure.colorbar(image, ax=ax, shrink=0.8, location="bottom" if wide else "right")
    if shape_of(value) == (2,) and colours.any():
        # One arrow in each square of a grid, from the piece nearest to the square's middle.
        centres, arrows = (array[triangles].mean(axis=1) for array in (lattice.points, lattice.values(entries(value))))
        place = (centres - lattice.points.min(axis=0)) / np.ptp(lattice.points, axis=0).max() * _ARROWS_ACROSS
        order = np.argsort(abs(place % 1 - 0.5).sum(axis=1))
        chosen = order[np.unique(place[order].astype(int), axis=0, return_index=True)[1]]
        lengths = np.linalg.norm(arrows[chosen], axis=1, keepdims=True)
        # A few fast spots must not dwarf the rest.
        longest = np.quantile(lengths[lengths > 0], 0.8) if lengths.any() else 1
        arrows = arrows[chosen] / np.maximum(lengths, longest)
        ax.quiver(*centres[chosen].T, *arrows.T, color="white", pivot="middle", scale=1.2 * _ARROWS_ACROSS, width=0.004)
    _frame(ax, lattice.points)


def _round(polygons: Array) -> Array:
    """Rows of vertices in Basix's order, in the order that goes round them."""
    return polygons[:, [0, 1, 3, 2]] if polygons.shape[1] == 4 else polygons


def _outlines(lattice: Lattice) -> tuple[Array, Array]:
    """The pieces of a mesh of lines or areas, as polygons; and the cell that each is in."""
    cells = [own.cells_of(lattice.mesh.topology) for own in lattice.pieces]
    return stacked(_round(own.vertices) for own in lattice.pieces), np.concatenate(cells)


def _facets(lattice: Lattice) -> tuple[Array, Array]:
    """The pieces' facets that lie on the cells' facets, as polygons; and the side of the mesh that each is on."""
    topology, polygons, sides = lattice.mesh.topology, [], []
    for own in lattice.pieces:
        piece, face, facet = np.nonzero(lie_within(own.parent, topology.dim - 1, own.corners[:, own.shape.facets]))
        polygons.append(_round(own.vertices[piece[:, None], own.shape.facets[face]]))
        sides.append(own.cells_of(topology)[piece] * topology.facets_per_cell + facet)
    return stacked(polygons), np.concatenate(sides)


def _line_collection(points: Array, **style: object) -> Collection:
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    return (Line3DCollection if points.shape[-1] == 3 else LineCollection)(points, **style)


def _in_space(ax: Axes, mesh: Mesh, value: Expr, style: dict[str, object]) -> None:
    """Colours on a curve, on a surface, or on the outside of a solid."""
    lattice = _lattice(mesh, value)
    if mesh.dim == 3:
        polygons, sides = _facets(lattice)
        once = np.bincount(mesh.topology.facets_of(np.unique(sides))) == 1  # The outside of the cells that are shown.
        polygons = polygons[once[mesh.topology.facets_of(sides)]]
    else:
        polygons = _outlines(lattice)[0]
    _coloured(ax, lattice, polygons, value, style)


def _on_facets(ax: Axes, mesh: Mesh, support: Support, value: Expr, style: dict[str, object]) -> None:
    if mesh.dim == 1:
        raise FormcError("A Field on points has no picture. Its numbers are in `.values`.")
    lattice = FacetLattice(mesh, support, [value])
    _coloured(ax, lattice, stacked(_round(rows) for _, rows in lattice.pieces), value, style)


def _coloured(
    ax: Axes, lattice: Lattice | FacetLattice, polygons: Array, value: Expr, style: dict[str, object]
) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    options = {key: setting for key, setting in style.items() if key not in ("vmin", "vmax")}
    are_lines = polygons.shape[1] == 2
    if are_lines:
        faces = _line_collection(lattice.points[polygons], **{"linewidths": 3, **options})
    else:
        faces = Poly3DCollection(lattice.points[polygons], **{"antialiased": False, **options})
    faces.set_array(lattice.values([_magnitude(value)])[polygons, 0].mean(axis=1))
    faces.set_clim(style.get("vmin"), style.get("vmax"))
    ax.add_collection(faces)
    ax.figure.colorbar(faces, ax=ax, shrink=0.7, pad=0.12)
    _frame(ax, lattice.points, margin=0.02 if are_lines else 0.0)


def _mesh(ax: Axes, mesh: Mesh, style: dict[str, object]) -> None:
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    lattice = Lattice.of(mesh, [], finer=2 if mesh.geometry.element.degree > 1 and mesh.dim < 3 else 1)
    dim = mesh.geometry.dim
    points = lattice.points if dim > 1 else np.pad(lattice.points, [(0, 0), (0, 1)])
    polygons, sides = _facets(lattice)
    facets = mesh.topology.facets_of(sides)
    once = np.sort(number_rows(polygons)[1])
    cell_colours, facet_colours = np.zeros((mesh.num_cells, 4)), np.zeros((len(mesh.facets), 4))
    handles: list[Artist] = []
    for tags, colours, paleness in ((mesh.cell_tags, cell_colours, 0.65), (mesh.facet_tags, facet_colours, 0.0)):
        for name in sorted(tags, key=lambda name: -len(tags[name])):  # noqa: B023
            colours[tags[name]] = colour = paleness + (1 - paleness) * np.array(to_rgba(f"C{len(handles) % 10}"))
            handles.append(Patch(color=colour, label=_literal(name)))
    lines = {"edgecolors": "0.25", "linewidths": 0.4, **style}
    if mesh.dim == 3:
        outer = np.isin(facets, mesh.topology.boundary)
        tagged, behind = facet_colours[facets[outer]], cell_colours[sides[outer] // mesh.topology.facets_per_cell]
        faces = _painted(tagged, over=_painted(behind))
        ax.add_collection(Poly3DCollection(points[polygons[outer]], facecolors=faces, **lines))
    elif mesh.dim == 2:
        outlines, cells = _outlines(lattice)
        if dim == 3:  # Edges go among the faces as thin polygons, or those behind would show through.
            pale = _painted(cell_colours[cells])
            is_edge = np.arange(len(outlines) + len(once)) >= len(outlines)
            inks = {"edgecolors": np.outer(is_edge, to_rgba(lines["edgecolors"])), "zsort": "min"}
            shown = points[stacked([outlines, polygons[once]])]
            ax.add_collection(Poly3DCollection(shown, facecolors=np.resize(pale, (len(shown), 3)), **lines | inks))
        else:
            faces = PolyCollection(points[outlines], facecolors=cell_colours[cells], linewidths=0, antialiased=False)
            ax.add_collection(faces)
            ax.add_collection(_line_collection(points[polygons[once]], **lines))
        if len(marked := once[facet_colours[facets[once], 3] > 0]):
            colours = facet_colours[facets[marked]]
            ax.add_collection(_line_collection(points[polygons[marked]], colors=colours, linewidths=2.5))
    else:
        segments, cells = _outlines(lattice)
        ax.add_collection(_line_collection(points[segments], colors=cell_colours[cells], linewidths=8))
        ax.add_collection(_line_collection(points[segments], **lines | {"linewidths": style.get("linewidths", 1.5)}))
        ax.plot(*points[polygons[:, 0]].T, "|" if dim == 1 else ".", color="0.25")
        ax.scatter(*points[polygons[:, 0]].T, c=facet_colours[facets], zorder=3)
    if dim == 1:
        ax.set_yticks([])
    else:
        _frame(ax, points, margin=0.02)
    if handles:
        ax.legend(handles=handles[:20], loc="upper left", bbox_to_anchor=(1.12 if dim == 3 else 1.02, 1), frameon=False)


def _painted(colours: Array, over: Array | float = 0.92) -> Array:
    """RGB from RGBA. What has no tag is transparent, and shows what it lies `over`: by default, a light grey."""
    return np.where(colours[:, 3:], colours[:, :3], over)


def _frame(ax: Axes, points: Array, margin: float = 0.0) -> None:
    sizes = np.ptp(points, axis=0)
    pads = np.where(sizes > 1e-9 * sizes.max(), margin, 0.1) * sizes.max()  # A flat surface needs some room.
    for axis, low, high in zip("xyz", points.min(axis=0) - pads, points.max(axis=0) + pads):
        ax.set(**{f"{axis}lim": (low, high), f"{axis}label": axis})
    ax.set_aspect("equal")
    if points.shape[1] == 3:
        ax.locator_params(nbins=3)
        ax.set_box_aspect(sizes + 2 * pads, zoom=0.85)
