"""Makes the mesh files in this folder. It needs Gmsh, which the tests do not."""

import os
from pathlib import Path

import gmsh


def save(name, **options):
    for key, value in ({"MshFileVersion": 4.1, "Binary": 0, "SaveAll": 0, "SaveParametric": 0} | options).items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.write(name)


def strip():
    """(0, 2) x (0, 1) in two halves, with groups that overlap, share numbers, or have no name."""
    geo = gmsh.model.geo
    for point in [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1), (5, 5)]:
        geo.addPoint(*point, 0, 0.6)
    for ends in [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5)]:
        geo.addLine(*ends)
    for loop in ([1, 7, 5, 6], [2, 3, 4, -7]):
        geo.addPlaneSurface([geo.addCurveLoop(loop)])
    geo.synchronize()
    groups = [(2, [1], 1, "left half"), (2, [1, 2], 2, "all"), (1, [6], 1, "entrée"), (1, [6, 1, 2], 2, "walls")]
    for group in [*groups, (1, [7], 3, "joint"), (1, [3], 9, "")]:
        gmsh.model.addPhysicalGroup(*group)
    gmsh.model.mesh.generate(2)
    for version in (2.2, 4.1):
        save(f"strip_{version}.msh", MshFileVersion=version)
        save(f"strip_{version}_binary.msh", MshFileVersion=version, Binary=1)
    save("strip_all.msh", SaveAll=1, SaveParametric=1)
    save("strip_all_binary.msh", SaveAll=1, Binary=1)
    save("strip.inp", SaveGroupsOfNodes=1)
    save("strip.mesh", SaveElementTagType=2)


def brick(name, hexahedra, incomplete=0):
    """(0, 1) x (0, 2) x (0, 3), in second-order cells."""
    gmsh.clear()
    gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1], name="brick")
    gmsh.model.addPhysicalGroup(2, [6], name="lid")
    for _, curve in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(curve, 2)
    for _, surface in gmsh.model.getEntities(2):
        gmsh.model.mesh.setTransfiniteSurface(surface)
        if hexahedra:
            gmsh.model.mesh.setRecombine(2, surface)
    gmsh.model.mesh.setTransfiniteVolume(1)
    gmsh.model.mesh.generate(3)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    gmsh.model.mesh.setOrder(2)
    save(name)


def curved(name, dim, order, recombined):
    """The unit square or cube in a few cells. Its nodes are then moved by (x, y, z) -> (x + y**order / 2, y, z)."""
    gmsh.clear()
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1) if dim == 3 else gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [1])
    gmsh.model.mesh.setTransfiniteAutomatic(recombine=recombined)
    for _, curve in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(curve, 2)
    gmsh.model.mesh.generate(dim)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 0)
    gmsh.model.mesh.setOrder(order)
    for node in gmsh.model.mesh.getNodes()[0]:
        (x, y, z), *_ = gmsh.model.mesh.getNode(node)
        gmsh.model.mesh.setNode(node, [x + y**order / 2, y, z], [])
    save(name, Binary=1)


def tower(name, order, incomplete=0):
    """(0, 2) x (0, 1) x (0, 2): a hexahedron and two prisms, with pyramids and tetrahedra on top of them."""
    gmsh.clear()
    geo = gmsh.model.geo
    for point in [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1)]:
        geo.addPoint(*point, 0, 5)
    for ends in [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1), (2, 5)]:
        geo.addLine(*ends)
    for loop in ([1, 7, 5, 6], [2, 3, 4, -7]):
        geo.mesh.setTransfiniteSurface(geo.addPlaneSurface([geo.addCurveLoop(loop)]))
    geo.mesh.setRecombine(2, 1)
    layer = geo.extrude([(2, 1), (2, 2)], 0, 0, 1, [1], recombine=True)
    geo.extrude([layer[0], layer[6]], 0, 0, 1)
    geo.synchronize()
    volumes = gmsh.model.getEntities(3)
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in volumes[:2]], name="layer")
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in volumes[2:]], name="bulk")
    gmsh.model.addPhysicalGroup(2, [1, 2], name="floor")
    for _, curve in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(curve, 2)
    gmsh.model.mesh.generate(3)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    gmsh.model.mesh.setOrder(order)
    save(name, Binary=name.endswith("msh"))


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    gmsh.initialize()
    strip()
    brick("tetra10.msh", False)
    brick("hexahedron27.msh", True)
    brick("hexahedron20.msh", True, incomplete=1)
    for name, dim, order in (("triangle", 2, 6), ("quadrilateral", 2, 5), ("tetrahedron", 3, 5), ("hexahedron", 3, 4)):
        curved(f"curved_{name}.msh", dim, order, name in ("quadrilateral", "hexahedron"))
    tower("tower_1.msh", 1)
    tower("tower_2.msh", 2)
    tower("tower_2_incomplete.msh", 2, incomplete=1)
    gmsh.finalize()
