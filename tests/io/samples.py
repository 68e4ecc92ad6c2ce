"""Small files in the formats that have a parser here, written from the formats' definitions."""

import base64
import lzma
import struct
import zlib

import numpy as np

# The rectangle (0, 2) x (0, 1) in four triangles. Those with x < 1 are of material 3, the others of -4.
POINTS = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]], dtype=float)
CELLS = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])
MATERIALS = np.array([3, 3, -4, -4])


def binary_medit(version, order="<"):
    real, place, integer = "d" if version > 1 else "f", "q" if version > 2 else "i", "q" if version > 3 else "i"

    def packed(kinds, *values):
        return struct.pack(order + kinds, *values)

    vertices = b"".join(packed(2 * real + integer, *point[:2], 0) for point in POINTS)
    triangles = b"".join(packed(4 * integer, *(cell + 1), number) for cell, number in zip(CELLS, MATERIALS))
    sections = [(3, packed("i", 2)), (4, packed(integer, 6) + vertices), (13, packed(2 * integer, 1, 1))]
    content = packed("ii", 1, version)
    for code, body in [*sections, (6, packed(integer, 4) + triangles)]:
        content += packed("i" + place, code, len(content) + len(packed("i" + place, 0, 0)) + len(body)) + body
    return content + packed("i" + place, 54, 0)


def vtu(form="ascii", compressor=None, pieces=(slice(None),), order="<", header="u4"):
    """`form` is "ascii", "binary", or "raw" or "base64" for appended data."""
    appended = bytearray()

    def encoded(values):
        data = values.astype(values.dtype.newbyteorder(order)).tobytes()
        sizes = [len(data)]
        if compressor:
            blocks = [data[start : start + 32] for start in range(0, len(data), 32)]
            blocks = [{"ZLib": zlib, "LZMA": lzma}[compressor].compress(block) for block in blocks]
            sizes, data = [len(blocks), 32, len(data) % 32, *map(len, blocks)], b"".join(blocks)
        parts = [np.array(sizes, dtype=order + header).tobytes(), data]
        return b"".join(parts if form == "raw" else map(base64.b64encode, parts))

    def array(name, values, components=1):
        start = f'<DataArray type="{values.dtype.name.capitalize()}" Name="{name}" NumberOfComponents="{components}"'
        if form == "ascii":
            return f'{start} format="ascii">{" ".join(map(str, values.ravel()))}</DataArray>'
        if form == "binary":
            return f'{start} format="binary">{encoded(values).decode()}</DataArray>'
        offset = len(appended)
        appended.extend(encoded(values))
        return f'{start} format="appended" offset="{offset}"/>'

    def piece(rows):
        used, cells = np.unique(CELLS[rows].ravel(), return_inverse=True)
        count = len(cells) // 3
        return (
            f'<Piece NumberOfPoints="{len(used)}" NumberOfCells="{count}">\n'
            f"<Points>{array('Points', POINTS[used], 3)}</Points>\n<Cells>{array('connectivity', cells)}\n"
            f"{array('offsets', 3 * np.arange(1, count + 1))}\n{array('types', np.full(count, 5))}</Cells>\n"
            f"<CellData>{array('material', MATERIALS[rows])}</CellData></Piece>\n"
        )

    options = f'byte_order="{"Big" if order == ">" else "Little"}Endian" header_type="UInt{8 * int(header[1])}"'
    options += f' compressor="vtk{compressor}DataCompressor"' if compressor else ""
    grid = f"<UnstructuredGrid>{''.join(map(piece, pieces))}</UnstructuredGrid>"
    tail = b'<AppendedData encoding="%s">\n_%s\n</AppendedData>' % (form.encode(), appended) if appended else b""
    return f'<VTKFile type="UnstructuredGrid" version="2.2" {options}>{grid}'.encode() + tail + b"</VTKFile>"


def xdmf():
    """As FEniCS writes it: a grid for the mesh, and one for each set of tags. The right side is tagged 7."""

    def item(values):
        kind, shape = "Int" if values.dtype.kind == "i" else "Float", " ".join(map(str, values.shape))
        return f'<DataItem Dimensions="{shape}" NumberType="{kind}">{" ".join(map(str, values.ravel()))}</DataItem>'

    def grid(name, kind, cells, rest):
        topology = f'<Topology TopologyType="{kind}" NodesPerElement="{cells.shape[1]}">{item(cells)}</Topology>'
        return f'<Grid Name="{name}">{topology}\n{rest}</Grid>\n'

    def tags(name, values):
        return f'<Attribute Name="{name}" Center="Cell">{item(values)}</Attribute>'

    return (
        "<Xdmf><Domain>"
        + grid("mesh", "Triangle", CELLS, f'<Geometry GeometryType="XY">{item(POINTS[:, :2])}</Geometry>')
        + grid("cells", "Triangle", CELLS[::-1], tags("cells", MATERIALS[::-1]))
        + grid("facets", "PolyLine", np.array([[2, 5]]), tags("facets", np.array([7])))
        + "</Domain></Xdmf>"
    ).encode()


def write_exodus(path, points, blocks, side_sets=(), node_sets=(), model="NETCDF3_64BIT_OFFSET"):
    """`blocks` are (number, name, type, cells); side sets (number, name, elements, sides); node sets likewise."""
    import netCDF4

    with netCDF4.Dataset(path, "w", format=model) as file:

        def put(name, values, kind="i4"):
            axes = [file.createDimension(f"{name}_{k}", size).name for k, size in enumerate(np.shape(values))]
            variable = file.createVariable(name, kind, axes)
            variable[:] = values
            return variable

        for axis, column in zip("xyz", np.transpose(points)):
            put(f"coord{axis}", column, "f8")
        for kind, listed in (("eb", blocks), ("ss", side_sets), ("ns", node_sets)):
            if listed:
                put(f"{kind}_prop1", [entry[0] for entry in listed])
                put(f"{kind}_names", np.array([entry[1] for entry in listed], "S33")[:, None].view("S1"), "S1")
        for k, (_, _, kind, cells) in enumerate(blocks, 1):
            put(f"connect{k}", np.add(cells, 1)).elem_type = kind
        for k, (_, _, elements, sides) in enumerate(side_sets, 1):
            put(f"elem_ss{k}", elements)
            put(f"side_ss{k}", sides)
        for k, (_, _, nodes) in enumerate(node_sets, 1):
            put(f"node_ns{k}", np.add(nodes, 1))
