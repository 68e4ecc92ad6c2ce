"""Putting one function in the place of another."""

import pytest

import formc as fc
from formc import div, dx

mesh = fc.unit_square(4)
V = fc.FunctionSpace(mesh, "P", 1)


def test_patterns_tell_functions_apart():
    p, q = fc.interpolate(1, V), fc.interpolate(2, V)
    assert fc.assemble((p + q).replace(p, 5) * dx) == pytest.approx(7)


def test_a_vector_is_substituted_whole_or_not_at_all():
    p, q = (fc.interpolate(value, fc.FunctionSpace(mesh, "P", 1, (2,))) for value in ([1, 2], [3, 4]))
    assert (p[1] + div(p)).subs(p, 0) == 0
    assert (p[1] - q[0]).subs(dict(zip([*p, *q], [*q, *p])), simultaneous=True) == q[1] - p[0]
    with pytest.raises(fc.FormError, match="each of the 2 components"):
        p[1].subs({p: q, q: p}, simultaneous=True)
