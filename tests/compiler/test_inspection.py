"""Seeing into the compiler."""

import ast
import traceback

import pytest
import sympy as sp
from sympy.abc import x, y

import formc as fc
from formc import dot, ds, dx, grad


def pair(mesh, *element, **options):
    V = fc.FunctionSpace(mesh, *element, **options)
    return fc.TrialFunction(V), fc.TestFunction(V)


def test_integrands_are_on_the_reference_cell():
    u, v = pair(fc.unit_interval(3), "P", 1)
    K, det, u_X, v_X = sp.symbols("K_00 det_J u_X v_X")
    assert fc.compile_form(u.diff(x) * v.diff(x) * dx).integrands == [K**2 * abs(det) * u_X * v_X]


def test_explain_shows_every_stage():
    u, v = pair(fc.unit_square(2), "P", 2)
    compiled = fc.compile_form(x * dot(grad(u), grad(v)) * dx)
    for expected in ("Factorise", "[v_x] [u_x] x", "K_00", "degree 3", "strategy reference tensor", "operations"):
        assert expected in compiled.explain()
    assert "cell_integral" in compiled._repr_html_()


def test_the_series_in_supg_tau_does_not_raise_the_quadrature_degree():
    u, v = pair(fc.unit_square(2), "P", 2)
    tau = fc.supg_tau([1 + y, x], sp.Symbol("epsilon"), u.function.space)
    assert "degree 6," in fc.compile_form(tau * u.diff(x) * v.diff(x) * dx).explain()


def test_operation_counts():
    """Symmetric terms are merged, and the components of a vector Laplacian share one block."""
    for shape in ((), (3,)):
        u, v = pair(fc.unit_cube(1), "P", 1, shape=shape)
        (kernel,) = fc.compile_form(fc.inner(grad(u), grad(v)) * dx)._stages.kernels
        assert [contraction.flops for contraction in kernel.contractions] == [2 * 6 * 16]


def test_source_is_plain_vectorised_numpy():
    u, v = pair(fc.unit_square(2), "P", 2)
    source = fc.compile_form(sp.Symbol("kappa") * dot(grad(u), grad(v)) * dx + sp.exp(x) * u * v * ds).source
    tree = list(ast.walk(ast.parse(source)))
    assert not [node for node in tree if isinstance(node, ast.For | ast.While | ast.comprehension)]
    imported = {
        getattr(node, "module", None) or node.names[0].name
        for node in tree
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    assert imported == {"functools", "numpy"}
    assert "(nodes, kappa)" in source and "#     kappa*(u_x*v_x + u_y*v_y)" in source


def test_tracebacks_show_generated_lines():
    _, v = pair(fc.unit_square(2), "P", 1)
    f = sp.Function("source")(x, y)
    with pytest.raises(ZeroDivisionError) as caught:
        fc.assemble(f * v * dx, {f: lambda x: 1 / 0})
    assert any(
        "source(x, y)" in frame.line for frame in traceback.extract_tb(caught.tb) if frame.name == "cell_integral"
    )


def test_forms_print_as_mathematics():
    u, v = pair(fc.unit_square(2), "P", 1)
    form = sp.Symbol("epsilon") * u.diff(x) * v * dx - y * v * ds("top")
    assert str(form) == "epsilon*u_x*v*dx - y*v*ds('top')"
    assert sp.latex(form).startswith(r"\int_{\Omega} \epsilon {u}_{x} v \, \mathrm{d}x - \int_{")
    assert sp.latex(form) in form._repr_latex_()
