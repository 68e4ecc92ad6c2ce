"""The lines of an Abaqus file, with the files that it includes, as keywords with their options and data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from formc.errors import MeshError
from formc.io.text import beside, decoded, plain

_MOST_INCLUSIONS = 100  # Of one file.
_ITEM = re.compile(r'(?:"[^"]*"|[^,])+')  # Quotes may hold commas.
_FLAGS = ("GENERATE", "INTERNAL", "UNSORTED")


@dataclass
class Section:
    """The keyword and the names of options are in capitals, without blanks."""

    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    @property
    def what(self) -> str:
        return f"Its *{self.keyword}"


def items(line: str) -> list[str]:
    words = _ITEM.findall(line) if '"' in line else line.split(",")
    return [item for word in words if (item := word.replace('"', "").strip())]


def sections_of(path: Path) -> list[Section]:
    files = _Files(path)
    sections, is_continued = [Section("", {})], False
    for line in files.lines(path, ()):
        if line[0] == "*":
            keyword, _, options = line[1:].partition(",")
            sections.append(Section(_normal(keyword), _options(options)))
            is_continued = options.endswith(",") or not options
        elif is_continued and ("=" in line or _normal(line.partition(",")[0]) in _FLAGS):
            sections[-1].options |= _options(line)
            is_continued = line.endswith(",")
        else:
            sections[-1].lines.append(line)
            is_continued = False
    for section in sections:
        if section.keyword in ("NODE", "ELEMENT") and "INPUT" in section.options:
            section.lines += files.lines(files.named(section.options["INPUT"], path), ())
    return sections


def _normal(word: str) -> str:
    return "".join(word.split()).upper()


def _options(line: str) -> dict[str, str]:
    return {_normal(name): value.strip() for name, _, value in (item.partition("=") for item in items(line))}


class _Files:
    def __init__(self, main: Path) -> None:
        self.main, self.uses = main, Counter[Path]()

    def named(self, name: str, by: Path) -> Path:
        """Abaqus looks beside the main file. Other programs look beside the one that names it."""
        try:
            return beside(self.main, name)
        except MeshError:
            if by == self.main:
                raise
            return beside(self.main, str(by.parent / name.replace("\\", "/")))

    def lines(self, path: Path, within: tuple[Path, ...]) -> Iterator[str]:
        """Without comments and empty lines."""
        self.uses[path.resolve()] += 1
        if path.resolve() in within or len(within) > 50 or self.uses[path.resolve()] > _MOST_INCLUSIONS:
            raise MeshError(f"Its *INCLUDE of {path.name} goes round in a circle, or is repeated too often.")
        text = decoded(plain(path.read_bytes())).replace("\r", "\n").rstrip("\0\x1a")
        lines = (line for line in map(str.strip, text.split("\n")) if line and not line.startswith("**"))
        for line in lines:
            if line[0] == "*" and _normal(line[1:].partition(",")[0]) == "INCLUDE":
                options = _options(line) if "=" in line else _options(next(lines, ""))
                yield from self.lines(self.named(options.get("INPUT", ""), path), (*within, path.resolve()))
            else:
                yield line
