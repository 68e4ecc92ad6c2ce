"""Medit's formats, as libMeshb defines them: .mesh is text, and .meshb binary."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from formc.arrays import Array
from formc.errors import MeshError
from formc.io.raw import RawMesh, in_meshio_order
from formc.io.text import numbers_in, whole

# By keyword: its code in a binary file, meshio's name, and the numbers of nodes. Gmsh uses the later ones too.
_ELEMENTS = {
    "edges": (5, "line", [2]),
    "triangles": (6, "triangle", [3]),
    "quadrilaterals": (7, "quad", [4, 8, 9]),
    "tetrahedra": (8, "tetra", [4]),
    "prisms": (9, "wedge", [6, 15, 18]),
    "hexahedra": (10, "hexahedron", [8, 20, 27]),
    "pyramids": (49, "pyramid", [5, 13, 14]),
    "edgesp2": (25, "line", [3]),
    "trianglesp2": (24, "triangle", [6]),
    "quadrilateralsq2": (27, "quad", [9]),
    "tetrahedrap2": (30, "tetra", [10]),
    "hexahedraq2": (33, "hexahedron", [27]),
}
_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4, "wedge": 6, "hexahedron": 8, "pyramid": 5}
_OTHER_CELLS = re.compile(
    r"(edges|triangles|quadrilaterals|tetrahedra|prisms|hexahedra|pyramids)[pq]\d|poly\w+|pentahedra"
)
_KEYWORD = re.compile(rb"\s([A-Za-z]\w*)")
_CODES = {3: "dimension", 4: "vertices", **{code: keyword for keyword, (code, _, _) in _ELEMENTS.items()}}
_END = 54

Section = tuple[str, Array]  # A keyword, and its rows. Each ends in a reference.


def read_medit(content: bytes) -> RawMesh:
    is_binary = content[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    sections = list(_binary_sections(content) if is_binary else _text_sections(content))
    if len(vertices := [rows for keyword, rows in sections if keyword == "vertices"]) != 1:
        raise MeshError(f"It has {len(vertices)} sections of Vertices, not one: it is truncated or damaged.")
    raw = RawMesh(vertices[0][:, :-1])
    for keyword, rows in sections:
        if keyword != "vertices":
            rows, name = whole(rows, f"Its section of {keyword}"), _ELEMENTS[keyword][1]
            nodes = rows[:, :-1] - 1
            kind = name if nodes.shape[1] == _CORNERS[name] else f"{name}{nodes.shape[1]}"
            nodes = in_meshio_order(kind, nodes, raw.points)
            raw.add_groups(raw.add(kind, nodes), rows[:, -1])
    _refuse_a_bare_skin(raw)
    _add_vertex_references(raw, whole(vertices[0][:, -1], "Its section of vertices"))
    return raw


def _refuse_a_bare_skin(raw: RawMesh) -> None:
    """A file whose cells are cut off, or under an unknown keyword, would pass for a surface or a curve."""
    dim = max((block.dim for block in raw.blocks if len(block.nodes)), default=3)
    if raw.points[:, dim:].any():
        unused = len(raw.points) - len(np.unique(np.concatenate([block.nodes.ravel() for block in raw.blocks])))
        if unused > 0.2 * len(raw.points):
            raise MeshError(
                f"It has only facets, and {unused} vertices that they do not use: it is truncated or damaged."
            )


def _add_vertex_references(raw: RawMesh, references: Array) -> None:
    """Without facets they are a file's only regions. Beside facets, only that of a single vertex says more."""
    values, which, counts = np.unique(references, return_inverse=True, return_counts=True)
    if len(values) < 2:
        return
    if len({block.dim for block in raw.blocks if len(block.nodes)}) > 1:
        points = np.flatnonzero((counts[which] == 1) & (references != 0))
        raw.add_groups(raw.add("vertex", points[:, None]), references[points])
    else:
        members = np.split(np.argsort(which, kind="stable"), np.cumsum(counts)[:-1])
        raw.point_sets = {value: own for value, own in zip(values.tolist(), members) if value}


