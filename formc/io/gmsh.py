"""Gmsh's MSH formats 2.2 and 4.1, text and binary.

meshio keeps one group per element, and cannot read a file in which only some entities have groups.
"""

from __future__ import annotations

import re
import warnings
from collections import defaultdict

import numpy as np

from formc.arrays import Array
from formc.elements.cells import CELLS
from formc.errors import MeshError
from formc.io.raw import RawMesh, looked_up
from formc.io.text import decoded, numbers_in, whole
from formc.mesh.ordering import from_convention, node_count, shape_named

# Gmsh's numbers for each shape, from order 1 on; and for those with nodes on their edges only, at order 2.
_COMPLETE = {
    "interval": [1, 8, 26, 27, 28, 62, 63, 64, 65, 66],
    "triangle": [2, 9, 21, 23, 25, 42, 43, 44, 45, 46],
    "quadrilateral": [3, 10, 36, 37, 38, 47, 48, 49, 50, 51],
    "tetrahedron": [4, 11, 29, 30, 31, 71, 72, 73, 74, 75],
    "hexahedron": [5, 12, 92, 93, 94, 95, 96, 97, 98],
    "prism": [6, 13],
    "pyramid": [7, 14],
}
_TYPES = {15: ("vertex", 1), 16: ("quad", 8), 17: ("hexahedron", 20), 18: ("prism", 15), 19: ("pyramid", 13)}
for _name, _numbers in _COMPLETE.items():
    _TYPES |= {number: (_name, node_count(CELLS[_name], order)) for order, number in enumerate(_numbers, 1)}
_VIEW = re.compile(rb"\$(Node|Element|ElementNode)Data")
_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")


def is_gmsh(content: bytes) -> bool:
    return content[:400].lstrip().startswith((b"$MeshFormat", b"$Comments", b"$NOD"))


class _Numbers:
    """The numbers of one section, read in order. A count is never trusted beyond the data that are there."""

    def __init__(self, section: str, content: bytes, start: int, stop: int, types: dict[str, str] | None) -> None:
        self.section, self.content, self.types = section, content, types
        self.position, self.stop = start, stop
        if types is None:
            self.tokens = numbers_in(content[start:stop], f"Its ${section} section")
            self.position, self.stop = 0, len(self.tokens)

    def take(self, count: int, kind: str | np.dtype[np.void]) -> Array:
        """The next numbers; `kind` is "int", "size", "float" or, in a binary file, a dtype."""
        known = self.types.get(kind, kind) if self.types and isinstance(kind, str) else kind
        dtype = np.dtype(known if self.types else float)
        width = dtype.itemsize if self.types else 1
        if not 0 <= count * width <= self.stop - self.position:
            raise MeshError(f"Its ${self.section} section claims more than it holds: the file is truncated or damaged.")
        start, self.position = self.position, self.position + count * width
        values = np.frombuffer(self.content, dtype, count, start) if self.types else self.tokens[start : self.position]
        return self.whole(values) if kind in ("int", "size") else values

    def whole(self, values: Array) -> Array:
        return whole(values, f"Its ${self.section} section")

    def integers(self, count: int, kind: str = "size") -> list[int]:
        return list(self.take(count, kind).tolist())

    def count_line(self) -> int:
        """A count, which version 2 writes as text even in a binary file."""
        if not self.types:
            return self.integers(1)[0]
        found = re.compile(rb"\s*(\d{1,18})[ \r]*\n").match(self.content, self.position)
        if not found:
            raise MeshError(f"Its ${self.section} section does not begin with a count.")
        self.position = found.end()
        return int(found[1])

    def repeat(self, count: int) -> range:
        self.take(count, "u1")  # Each item takes up something, so this refuses a wild count at once.
        self.position -= count
        return range(count)

    def finish(self) -> None:
        if self.content[self.position : self.stop].strip() if self.types else self.position < self.stop:
            raise MeshError(f"Its ${self.section} section holds more than its counts say: the file is damaged.")


