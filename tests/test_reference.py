"""Against other libraries: DOLFINx's and NGSolve's solutions, and what Gmsh measures in its own files."""

import json

import pytest
from problems import ESSENTIAL, PROBLEMS, numbers, tag_the_rest

import formc as fc
from formc import dS, ds, dx


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("name", ESSENTIAL)
def test_discrete_solutions(shared, name, problem):
    expected = json.loads((shared / "reference.json").read_text(encoding="utf-8"))[name][problem]
    mesh = tag_the_rest(fc.read_mesh(shared / "meshes" / name), ESSENTIAL[name])
    assert numbers(problem, mesh, ESSENTIAL[name]) == pytest.approx(expected, rel=1e-7, abs=0)


def facet_size(mesh, tag):
    size = 0
    for measure in (ds, dS):
        try:
            size += fc.assemble(1 * measure(tag, domain=mesh))
        except fc.MeshError as error:
            assert "holds no" in str(error)
    return size


def test_sizes_of_real_meshes(shared):
    for name, facts in json.loads((shared / "meshes" / "facts.json").read_text(encoding="utf-8")).items():
        mesh = fc.read_mesh(shared / "meshes" / name)
        assert (mesh.dim, mesh.num_cells) == (facts["dim"], facts["cells"])
        assert fc.assemble(1 * dx(domain=mesh)) == pytest.approx(facts["size"], rel=1e-8)
        cells = {tag: fc.assemble(1 * dx(tag, domain=mesh)) for tag in mesh.cell_tags if isinstance(tag, str)}
        assert cells == pytest.approx(facts["cell_tags"], rel=1e-8)
        facets = {tag: facet_size(mesh, tag) for tag in mesh.facet_tags if isinstance(tag, str)}
        assert facets == pytest.approx(facts["facet_tags"], rel=1e-8)
