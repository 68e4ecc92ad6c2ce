"""The sets of an Abaqus file. meshio reads its nodes and elements, but puts some sets on the wrong cells."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from formc.arrays import Array
from formc.errors import MeshError
from formc.io.raw import Block, RawMesh

if TYPE_CHECKING:
    import meshio


class Section(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: str

    @property
    def words(self) -> list[str]:
        return [word.strip().strip('"') for word in re.split("[,\n]", self.body) if word.strip()]


def read_abaqus(text: str, read: Callable[[str], meshio.Mesh]) -> RawMesh:
    """`read` makes a meshio.Mesh of a text that holds nodes and elements alone."""
    sections = _sections(text)
    instances = [s for s in sections if s.keyword == "INSTANCE"]
    if any(s.keyword == "INCLUDE" for s in sections):
        raise MeshError("It includes other files. Put their lines in place of each *INCLUDE.")
    if instances[1:] or any(s.words for s in instances) or sum(s.keyword == "PART" for s in sections) > 1:
        raise MeshError("It is an assembly of several or of moved parts. Export it without parts and assemblies.")
    nodes, elements = ([s for s in sections if s.keyword == word and s.words] for word in ("NODE", "ELEMENT"))
    plain = [f"*ELEMENT, TYPE={s.options.get('TYPE', '').upper()}\n{s.body}" for s in elements]
    mesh = read("\n".join(["*NODE", *(s.body for s in nodes), *plain]))
    raw = RawMesh(np.asarray(mesh.points), [Block(b.type, np.asarray(b.data).astype(np.int64)) for b in mesh.cells])

    node_labels = [[int(line.split(",")[0]) for line in s.body.split("\n") if line.strip()] for s in nodes]
    cell_labels = [list(map(int, s.words[:: b.nodes.shape[1] + 1])) for s, b in zip(elements, raw.blocks)]
    raw.point_sets = _sets("NSET", nodes, node_labels, sections)
    starts = np.cumsum([0, *map(len, cell_labels)])
    for name, members in _sets("ELSET", elements, cell_labels, sections).items():
        blocks, first = np.unique(np.searchsorted(starts, members, "right") - 1, return_index=True)
        for block, rows in zip(blocks.tolist(), np.split(members, first[1:])):
            raw.groups[raw.blocks[block].dim, name].append((block, rows - starts[block]))
    return raw


def _sections(text: str) -> list[Section]:
    sections = []
    for part in re.split(r"^\*", re.sub(r"^\*\*.*\n?", "", text, flags=re.MULTILINE), flags=re.MULTILINE)[1:]:
        header, _, body = part.partition("\n")
        keyword, *options = header.split(",")
        pairs = [option.partition("=") for option in options]
        named = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        sections.append(Section(keyword.strip().upper(), named, body))
    return sections


def _sets(kind: str, owners: list[Section], labels: list[list[int]], sections: list[Section]) -> dict[str, Array]:
    """Each set's sorted rows among all nodes, or all elements. A repeated name adds to its set."""
    rows = {label: row for row, label in enumerate(label for listed in labels for label in listed)}
    if len(rows) < sum(map(len, labels)):
        raise MeshError("Two of its nodes, or two of its elements, have one number.")
    sets: dict[str, tuple[str, set[int]]] = {}  # By upper-case name, as Abaqus ignores case.
    listings: list[tuple[Section, Any]] = [(s, listed) for s, listed in zip(owners, labels) if kind in s.options]
    for section, listed in listings + [(s, s.words) for s in sections if s.keyword == kind]:
        name = section.options.get(kind, "")
        members = sets.setdefault(name.upper(), (name, set()))[1]
        if "GENERATE" in section.options:
            lines = [section._replace(body=line).words for line in section.body.split("\n") if line.strip()]
            spans = [range(int(line[0]), int(line[1]) + 1, int([*line, "1"][2])) for line in lines]
            listed = (label for span in spans for label in span)
        for item in listed:
            word = str(item).upper()
            word = word if word in sets else word.rpartition(".")[2]  # It may follow the instance's name.
            if word.isdecimal() and int(word) in rows:
                members.add(rows[int(word)])
            elif word in sets:
                members |= sets[word][1]
            else:
                raise MeshError(f"Its set {name!r} refers to {item!r}, which it does not hold.")
    return {name: np.array(sorted(members), dtype=int) for name, members in sets.values()}