class _Reader:
    def __init__(self) -> None:
        self.raw = RawMesh(np.zeros((0, 3)))
        self.tags: list[Array] = []
        self.points: list[Array] = []
        self.physical: dict[tuple[int, int], list[int]] = {}

    def block(self, kind: int, nodes: Array) -> int:
        shape = shape_named(name := _element_type(kind)[0])
        return self.raw.add(name, from_convention(shape, nodes, "gmsh") if shape else nodes)

    def nodes_2(self, numbers: _Numbers) -> None:
        count = numbers.count_line()
        if numbers.types:
            rows = numbers.take(count, np.dtype([("tag", numbers.types["int"]), ("x", numbers.types["float"], 3)]))
            tags, points = rows["tag"], rows["x"]
        else:
            rows = numbers.take(4 * count, "float").reshape(count, 4)
            tags, points = rows[:, 0], rows[:, 1:]
        self.tags.append(numbers.whole(tags))
        self.points.append(points)

    def elements_2(self, numbers: _Numbers) -> None:
        """Text has (number, type, tag count) before each element, and binary (type, count, tag count) before some."""
        left, self.raw.repeats = numbers.count_line(), True
        flat = numbers.take((numbers.stop - numbers.position) // (4 if numbers.types else 1), "int")
        position, runs = 0, defaultdict(list)
        while left > 0 and position + 3 <= len(flat):
            first, second, tags = flat[position : position + 3].tolist()
            kind, count = (first, second) if numbers.types else (second, 1)
            size = tags + _element_type(kind)[1] + bool(numbers.types)
            if count < 1 or tags < 0 or 3 + count * size > len(flat) - position:
                break
            rows = _alike(flat[position:], 3 + count * size, -(-left // count), slice(0 if numbers.types else 1, 3))
            position, left = position + rows.size, left - len(rows) * count
            rows = rows[:, 3:].reshape(-1, size)[:, bool(numbers.types) :]
            runs[kind].append(np.column_stack([rows[:, 0] * (tags > 0), rows[:, tags:]]))
        if left or len(flat) - position > bool(numbers.types):
            raise MeshError("Its $Elements section does not hold what it claims: the file is truncated or damaged.")
        for kind, listed in runs.items():
            rows = np.vstack(listed)
            self.raw.add_groups(self.block(kind, rows[:, 1:]), abs(rows[:, 0]), rows[:, 0] != 0)

    def entities_4(self, numbers: _Numbers) -> None:
        for dim, count in enumerate(numbers.integers(4)):
            for _ in numbers.repeat(count):
                (tag,) = numbers.integers(1, "int")
                numbers.take(6 if dim else 3, "float")
                self.physical[dim, tag] = numbers.integers(numbers.integers(1)[0], "int")
                if dim:
                    numbers.take(numbers.integers(1)[0], "int")

    def nodes_4(self, numbers: _Numbers) -> None:
        blocks, total, _, _ = numbers.integers(4)
        for _ in numbers.repeat(blocks):
            (dim, _, parametric), (count,) = numbers.integers(3, "int"), numbers.integers(1)
            self.tags.append(numbers.take(count, "size"))
            width = 3 + min(max(dim, 0), 3) * bool(parametric)
            self.points.append(numbers.take(count * width, "float").reshape(count, width)[:, :3])
            total -= count
        _check_total(total, "Nodes")

    def elements_4(self, numbers: _Numbers) -> None:
        blocks, total, _, _ = numbers.integers(4)
        for _ in numbers.repeat(blocks):
            (dim, entity, kind), (count,) = numbers.integers(3, "int"), numbers.integers(1)
            width = 1 + _element_type(kind)[1]
            block = self.block(kind, numbers.take(count * width, "size").reshape(count, width)[:, 1:])
            for group in {abs(group) for group in self.physical.get((dim, entity), ())}:
                self.raw.groups[dim, group].append((block, None))
            total -= count
        _check_total(total, "Elements")

    def finished(self) -> RawMesh:
        raw = self.raw
        if not self.tags or not raw.blocks:
            raise MeshError(
                f"It has no {'elements' if self.tags else 'nodes'}: it is truncated, or was saved before meshing."
            )
        tags = np.concatenate(self.tags)
        order = np.argsort(tags)
        tags, raw.points = tags[order], np.vstack(self.points)[order]
        if (tags[1:] == tags[:-1]).any():
            raise MeshError(f"It lists node {tags[1:][tags[1:] == tags[:-1]][0]} twice.")
        for block in raw.blocks:
            block.nodes, missing = looked_up(block.nodes, tags)
            if len(missing):
                raise MeshError(
                    f"One of its {block.type} elements refers to node {missing[0]}, which it does not list."
                )
        if raw.names and not raw.groups:
            warnings.warn(
                "The mesh file names groups but puts no elements in them. Gmsh does that with Mesh.SaveAll=1 in "
                "format 2.2: save in format 4.1.",
                stacklevel=5,
            )
        return raw


def _element_type(kind: int) -> tuple[str, int]:
    if kind not in _TYPES:
        raise MeshError(
            f"Its elements of Gmsh type {kind} are not supported. Prisms and pyramids need Mesh.ElementOrder 1 or 2, "
            "and a higher order needs Mesh.SecondOrderIncomplete = 0."
        )
    return _TYPES[kind]


def _check_total(difference: int, section: str) -> None:
    if difference:
        raise MeshError(
            f"Its ${section} section claims {'more' if difference > 0 else 'less'} than it holds: the file is damaged."
        )


def _alike(flat: Array, width: int, most: int, header: slice) -> Array:
    """The leading rows that have the first one's header. Looking twice as far each time keeps this linear."""
    most, reach = min(most, len(flat) // width), 8
    while True:
        rows = flat[: min(reach, most) * width].reshape(-1, width)
        differs = (rows[:, header] != rows[0, header]).any(axis=1)
        if differs.any() or reach >= most:
            return rows[: differs.argmax()] if differs.any() else rows
        reach *= 2


def _names(text: bytes) -> dict[tuple[int, int], str]:
    count, *lines = [line.strip() for line in re.split("[\r\n]", decoded(text)) if line.strip()] or [""]
    found = [re.fullmatch(r'(\d)\s+-?(\d{1,18})\s+("?)(.*)\3', line) for line in lines]
    if count != str(len(found)) or not all(found):
        raise MeshError('Its $PhysicalNames section is not a count and that many lines like: 1 7 "inlet".')
    return {(int(m[1]), int(m[2])): m[4] for m in found if m and m[4]}


def _format(header: bytes) -> tuple[int, dict[str, str] | None]:
    """The major version, and for a binary file the types of its numbers."""
    line, _, rest = header.lstrip().partition(b"\n")
    words = line.decode("ascii", errors="replace").split()
    is_known = len(words) == 3 and re.fullmatch(r"2(\.\d*)?|4\.10*", words[0])
    if not is_known or words[1] not in "01" or words[2] not in "48":
        raise MeshError(f"Its Gmsh format, {' '.join(words)[:20]!r}, is not supported. Save it in format 4.1 or 2.2.")
    order = "<" if rest.startswith(b"\1\0\0\0") else ">"
    types = {"int": f"{order}i4", "size": f"{order}i{words[2]}", "float": f"{order}f8"}
    return int(words[0][0]), types if words[1] == "1" else None


def read_gmsh(content: bytes) -> RawMesh:
    reader = _Reader()
    readers = {
        ("Nodes", 2): reader.nodes_2,
        ("Elements", 2): reader.elements_2,
        ("Entities", 4): reader.entities_4,
        ("Nodes", 4): reader.nodes_4,
        ("Elements", 4): reader.elements_4,
    }
    position, version, types = 0, 0, None
    while opening := _SECTION.match(content, position):
        section, closing = opening[1].decode(), b"$End" + opening[1]
        if section == "NOD":
            raise MeshError("Its Gmsh format, 1, is not supported. Save it in format 4.1 or 2.2.")
        if (stop := content.find(closing, opening.end())) < 0:
            raise MeshError(f"It is truncated: its ${section} section does not end.")
        position = stop + len(closing)
        if section == "MeshFormat" and reader.raw.blocks and _VIEW.search(content, position):
            return reader.finished()  # An appended view, which may come with a copy of the mesh.
        if section == "MeshFormat":
            version, types = _format(content[opening.end() : stop])
        elif section == "PhysicalNames":
            reader.raw.names |= _names(content[opening.end() : stop])
        elif section in ("PartitionedEntities", "ParametricNodes"):
            raise MeshError(f"Its ${section} are not supported. Save it without partitions, and in format 4.1.")
        elif read := readers.get((section, version)):
            numbers = _Numbers(section, content, opening.end(), stop, types)
            read(numbers)
            numbers.finish()
    if (rest := content[position:].strip(b" \t\r\n\0\x1a")) and not rest.startswith(b"View"):
        raise MeshError(f"It is truncated or damaged: {content[position:].strip()[:20]!r} begins no section.")
    return reader.finished()
