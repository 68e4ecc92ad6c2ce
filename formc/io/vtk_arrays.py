"""The arrays of a VTK XML file: text, base64 or appended, and perhaps compressed."""

from __future__ import annotations

import base64
import binascii
import lzma
import re
import zlib
from xml.etree.ElementTree import Element

import numpy as np

from formc.arrays import Array
from formc.errors import MeshError
from formc.io.text import numbers_in, plain, whole, xml_of

_TYPES = {"Float32": "f4", "Float64": "f8"}
_TYPES |= {f"{name}{8 * size}": f"{name[0].lower()}{size}" for name in ("Int", "UInt") for size in (1, 2, 4, 8)}
_APPENDED = re.compile(rb"<AppendedData([^<>]*)>\s*_")
_DAMAGED = "is truncated or damaged"


class VtkFile:
    def __init__(self, content: bytes) -> None:
        self._appended, self._is_raw = b"", False
        if found := _APPENDED.search(content):  # Raw bytes are no XML.
            self._appended, self._is_raw = content[found.end() :], b"raw" in found[1]
            content = content[: found.start()] + b"</VTKFile>"
        self.root = xml_of(content if content.lstrip().startswith(b"<") else _as_utf8(content), "VTKFile", "vtu")
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header = np.dtype(self._order + ("u8" if self.root.get("header_type") == "UInt64" else "u4"))

    @staticmethod
    def is_whole(array: Element) -> bool:
        return array.get("type", "") in _TYPES and "Int" in array.get("type", "")

    def values(self, array: Element | None, count: int | None, name: str = "") -> Array:
        """`count` is how many there must be, if that is known."""
        if array is None:
            raise MeshError(f"It lacks its {name}: it {_DAMAGED}.")
        what = f"Its array {array.get('Name', name)!r}"
        if (code := _TYPES.get(array.get("type", ""))) is None:
            raise MeshError(f"{what} has the type {array.get('type')!r}, which is no number.")
        text = (array.text or "").encode()
        if array.get("format", "ascii") == "ascii":
            values = numbers_in(text, what)
            values = whole(values, what) if self.is_whole(array) else values
        else:
            try:
                data = self._bytes(text, array)
            except (binascii.Error, zlib.error, lzma.LZMAError, ValueError, OverflowError):
                raise MeshError(f"{what} {_DAMAGED}.") from None
            dtype = np.dtype(self._order + code)
            stored = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
            values = stored.astype(np.int64 if self.is_whole(array) else float)
        if count is not None and len(values) != count:
            raise MeshError(f"{what} should hold {count} numbers, and has {len(values)}: it {_DAMAGED}.")
        return values

    def _bytes(self, text: bytes, array: Element) -> bytes:
        """A header gives the length; or the number of blocks, two sizes, and the length of each once compressed."""
        is_appended, size = array.get("format") == "appended", self._header.itemsize
        if is_appended:
            stream = _Stream(self._appended, int(array.get("offset", "0")), self._is_raw)
        else:
            stream = _Stream(b"".join(text.split()), 0, False)
        first = int(np.frombuffer(stream.peek(size), self._header)[0])
        if not (compressor := self.root.get("compressor")):
            return stream.after(size, first)
        header = np.frombuffer(stream.peek(size * (3 + first)), self._header).tolist()
        data, blocks, start = stream.after(size * (3 + first), sum(header[3:])), [], 0
        if not compressor.startswith(("vtkZLib", "vtkLZMA")):
            raise MeshError(f"Its {compressor} is not supported. Save it with ZLib, or without compression.")
        for length in header[3:]:
            unpacker = zlib.decompressobj() if compressor.startswith("vtkZLib") else lzma.LZMADecompressor()
            blocks.append(unpacker.decompress(data[start : start + length], header[1] + 1))
            if not unpacker.eof:
                raise ValueError
            start += length
        return b"".join(blocks)


def _as_utf8(content: bytes) -> bytes:
    return re.sub(rb"^\s*<\?xml[^>]*>", b"", plain(content))


def _in_base64(count: int) -> int:
    """The characters that so many bytes take."""
    return (count + 2) // 3 * 4


class _Stream:
    def __init__(self, data: bytes, start: int, is_raw: bool) -> None:
        self.data, self.start, self.is_raw = data, start, is_raw

    def _read(self, start: int, count: int) -> bytes:
        length = count if self.is_raw else _in_base64(count)
        if not 0 <= start <= len(self.data) - length:
            raise ValueError
        part = self.data[start : start + length]
        if len(found := (part if self.is_raw else base64.b64decode(part))[:count]) < count:
            raise ValueError
        return found

    def peek(self, count: int) -> bytes:
        return self._read(self.start, count)

    def after(self, header: int, count: int) -> bytes:
        """Some writers encode the header by itself, which leaves it padded, and some together with the data."""
        end = self.start + _in_base64(header)
        if not self.is_raw and self.data[end - 1 : end] == b"=":
            return self._read(end, count)
        return self._read(self.start, header + count)[header:]
