"""Naming the nodes of a program and writing them as lines of Python. Users' names stay mere names."""

from __future__ import annotations

import keyword
import re
import textwrap
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable

from formc.compiler.program import Binds, Node, Varies, ancestry

HELPERS = (
    "along_axes",
    "combine",
    "cosine",
    "in_pieces",
    "integrated",
    "on_facet",
    "places",
    "pointwise",
    "sandwich",
    "sine",
    "table",
)
_RESERVED = {
    "np",
    "len",
    "range",
    "round",
    "special",
    "cache",
    "cells",
    "jacobian",
    "G",
    "D",
    "S",
    "place",
    "first_axis",
    "lines",
    "KERNELS",
    *HELPERS,
    *keyword.kwlist,
    "__debug__",
}
_LONGEST_INLINE = 64


def identifier(name: str) -> str:
    """An ASCII identifier that resembles the name."""

    def spelled(character: str) -> str:
        greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(character, ""))
        return (greek[1].title() if character.isupper() else greek[1].lower()) if greek else character

    letters = "".join(spelled(c) for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    words = "_".join(re.findall(r"[A-Za-z0-9]+", letters))[:72].rstrip("_")
    return words if words[:1].isalpha() else f"c_{words}".rstrip("_")


def comment(text: str, width: int = 100) -> list[str]:
    """Text as lines of printable ASCII, which cannot end the comment that holds them."""
    return textwrap.wrap(text.encode("unicode_escape").decode("ascii"), width, subsequent_indent="    ")


class Names:
    """Hands out distinct identifiers."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken = {*taken, *_RESERVED}
        self._count: Counter[str] = Counter()

    def fresh(self, wish: str, numbered: bool = False) -> str:
        stem = identifier(wish)
        name = "" if numbered else stem
        while not name or name in self.taken:
            self._count[stem] += 1
            name = f"{stem}_{self._count[stem]}"
        self.taken.add(name)
        return name


class Listing:
    """The assignments that compute some roots. A nameless value that is used once is written in place."""

    def __init__(self, roots: list[Node], known: dict[Node, str], names: Names, inline: bool = False) -> None:
        self._text = {node: (name, Binds.ATOM) for node, name in known.items()}
        self.sections: dict[Varies, list[str]] = {level: [] for level in Varies}
        self.inlined: set[Node] = set()
        order = ancestry(roots, known)
        uses = Counter(roots) + Counter(
            operand
            for node in order
            if node not in known
            for k, operand in enumerate(node.operands)
            for _ in re.findall(rf"\{{{k}\}}", node.template)
        )
        sizes = defaultdict(set)  # A quantity that is needed at the points of several rules says which.
        for node in (node for node in order if node.varies == Varies.BY_POINT):
            sizes[node.name].add(node.size)
        section: dict[Node, Varies] = {}
        for node in order:
            section[node] = max([node.varies, *(section[operand] for operand in node.operands if node not in known)])
        for node in sorted((node for node in order if node not in known), key=section.__getitem__):
            text = node.template.format(*map(self.text, node.operands, node.needs))
            text = re.sub(r"(\[\d+)\]\[(\d+\])$", r"\1, \2", text) if not node.flops else text
            if inline or not node.flops or (uses[node] == 1 and not node.name and len(text) <= _LONGEST_INLINE):
                self._text[node] = text, node.binds
                self.inlined.add(node)
            else:
                has_twins = node.varies == Varies.BY_POINT and len(sizes[node.name]) > 1
                wish = f"{node.name}_at_{node.size}" if node.name and has_twins else node.name
                name = names.fresh(wish or "t", numbered=not wish)
                self._text[node] = name, Binds.ATOM
                self.sections[section[node]].append(f"{name} = {text}")

    def text(self, node: Node, needs: Binds = Binds.LOOSELY) -> str:
        text, binds = self._text[node]
        return text if binds >= needs else f"({text})"
