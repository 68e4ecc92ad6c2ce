"""Integer arrays on cells, as groups."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from formc.arrays import Array
from formc.io.raw import RawMesh

_REGION_ARRAYS = ("gmsh:physical", "medit:ref", "netgen:index")


def is_label(name: str, values: Array) -> bool:
    return (
        values.dtype.kind in "iu"
        and values.size == len(values)
        and not name.startswith(("vtk", "gmsh:geom", "gmsh:dim"))
    )


def add_labels(raw: RawMesh, arrays: Mapping[str, Mapping[int, Array]], field_data: Mapping[str, Array]) -> None:
    """`arrays` gives each array's values by block. One array makes tags like 2, and several like "material=2"."""
    known = [name for name in _REGION_ARRAYS if name in arrays]
    chosen = known[:1] or [name for name in arrays if not name.startswith("gmsh:")]
    for name, values in field_data.items() if known else ():  # Only there do field data name the groups.
        if np.shape(values) == (2,) and np.asarray(values).dtype.kind in "iu":
            raw.names[int(values[1]), int(values[0])] = name
    for name in chosen:
        labelled = RawMesh(raw.points, raw.blocks)
        # meshio writes the sets a and b as one array, named "a-b", of 0, 1 and -1 for neither.
        sets, listed = name.split("-"), {block: np.ravel(own).astype(np.int64) for block, own in arrays[name].items()}
        is_of_sets = (
            not known and bool(sets[1:]) and all(((own >= -1) & (own < len(sets))).all() for own in listed.values())
        )
        for block, own in listed.items():
            labelled.add_groups(block, own, own > 0 if name == "gmsh:physical" else own >= 0 if is_of_sets else None)
        for (dim, number), members in labelled.groups.items():
            raw.groups[dim, number if len(chosen) == 1 else f"{name}={number}"] += members
            raw.names |= {(dim, int(number)): sets[int(number)]} if is_of_sets else {}
    raw.repeats = raw.repeats or "gmsh:physical" in arrays
