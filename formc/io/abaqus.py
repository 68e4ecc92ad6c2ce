"""Abaqus input files: parts and their instances, sets and surfaces."""

from __future__ import annotations

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

from formc.arrays import Array, stacked
from formc.errors import MeshError
from formc.io.abaqus_parts import Part, floats, part_of
from formc.io.keywords import Section, items, sections_of
from formc.io.raw import Block, RawMesh
from formc.mesh.topology import number_rows

# These make or move nodes and elements.
_REFUSED = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPERFECTION", "IMPORT"),
    *("SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION", "REFINEMESH"),
)
# The corners of the faces S1, S2 and so on.
_FACES = {
    "line": ["0", "1"],
    "triangle": ["01", "12", "20"],
    "quad": ["01", "12", "23", "30"],
    "tetra": ["012", "031", "132", "230"],
    "hexahedron": ["0123", "4765", "0451", "1562", "2673", "3740"],
    "wedge": ["0122", "3544", "0341", "1452", "2530"],  # Beside quadrilaterals, a triangle repeats a corner.
    "pyramid": ["0123", "0411", "1422", "2433", "3400"],
}
_NONE = np.zeros(0, dtype=np.int64)


@dataclass
class _Scope:
    """An instance, or the assembly. Its sets hold rows among the nodes and elements of the whole model."""

    name: str
    part: Part
    sections: list[Section]
    offsets: dict[str, int] = field(default_factory=dict)
    sets: dict[tuple[str, str], list[Array]] = field(default_factory=dict)  # By kind, and by name in capitals.
    spellings: dict[str, str] = field(default_factory=dict)

    def add(self, kind: str, name: str, rows: Array) -> None:
        self.spellings.setdefault(name.upper(), name)
        self.sets.setdefault((kind, name.upper()), []).append(rows)

    def members(self, kind: str, name: str) -> Array:
        listed = self.sets[kind, name]
        if len(listed) > 1:  # Joined once, however often it is asked for.
            listed[:] = [np.unique(np.concatenate(listed))]
        return listed[0]


def read_abaqus(path: Path) -> RawMesh:
    sections = sections_of(path)
    if len(sections) == 1:
        raise MeshError("It is not in the abaqus format: it has no keyword, such as *NODE.")
    for section in sections:
        if section.keyword in _REFUSED:
            raise MeshError(
                f"Its *{section.keyword} is not supported, and the mesh would be wrong without it. Import the file "
                "in a preprocessor, and write it again with every node and element listed."
            )
    if any(section.keyword == "TIE" for section in sections):
        warnings.warn("formc does not apply *TIE: the tied surfaces stay apart.", stacklevel=4)
    return _Model(*_scopes(sections)).tagged()


def _scopes(sections: list[Section]) -> tuple[list[_Scope], _Scope]:
    """The instances, and what stands outside any part."""
    outside: list[Section] = []
    parts: dict[str, tuple[str, list[Section]]] = {}
    placed: list[tuple[Section, list[Section]]] = []
    current = outside
    for section in sections:
        if section.keyword in ("PART", "INSTANCE"):
            current, name = [], section.options.get("NAME", "")
            if section.keyword == "PART":
                parts[name.upper()] = name, current
            else:
                placed.append((section, current))
        elif section.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(section)
    if current is not outside:
        raise MeshError("It is truncated: a *PART or an *INSTANCE does not end.")
    instances = [_instance(section, own, parts) for section, own in placed]
    if not placed:  # Some programs leave the assembly out.
        instances = [_Scope(name, part_of(own), own) for name, own in parts.values()]
    if len({scope.name.upper() for scope in instances}) < len(instances):
        raise MeshError("Two of its instances have one name.")
    return instances, _Scope("", part_of(outside), outside)


def _instance(section: Section, own: list[Section], parts: dict[str, tuple[str, list[Section]]]) -> _Scope:
    """Its first line moves it. A second turns it then, about the axis through two points."""
    name = section.options.get("PART", "")
    if name.upper() not in parts:
        raise MeshError(f"Its *INSTANCE {section.options.get('NAME', '')!r} is of the part {name!r}, which it lacks.")
    sections = parts[name.upper()][1] + own
    part, (shift, turn) = part_of(sections), [*section.lines, "", ""][:2]
    if len(items(shift)) > 3:
        shift, turn = "", shift
    part.points = part.points + floats(shift, 3, section.what)
    *ends, degrees = floats(turn, 7, section.what)
    if degrees:
        start, end = np.reshape(ends, (2, 3))
        if not (length := np.linalg.norm(end - start)):
            raise MeshError("One of its instances turns about an axis of no length.")
        axis, arms, angle = (end - start) / length, part.points - start, np.radians(degrees)
        along = np.outer(arms @ axis, axis)
        part.points = start + along + np.cos(angle) * (arms - along) + np.sin(angle) * np.cross(axis, arms)
    return _Scope(section.options.get("NAME", ""), part, sections)


