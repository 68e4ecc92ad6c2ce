"""Text files as editors and operating systems leave them: their names, their numbers, and the files that they name."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from formc.arrays import Array
from formc.errors import MeshError

_BLANK, _PIECE = re.compile(rb"\s"), 1 << 20


def plain(content: bytes) -> bytes:
    """Without a byte-order mark, not in UTF-16, and with line feeds. A binary file stays as it is."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    return content if b"\n" in content[:400] else content.replace(b"\r", b"\n")


def decoded(content: bytes) -> str:
    """Text whose names are spelled as a user would type them, whatever the locale."""
    try:
        text = content.decode()
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
        warnings.warn("The names in the mesh file are not UTF-8, so they were read as Windows-1252.", stacklevel=6)
    return unicodedata.normalize("NFC", text)


def numbers_in(text: bytes, what: str) -> Array:
    """The numbers between blanks. `what` names the place, as in "Its $Nodes section"."""
    found, start = [], 0
    while start < len(text):  # A piece at a time, since each word takes far more memory than its number.
        blank = _BLANK.search(text, start + _PIECE)
        stop = blank.end() if blank else len(text)
        words = text[start:stop].split()
        try:
            found.append(np.array(words, dtype=float))
        except ValueError:
            found.append(np.array([number(word.decode("ascii", "replace"), what) for word in words]))
        start = stop
    return np.concatenate(found or [np.zeros(0)])


def number(word: str, what: str) -> float:
    """Also as Fortran writes it, like 1.D0."""
    try:
        return float(word.replace("D", "e").replace("d", "e"))
    except ValueError:
        raise MeshError(f"{what} holds text that is not a number: {word.strip()[:30]!r}.") from None


def whole(values: Array, what: str) -> Array:
    if values.dtype.kind == "f" and not ((abs(values) < 2**53) & (values == np.round(values))).all():
        raise MeshError(f"{what} has a fraction where a whole number belongs.")
    return values.astype(np.int64)


def beside(path: Path, name: str) -> Path:
    """A file that another one names. It must lie in the same folder or below, so that a mesh can read nothing else."""
    folder = path.resolve().parent
    try:
        found = (folder / name.strip().replace("\\", "/")).resolve()
        if not found.is_relative_to(folder):
            raise MeshError(f"It names the file {name!r}, which is outside its folder. Move that file beside it.")
        if found.is_file():
            return found
    except (ValueError, OSError, RuntimeError):
        pass
    raise MeshError(f"It names the file {name!r}, which is missing.")


def xml_of(content: bytes, root: str, kind: str) -> ElementTree.Element:
    try:
        found = ElementTree.fromstring(content.lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise MeshError(f"It is truncated, or its XML is damaged ({error}).") from None
    if found.tag != root:
        raise MeshError(f"It is not in the {kind} format: it begins with <{found.tag[:30]}>, not <{root}>.")
    return found
