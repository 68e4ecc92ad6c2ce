"""Saving a Field's values without loss, and loading them into the same space and no other."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import TypedDict

import numpy as np

from formc.algebra.sharing import sharing_of
from formc.arrays import Array
from formc.errors import FormcError, FormError
from formc.files import PathLike, replacing
from formc.language.fields import Field, restored
from formc.language.printing import quote
from formc.spaces.space import Space, Subspace, as_space

FORMAT_VERSION = 2  # It differs from 1 only in that the values may be complex, so real ones are saved as 1.


def _digest(*arrays: Array) -> str:
    return hashlib.sha256(b"".join(array.astype("<i8").tobytes() for array in arrays)).hexdigest()


def _description(space: Space) -> dict[str, object]:
    """What must agree for a list of values to mean the same function."""
    elements = [[p.family, p.degree, list(p.shape), p.element.broken, p.element.variant] for p in space.parts]
    maps = [array for p in space.parts for array in (*p.dofmap.dofs.values(), *p.dofmap.signs.values())]
    maps += [p.support.members for p in space.parts if p.support]
    return {
        "cells": [space.mesh.cell, _digest(*space.mesh.blocks.values())],
        "elements": elements,
        "numbering": _digest(*maps),
    }


def _basis_sample(space: Space) -> Array:
    """The bases at one point, in case another version of Basix orders or scales them differently."""
    point = np.array([[0.13, 0.29, 0.37][: space.mesh.dim]])
    elements = [part.element.on(shape) for part in space.parts for shape in space.mesh.blocks]
    samples = (e.basis.points if e.family == "Quadrature" else e.tabulate(point, facet=0) for e in elements)
    return np.concatenate([sample.ravel() for sample in samples])


def save_field(path: PathLike, field: Field) -> None:
    """Save a Field's name and values to the last bit, as a NumPy .npz archive. See `load_field`.

    The file is the same from any number of ranks. The first one puts the whole mesh together to write it.

    >>> fc.save_field("state.npz", fc.interpolate(x, V))
    """
    if not isinstance(field, Field):
        raise FormError(
            f"save_field takes a path and then a Field, not {quote(field)}. Interpolate an expression first."
        )
    sharing = sharing_of(field.space)
    whole = sharing.whole_space(field.space)
    values = sharing.collected(field.values, field.space, whole)
    with sharing.ranks.together():
        if whole is not None:
            _write(path, whole, {"name": field.name, "parts": field.names}, values)


def _write(path: PathLike, space: Space, names: dict[str, object], values: Array) -> None:
    header = {"format": "formc field", "version": 2 if values.dtype.kind == "c" else 1, **names, **_description(space)}
    arrays = {"values": values, "points": space.mesh.points, "basis": _basis_sample(space)}
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, header=json.dumps(header), **arrays)  # type: ignore[arg-type, unused-ignore]


def load_field(path: PathLike, V: Space | Subspace) -> Field:
    """Load what `save_field` saved. The space must be the same, on the same mesh, on any number of ranks.

    >>> fc.save_field("state.npz", fc.interpolate(x, V, name="c"))
    >>> fc.load_field("state.npz", V).name
    'c'
    """
    space = as_space(V)
    sharing = sharing_of(space)
    whole = sharing.whole_space(space)
    with sharing.ranks.together():
        parts, name, values = ((), "", np.zeros(0)) if whole is None else _read(path, whole)
    parts, name = sharing.ranks.gathered((parts, name))[0]
    return restored(space, parts, name, sharing.handed_out(values, space, whole))


class _Header(TypedDict):
    name: str
    parts: list[str]
    cells: list[str]
    elements: list[tuple[str, int, list[int], bool, str]]
    numbering: str


def _unpacked(path: PathLike) -> tuple[_Header, Array, Array, Array]:
    """The header, the values, the points and the sample of the bases. Any error means damage."""
    with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as archive:
        header = json.loads(str(archive["header"]))
        if header["version"] > FORMAT_VERSION:
            raise FormcError(f"{path} has format version {header['version']}, which needs a newer formc.")
        values = archive["values"].astype(complex if header["version"] == 2 else float, casting="safe")
        points, basis = (archive[name].astype(float, casting="safe") for name in ("points", "basis"))
    names = [header["name"], header["numbering"], *header["parts"], *header["cells"]]
    shapes = [shape for _, _, shape, _, _ in header["elements"]]
    if not (all(isinstance(name, str) for name in names) and all(isinstance(shape, list) for shape in shapes)):
        raise ValueError
    return header, values, points, basis


def _read(path: PathLike, space: Space) -> tuple[tuple[str, ...], str, Array]:
    """The names of the parts, the Field's name and its values."""
    try:
        header, values, points, basis = _unpacked(path)
    except FormcError:
        raise
    except Exception as error:  # zipfile and NumPy's parser have a dozen ways to say that a byte is wrong.
        cause = getattr(error, "strerror", None) or "it is damaged, or save_field did not write it"
        raise FormcError(f"Cannot load a Field from {path}: {cause}.") from None
    own, here = _description(space), space.mesh.points
    near = points.shape == here.shape and (abs(points - here) <= 1e-12 * np.ptp(here, axis=0)).all()
    if header["cells"] != own["cells"] or not near:
        raise FormError(f"The Field in {path} is on a different mesh. Load it there, then interpolate.")
    if header["elements"] != own["elements"] or header["numbering"] != own["numbering"]:
        saved = " * ".join(
            f"{family} {degree} of shape {tuple(shape)}" if shape else f"{family} {degree}"
            for family, degree, shape, *_ in header["elements"]
        )
        raise FormError(
            f"The Field in {path} is in a different space: {saved}, not {space}. The variant, brokenness, "
            "region and periodicity must agree too. Load it there, then interpolate."
        )
    if values.shape != (space.num_dofs,) or len(header["parts"]) != len(space.parts):
        raise FormcError(f"Cannot load a Field from {path}: it is damaged, and its values do not fit its own space.")
    sample = _basis_sample(space)
    if basis.shape != sample.shape or not np.allclose(basis, sample, rtol=1e-8, atol=1e-8):
        raise FormError(f"The Field in {path} was saved with a version of Basix whose basis differs from this one's.")
    return tuple(header["parts"]), header["name"], values