class _Model:
    """All instances as one mesh. A set's `kind` is its keyword: "NSET" for nodes, or "ELSET" for elements."""

    def __init__(self, instances: list[_Scope], assembly: _Scope) -> None:
        self.instances, self.assembly = {scope.name.upper(): scope for scope in instances}, assembly
        self.scopes = [*instances, assembly]
        self.raw = RawMesh(np.vstack([scope.part.points for scope in self.scopes]))
        nodes = elements = 0
        for scope in self.scopes:
            scope.offsets = {"NSET": nodes, "ELSET": elements}
            for block in scope.part.blocks:
                self.raw.add(block.type, block.nodes + nodes)
                elements += len(block.nodes)
            nodes += len(scope.part.points)
        self.starts = np.cumsum([0, *(len(block.nodes) for block in self.raw.blocks)])
        self.elements = list(self.raw.blocks)  # Without the facets that surfaces will add.
        self.dim = max((block.dim for block in self.elements), default=0)
        for scope in self.scopes:
            for kind, name, rows in scope.part.listed:
                scope.add(kind, name, rows + scope.offsets[kind])
            for section in scope.sections:
                if section.keyword in ("NSET", "ELSET"):
                    scope.add(section.keyword, section.options.get(section.keyword, ""), self._set(section, scope))

    def _by_block(self, rows: Array) -> Iterator[tuple[int, Array]]:
        """Elements as (a block, rows within it), without connectors."""
        rows = np.unique(rows)
        blocks, first = np.unique(np.searchsorted(self.starts, rows, "right") - 1, return_index=True)
        for block, own in zip(blocks.tolist(), np.split(rows, first[1:])):
            if self.elements[block].nodes.shape[1]:
                yield block, own - self.starts[block]

    def _set(self, section: Section, scope: _Scope) -> Array:
        kind, options = section.keyword, section.options
        holder = f"Its set {options.get(kind, '')!r}"
        if "INSTANCE" in options:
            if options["INSTANCE"].upper() not in self.instances:
                raise MeshError(f"{holder} is of the instance {options['INSTANCE']!r}, which it lacks.")
            scope = self.instances[options["INSTANCE"].upper()]
        if kind == "NSET" and "ELSET" in options:
            cells = self._by_block(self._resolved("ELSET", [options["ELSET"]], scope, holder))
            return np.concatenate([_NONE, *(self.elements[block].nodes[rows].ravel() for block, rows in cells)])
        if "GENERATE" not in options:
            return self._resolved(kind, [item for line in section.lines for item in items(line)], scope, holder)
        found, scope = [_NONE], self._with_numbers(scope, kind)
        for line in section.lines:
            words = [*items(line), "1"][:3]
            if len(words) < 3 or not all(map(_is_label, words)) or not int(words[2]):
                raise MeshError(f"{holder} has the line {line[:40]!r}, which is not a first number, a last and a step.")
            found.append(scope.part.labels[kind].between(*map(int, words)) + scope.offsets[kind])
        return np.unique(np.concatenate(found))

    def _with_numbers(self, scope: _Scope, kind: str) -> _Scope:
        """An assembly without numbers of its own can only mean those of its one instance."""
        is_bare = scope is self.assembly and not len(scope.part.labels[kind].sorted) and len(self.instances) == 1
        return self.scopes[0] if is_bare else scope

    def _resolved(self, kind: str, words: list[str], home: _Scope, holder: str) -> Array:
        """Each word is a number or a set, perhaps after the name of its instance."""
        found, labels = [_NONE], defaultdict(list)
        for word in dict.fromkeys(word.upper() for word in words):
            scope = home
            prefix, _, rest = word.rpartition(".")
            if prefix in self.instances and (kind, word) not in home.sets:
                scope, word = self.instances[prefix], rest
            # An instance may use the assembly's sets, and the assembly those of its only instance.
            fallback = self.scopes[0] if scope is self.assembly and len(self.instances) == 1 else self.assembly
            owner = scope if (kind, word) in scope.sets else fallback
            if _is_label(word):
                labels[self._with_numbers(scope, kind).name.upper()].append(int(word))
            elif (kind, word) in owner.sets:
                found.append(owner.members(kind, word))
            else:
                raise MeshError(f"{holder} refers to {word!r}, which it does not hold.")
        for name, listed in labels.items():
            scope = self.instances.get(name, self.assembly)
            found.append(scope.part.labels[kind].rows(np.array(listed), holder) + scope.offsets[kind])
        return np.unique(np.concatenate(found))

    def _surface(self, section: Section, scope: _Scope, known: dict[str, list[Array]]) -> list[Array]:
        """The corners of its facets."""
        holder = f"Its surface {section.options.get('NAME', '')!r}"
        if "COMBINE" in section.options:
            names = [item.upper() for line in section.lines for item in items(line)]
            is_known = section.options["COMBINE"].upper() in ("", "UNION") and all(name in known for name in names)
            return [corners for name in dict.fromkeys(names) for corners in known[name]] if is_known else []
        by_face = defaultdict(list)
        for line in section.lines:
            elements, face = [*(word.strip().strip('"') for word in line.split(",")), ""][:2]
            by_face[face.upper()].append(elements)
        found = []
        for face, words in by_face.items():
            rows = self._resolved("ELSET", words, scope, holder) if all(words) else np.arange(self.starts[-1])
            for block, own in self._by_block(rows):
                found += self._faces(self.elements[block], own, face, holder)
        return found

    def _faces(self, block: Block, rows: Array, face: str, holder: str) -> list[Array]:
        """The corners of a face, such as S2, of some elements. Without a `face`, of all their free ones."""
        kind, nodes = block.type.rstrip("0123456789"), block.nodes[rows]
        if block.dim == self.dim - 1:  # A skin is its own face.
            return [block.corners[rows]]
        if block.dim < self.dim or kind not in _FACES or face in ("SPOS", "SNEG", "EDGE"):
            return []
        faces = [list(map(int, corners)) for corners in _FACES[kind]]
        if not face and self.dim == 2 and self.raw.points[:, 2].any():  # A shell itself, which is no set of facets.
            return []
        if not face:
            corners = nodes[:, faces].reshape(-1, len(faces[0]))
            return [corners[self._is_free(corners)]]
        if face[0] not in "SE" or face[1:] not in [str(k + 1) for k in range(len(faces))]:
            raise MeshError(f"{holder} names the face {face[:20]}, which a {kind} lacks.")
        return [nodes[:, faces[int(face[1:]) - 1]]]

    def _is_free(self, corners: Array) -> Array:
        """Which faces lie on the outside of the model."""
        every = [
            block.nodes[:, list(map(int, face))]
            for block in self.elements
            if block.dim == self.dim
            for face in _FACES[block.type.rstrip("0123456789")]
        ]
        numbers = number_rows(stacked([corners, *every]))[0]
        holders = np.bincount(numbers[len(corners) :], minlength=len(numbers))
        return np.asarray(holders[numbers[: len(corners)]] == 1)

    def _surfaces(self, scope: _Scope) -> dict[str, list[Array]]:
        """By name, the corners of their facets. A surface of nodes becomes one of the scope's sets instead."""
        found: dict[str, list[Array]] = {}
        for section in scope.sections:
            if section.keyword != "SURFACE":
                continue
            name, kind = section.options.get("NAME", ""), section.options.get("TYPE", "ELEMENT").upper()
            scope.spellings.setdefault(name.upper(), name)
            if kind == "NODE":
                words = [item for line in section.lines for item in items(line)[:1]]
                scope.add("NSET", name, self._resolved("NSET", words, scope, f"Its surface {name!r}"))
            elif kind == "ELEMENT":
                found[name.upper()] = found.get(name.upper(), []) + self._surface(section, scope, found)
        return found

    def tagged(self) -> RawMesh:
        surfaces = [self._surfaces(scope) for scope in self.scopes]
        uses = Counter(name for scope in self.scopes for name in scope.spellings)
        for scope, own in zip(self.scopes, surfaces):
            for kind, name in scope.sets:
                for tag in self._tags(scope, name, uses):
                    self._add_set(kind, tag, scope.members(kind, name))
            for name, listed in own.items():
                for tag, corners in product(self._tags(scope, name, uses), listed):
                    self.raw.add_facets(tag, corners)
        return self.raw

    def _tags(self, scope: _Scope, name: str, uses: Counter[str]) -> list[str]:
        """A name from a part goes after its instance's, as in Abaqus. It stands alone only if nothing else has it."""
        plain = scope.spellings[name]
        if scope is self.assembly:
            return [plain]
        qualified = f"{scope.name}.{plain}"
        if uses[name] > 1:
            return [qualified]
        return [plain, qualified] if len(self.instances) > 1 else [plain]

    def _add_set(self, kind: str, tag: str, rows: Array) -> None:
        if kind == "NSET":
            self.raw.point_sets[tag] = rows
        else:
            for block, own in self._by_block(rows):
                self.raw.groups[self.elements[block].dim, tag].append((block, own))


def _is_label(word: str) -> bool:
    return word.isascii() and word.isdecimal() and len(word) < 18
