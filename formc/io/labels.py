"""Integer arrays on cells, as groups."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from formc.arrays import Array
from formc.io.raw import RawMesh

_REGION_ARRAYS = ("gmsh:physical", "medit:ref", "netgen:index")


def is_label(name: str, values: Array) -> bool:
    is_internal = name.startswith(("vtk", "gmsh:geom", "gmsh:dim"))
    return values.dtype.kind in "iu" and values.size == len(values) and not is_internal


def add_labels(raw: RawMesh, arrays: Mapping[str, Mapping[int, Array]], field_data: Mapping[str, Array]) -> None:
    """`arrays` gives each array's values by block. One array makes tags like 2, and several like "material=2"."""
    known = [name for name in _REGION_ARRAYS if name in arrays]
    chosen = known[:1] or [name for name in arrays if not name.startswith("gmsh:")]
    if known:  # Only there do field data name the groups.
        for name, values in field_data.items():
            if np.shape(values) == (2,) and np.asarray(values).dtype.kind in "iu":
                raw.names[int(values[1]), int(values[0])] = name
    for name in chosen:
        labelled = RawMesh(raw.points, raw.blocks)
        listed = {block: np.ravel(own).astype(np.int64) for block, own in arrays[name].items()}
        # meshio writes the sets a and b as one array, named "a-b", of 0, 1 and -1 for neither.
        sets = name.split("-")
        is_of_sets = len(sets) > 1 and all(((own >= -1) & (own < len(sets))).all() for own in listed.values())
        for block, own in listed.items():
            if name == "gmsh:physical":
                labelled.add_groups(block, own, keep=own > 0)
            else:
                labelled.add_groups(block, own, keep=own >= 0 if is_of_sets else None)
        for (dim, number), members in labelled.groups.items():
            raw.groups[dim, number if len(chosen) == 1 else f"{name}={number}"] += members
            if is_of_sets:
                raw.names[dim, int(number)] = sets[int(number)]
    raw.repeats = raw.repeats or "gmsh:physical" in arrays
