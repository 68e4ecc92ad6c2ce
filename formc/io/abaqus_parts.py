"""The nodes, elements and sets of one part of an Abaqus model. Sets hold rows, in the order of definition."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from formc.arrays import Array
from formc.errors import MeshError
from formc.io.keywords import Section, items
from formc.io.raw import Block, looked_up
from formc.io.text import number, numbers_in, whole

# The families of elements, each followed by its number of nodes, and what that makes it.
_FAMILIES = {
    r"(?:C|DC|DCC|AC|EMC|Q|EC|FC|COH|GK)3D(\d+)|(?:SC|CSS)(\d)": {
        **{4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"},
        **{5: "pyramid", 6: "wedge", 15: "wedge15"},
    },
    r"(?:CPEG?|CPS|CG?AX|(?:DCC?|AC|EMC|COH|WARP)(?:2D|AX)|(?:M|SFM|R|F)3D|D?S|STRI)(\d)": {
        **{3: "triangle", 6: "triangle6"},
        **{4: "quad", 8: "quad8", 9: "quad9"},
    },
    r"(?:T[23]D|(?:DCC?|AC)1D|RB?[23]D|RAX|F2D|FAX)(\d)": {2: "line", 3: "line3"},
}
_BEAM = re.compile(r"(?:B|PIPE|ELBOW)[23](\d)|(?:SAX|DSAX|MG?AX)(\d)|FRAME")
_ON_A_POINT = re.compile(r"MASS|ROTARYI|HEATCAP")
_CONNECTOR = re.compile(r"CONN|SPRING|DASHPOT|JOINT|D?GAP|DCOUP|ITS")
_TO_MESHIO = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}


class Labels:
    """The numbers that a file gives to nodes or to elements."""

    def __init__(self, listed: list[Array], kind: str) -> None:
        labels = np.concatenate([np.zeros(0, dtype=np.int64), *listed])
        self.kind, self.order = kind, np.argsort(labels, kind="stable")
        self.sorted = labels[self.order]
        if len(twice := self.sorted[1:][self.sorted[1:] == self.sorted[:-1]]):
            raise MeshError(f"Two of its {kind}s have the number {twice[0]}.")

    def rows(self, labels: Array, holder: str) -> Array:
        places, missing = looked_up(labels, self.sorted)
        if len(missing):
            raise MeshError(f"{holder} refers to {self.kind} {missing[0]}, which it does not hold.")
        return np.asarray(self.order[places])

    def between(self, first: int, last: int, step: int) -> Array:
        span = slice(np.searchsorted(self.sorted, first), np.searchsorted(self.sorted, last, "right"))
        return np.asarray(self.order[span][(self.sorted[span] - first) % step == 0])


@dataclass
class Part:
    """`blocks` hold rows of `points`. A connector has a row among the elements, in a block without nodes."""

    points: Array
    blocks: list[Block]
    labels: dict[str, Labels]  # For "NSET" and "ELSET".
    listed: list[tuple[str, str, Array]] = field(default_factory=list)  # The sets that *NODE and *ELEMENT name.


def part_of(sections: list[Section]) -> Part:
    frame, points, blocks = (np.zeros(3), np.eye(3)), [np.zeros((0, 3))], []
    labels: dict[str, list[Array]] = {"NSET": [], "ELSET": []}
    counts, listed = {"NSET": 0, "ELSET": 0}, []
    for section in sections:
        if section.keyword == "SYSTEM":
            frame = _frame(section)
        if section.keyword not in ("NODE", "ELEMENT") or not section.lines:
            continue
        if section.keyword == "NODE":
            kind, (own, coordinates) = "NSET", _nodes(section)
            points.append(frame[0] + coordinates @ frame[1])
        else:
            kind, (own, block) = "ELSET", _elements(section)
            blocks.append(block)
        if kind in section.options:
            listed.append((kind, section.options[kind], counts[kind] + np.arange(len(own))))
        labels[kind].append(own)
        counts[kind] += len(own)
    nodes, elements = Labels(labels["NSET"], "node"), Labels(labels["ELSET"], "element")
    blocks = [Block(block.type, nodes.rows(block.nodes, "One of its elements")) for block in blocks]
    return Part(np.vstack(points), blocks, {"NSET": nodes, "ELSET": elements}, listed)


def floats(line: str, count: int, what: str) -> list[float]:
    """Those that are left out are 0."""
    words = line.split(",")[:count]
    return [number(word, what) if word.strip() else 0.0 for word in words] + [0.0] * (count - len(words))


def _nodes(section: Section) -> tuple[Array, Array]:
    """Their numbers, and their Cartesian coordinates."""
    try:  # Most files have equally many columns on every line.
        rows = np.loadtxt(section.lines, delimiter=",", comments=None, ndmin=2)[:, :4]
        rows = np.pad(rows, [(0, 0), (0, 4 - rows.shape[1])])
    except ValueError:
        rows = np.array([floats(line, 4, section.what) for line in section.lines])
    labels, (a, b, c) = whole(rows[:, 0], section.what), rows[:, 1:].T
    system = section.options.get("SYSTEM", "R").upper()
    if system not in ("R", "C", "S"):
        raise MeshError(f"Its *NODE has SYSTEM={system}, and only R, C and S are known.")
    if system == "S":
        a, c = a * np.cos(np.radians(c)), a * np.sin(np.radians(c))
    if system != "R":
        a, b = a * np.cos(np.radians(b)), a * np.sin(np.radians(b))
    return labels, np.column_stack([a, b, c])


def _frame(section: Section) -> tuple[Array, Array]:
    """The origin and the axes for the nodes that follow: from a point on the X axis, and one in the XY plane."""
    first, second = [*section.lines, "", ""][:2]
    origin, on_x = np.reshape(floats(first, 6, section.what), (2, 3))
    if len(first.rstrip(", ").split(",")) <= 3:
        return origin, np.eye(3)
    x = on_x - origin
    if second:
        z = np.cross(x, floats(second, 3, section.what) - origin)
    else:  # Z stays as it is.
        x, z = x * [1, 1, 0], np.array([0, 0, 1.0])
    axes = np.array([x, np.cross(z, x), z])
    if not (lengths := np.linalg.norm(axes, axis=1, keepdims=True)).all():
        raise MeshError("The points of its *SYSTEM lie on one line.")
    return origin, axes / lengths


def _element_type(name: str) -> tuple[str, int]:
    """meshio's name, and the number of nodes."""
    if _CONNECTOR.match(name):
        return "vertex", 0
    if _ON_A_POINT.match(name):
        return "vertex", 1
    if beam := _BEAM.match(name):
        return ("line3", 3) if "2" in beam.groups() else ("line", 2)
    for pattern, kinds in _FAMILIES.items():
        if found := re.match(pattern, name):
            count = int("".join(found.groups(""))[:3])  # Only one group has matched.
            if count in kinds:
                return kinds[count], count
    raise MeshError(f"Its elements of TYPE={name} are not supported.")


def _elements(section: Section) -> tuple[Array, Block]:
    name, lines = section.options.get("TYPE", "").upper(), section.lines
    kind, count = _element_type(name)
    if "FILE" in section.options or "OFFSET" in section.options:
        raise MeshError("Its *ELEMENT has the option FILE or OFFSET, which is not supported. List all the nodes.")
    if not count or _BEAM.match(name):  # A beam may have one more node, which only orients it.
        lines = [",".join(items(line)[: count + 1]) for line in lines]
    numbers = whole(numbers_in(" ".join(lines).replace(",", " ").encode(), section.what), section.what)
    width, ended = count + 1, len(lines)
    if ended * width != len(numbers):  # An element may go on over several lines, but it ends with one.
        ends = np.cumsum([len(line.replace(",", " ").split()) for line in lines])
        ended = int(np.count_nonzero(ends % width == 0))
    if len(numbers) % width or ended < len(numbers) // width:
        raise MeshError(f"Its {name} elements should have {count} nodes each: the file is truncated or damaged.")
    rows = numbers.reshape(-1, width)
    return rows[:, 0], Block(kind, rows[:, 1:][:, _TO_MESHIO.get(kind, slice(None))])
