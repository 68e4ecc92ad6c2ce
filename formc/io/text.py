"""Undoing what editors and operating systems do to text files."""

import codecs
import unicodedata
import warnings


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
