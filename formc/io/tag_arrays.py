"""A mesh's tags as arrays on the cells of a VTU file, so that they go wherever their cells do.

The array of a cell tag is 1 in its cells. In that of a facet, edge or point tag, bit k stands for entity k of the
cell, as Basix numbers them on the written vertices. An attribute holds [format version, dimension, name, numbers].
A tag of edges in 2D, or of points in 1D, adds its kind to that list, so that it is not taken for one of facets.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from formc.arrays import Array
from formc.errors import MeshError
from formc.io.raw import Block, RawMesh
from formc.mesh.children import Children, inherited
from formc.mesh.mesh import Mesh
from formc.mesh.ordering import basix_order
from formc.mesh.regions import Tag, Tags

ATTRIBUTE, FORMAT_VERSION = "formc_tag", 1


def tag_arrays(mesh: Mesh, pieces: list[Children]) -> dict[str, tuple[str, Array]]:
    """By the array's name, its attribute and its values on the written cells, which are pieces of the mesh's."""
    topology, found = mesh.topology, {}

    def add(tags: Tags, name: Tag, dim: int, values: list[Array]) -> None:
        numbers = [number for number, own in tags.aliases.items() if own == name]
        label = str(name) if tags is mesh.cell_tags else f"{tags.kind}s of {name}"
        while label in found:
            label += "_"
        kind = [tags.kind] if dim == mesh.dim - 1 and tags is not mesh.facet_tags else []
        found[label] = json.dumps([FORMAT_VERSION, dim, name, numbers, *kind]), np.concatenate(values).astype(float)

    for name, members in mesh.cell_tags.members.items():
        add(mesh.cell_tags, name, mesh.dim, [np.isin(own.cells_of(topology), members) for own in pieces])
    for tags, dim in ((mesh.facet_tags, mesh.dim - 1), (mesh.edge_tags, 1), (mesh.point_tags, 0)):
        for name in tags:
            held = zip(pieces, inherited(topology, pieces, dim, mesh.regions.held_by_cells(tags, name, dim)))
            add(tags, name, dim, [np.bincount(rows, 2.0**local, len(own.parents)) for own, (rows, local) in held])
    return found


def add_tags(raw: RawMesh, arrays: Mapping[str, Mapping[int, Array]]) -> None:
    top = max((block.dim for block in raw.blocks), default=0)
    for attribute, by_block in arrays.items():
        dim, name, numbers, has_kind = _description(attribute)
        cells = {block: values for block, values in by_block.items() if raw.blocks[block].dim == top}
        if dim < min(top, 2) and (has_kind or dim < top - 1):
            vertices = np.vstack([_chosen(raw.blocks[block], dim, values) for block, values in cells.items()])
            if len(vertices):
                raw.thin_tags.append((dim, name, numbers, vertices))
            continue
        keys: Sequence[Tag] = [name]
        if isinstance(name, str) and numbers:  # Under its numbers, so that the tag answers to those as well.
            keys = numbers
            raw.names |= {(dim, number): name for number in numbers}
        for key, (block, values) in product(keys, cells.items()):
            if dim == top:
                raw.groups[dim, key].append((block, np.flatnonzero(values)))
            elif dim < top:
                raw.add_facets(key, _chosen(raw.blocks[block], dim, values))


def _chosen(block: Block, dim: int, bits: Array) -> Array:
    """The vertices of the entities whose bits are set."""
    assert block.shape
    entities = basix_order(block.shape)[block.shape.entities[dim]]
    return np.asarray(block.nodes[:, entities][(bits[:, None] >> np.arange(len(entities))) & 1 == 1])


def _description(attribute: str) -> tuple[int, Tag, list[int], bool]:
    try:
        version, dim, name, numbers, *kind = json.loads(attribute)
        if version > FORMAT_VERSION:
            raise MeshError(f"Its tags have format version {version}, which needs a newer formc.")
        if dim in (0, 1, 2, 3) and isinstance(name, str | int) and all(isinstance(number, int) for number in numbers):
            return int(dim), name, list(numbers), bool(kind)
    except (ValueError, TypeError):
        pass
    raise MeshError(f"The description of one of its tags is damaged: {attribute[:40]!r}.")