def _text_sections(content: bytes) -> Iterator[Section]:
    if content.lstrip().startswith(b"MFEM"):
        raise MeshError("It is in MFEM's own format, not Medit's. Have MFEM save it as VTU.")
    _, *parts = _KEYWORD.split(b" " + re.sub(rb"#[^\n]*", b"", content).rstrip(b"\0\x1a"))
    keywords, dim = [word.decode().lower() for word in parts[::2]], None
    if "meshversionformatted" not in keywords and "dimension" not in keywords:
        raise MeshError("It is not in the Medit format, which begins with MeshVersionFormatted.")
    for keyword, word, body in zip(keywords, parts[::2], parts[1::2]):
        what = f"Its {word.decode()} section"
        if keyword == "end":
            return
        if keyword == "dimension":
            dim = _dimension(numbers_in(body, what).tolist())
        elif keyword == "vertices":
            yield keyword, _rows(numbers_in(body, what), [_dimension([dim])], what)
        elif keyword in _ELEMENTS:
            yield keyword, _rows(numbers_in(body, what), _ELEMENTS[keyword][2], what)
        elif _OTHER_CELLS.fullmatch(keyword) and body.split()[:1] != [b"0"]:
            raise MeshError(f"Its {word.decode()} are not supported. Mesh it with cells of order 1 or 2.")


def _dimension(found: Sequence[float | None]) -> int:
    if list(found) not in ([1], [2], [3]):
        raise MeshError("It lacks a Dimension of 2 or 3 before its vertices: it is truncated or damaged.")
    return int(found[0] or 0)


def _rows(numbers: Array, widths: list[int], what: str) -> Array:
    """After a count, that many rows of one of the widths, and of a reference."""
    count = int(whole(numbers[:1], what).sum())
    for width in widths:
        if count * (width + 1) == len(numbers) - 1:
            return numbers[1:].reshape(count, width + 1)
    fault = "is truncated, or damaged" if len(numbers) <= count * (widths[0] + 1) else "is damaged"
    raise MeshError(
        f"{what} should hold {count} rows of {widths[0] + 1} numbers, but has {len(numbers[1:])} in all: it {fault}."
    )


def _binary_sections(content: bytes) -> Iterator[Section]:
    """Each keyword is followed by the place of the next one. The version says how wide the numbers are."""
    order: Literal["<", ">"] = "<" if content[0] else ">"
    position = 4

    def take(dtype: str | list[tuple[str, str, tuple[int]]], count: int = 1) -> Array:
        nonlocal position
        kind = np.dtype(dtype).newbyteorder(order)
        if not 0 <= count * kind.itemsize <= len(content) - position:
            raise MeshError("It claims more than it holds: the file is truncated or damaged.")
        position += count * kind.itemsize
        return np.frombuffer(content, kind, count, position - count * kind.itemsize)

    if (version := int(take("i4")[0])) not in (1, 2, 3, 4):
        raise MeshError(f"Its version of the Medit format, {version}, is not known.")
    real = "f8" if version > 1 else "f4"
    place = "i8" if version > 2 else "i4"
    integer = "i8" if version > 3 else "i4"
    dim = 0
    while position < len(content) and (code := int(take("i4")[0])) != _END:
        following, keyword = int(take(place)[0]), _CODES.get(code)
        if keyword == "dimension":
            dim = _dimension(take("i4").tolist())
        elif keyword == "vertices":
            rows = take([("x", real, (_dimension([dim]),)), ("reference", integer, (1,))], int(take(integer)[0]))
            yield keyword, np.hstack([rows["x"].astype(float), rows["reference"]])
        elif keyword:
            width = _ELEMENTS[keyword][2][0] + 1
            yield keyword, take(integer, int(take(integer)[0]) * width).reshape(-1, width)
        if following and not position <= following <= len(content):
            raise MeshError("One of its sections ends outside the file: it is truncated or damaged.")
        position = following or len(content)
