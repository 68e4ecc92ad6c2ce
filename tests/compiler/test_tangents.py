"""Sines and cosines from the tangent of half the angle, whether or not this processor would use them."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import ds, dx
from formc.compiler import lowering


@pytest.fixture(params=[True, False])
def by_tangent(request, monkeypatch, tmp_path):
    monkeypatch.setattr(lowering, "has_quick_tangent", lambda: request.param)
    monkeypatch.setenv("FORMC_CACHE_DIR", str(tmp_path))
    return request.param


def test_an_integral_is_the_same_either_way(by_tangent):
    form = sp.sin(7 * x) * sp.cos(5 * y) * dx(fc.unit_square(4), degree=20)
    assert ("cosine(" in fc.compile_form(form).source) == by_tangent
    assert fc.assemble(form) == pytest.approx((1 - np.cos(7)) * np.sin(5) / 35, rel=1e-12)


def test_zeros_that_cancel_at_a_point_of_the_rule(by_tangent):
    quotient = sp.sin(2 * sp.pi * x) / sp.cos(sp.pi * x)
    assert fc.assemble(quotient * dx(fc.unit_interval(3), degree=12)) == pytest.approx(4 / np.pi, rel=1e-12)
    quotient = sp.cos(sp.pi * x / 2) / sp.sin(sp.pi * x)
    assert fc.assemble(quotient * ds("right", domain=fc.unit_square(4))) == pytest.approx(0.5, rel=1e-12)


def test_complex_angles_and_point_values_are_left_to_numpy(by_tangent):
    mesh = fc.unit_interval(4)
    found = fc.assemble(sp.sin(sp.Symbol("k") * x) * dx(mesh, degree=40), {"k": 1 + 50j})
    assert found == pytest.approx((1 - np.cos(1 + 50j)) / (1 + 50j), rel=1e-12)
    assert fc.evaluate(sp.cos(x), np.pi / 2) == np.cos(np.pi / 2)


@pytest.mark.parametrize("by_tangent", [True], indirect=True)
def test_the_helpers_are_accurate_and_bounded(by_tangent):
    module = {}
    exec(fc.compile_form(sp.sin(x) * sp.cos(y) * dx(fc.unit_square(1))).source, module)
    random = np.random.default_rng(0)
    extremes = np.pi / 2 * np.arange(-20, 21) + np.array([[0], [1e-15], [1e-8], [-1e-8]])
    angles = np.concatenate([extremes.ravel(), random.uniform(-9, 9, 300), 10 ** random.uniform(-100, 100, 200)])
    sines, cosines = module["sine"](angles), module["cosine"](angles)
    assert np.allclose(sines, [float(mpmath.sin(angle)) for angle in angles], rtol=1e-15, atol=0)
    assert np.allclose(cosines, [float(mpmath.cos(angle)) for angle in angles], rtol=1e-14, atol=0)
    assert max(abs(sines).max(), abs(cosines).max()) <= 1
