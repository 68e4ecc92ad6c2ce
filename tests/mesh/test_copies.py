"""Copying and pickling meshes."""

import copy
import pickle

import pytest
from sympy.abc import y

import formc as fc
from formc import ds

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 1)


@pytest.mark.parametrize("duplicate", [lambda item: pickle.loads(pickle.dumps(item)), copy.deepcopy])
def test_a_copied_mesh_is_a_mesh_of_its_own(duplicate):
    other = duplicate(mesh).tag_facets("left", "top")
    field = fc.interpolate(y, fc.FunctionSpace(other, "P", 1))
    assert field.space != V and fc.assemble(field * ds("left")) == pytest.approx(1)
