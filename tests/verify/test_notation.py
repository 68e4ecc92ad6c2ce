"""Strong forms and kernels as people read them."""

import re

import pytest
import sympy as sp
from sympy.abc import x, y
from textbook import BOOK, b, eps, on

import formc as fc
from formc import div, dot, dx, grad, inner


def read(name):
    return fc.strong_form(BOOK[name][0](1)["F"])


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("stokes taylor_hood", ["-[f0(x, y), f1(x, y)] + grad(p) - Δu = 0    [v]", "-div(u) = 0    [q]"]),
        ("navier_stokes", ["grad(u)*u", "-p*n + grad(u)*n = 0"]),
        ("reaction_diffusion P1", ["div((x**2 + 1)*grad(u))"]),
        ("elasticity", ["div(2*mu*sym(grad(u)))", "lambda*grad(div(u))"]),
        ("maxwell", ["curl(curl(u))"]),
        ("plate_by_interior_penalty", ["ΔΔu", "dot(jump(grad(u)), n)", "dot(grad(u), n) = 0"]),
        ("interior_penalty SIPG", ["dot(avg(grad(u)), n)*jump(v)", "Nitsche's method:\n    u - g(x, y) = 0"]),
    ],
)
@pytest.mark.slow
def test_vector_calculus(name, lines):
    text = str(read(name))
    assert all(line in text for line in lines) and ("_x" not in text or "plate" in name), text


@pytest.mark.parametrize("name", BOOK)
@pytest.mark.slow
def test_latex_has_the_lines_of_the_text(name):
    text, latex = str(strong := read(name)), sp.latex(strong)
    assert len(latex.split(r" \\ &")) == len(text.splitlines())
    assert all(latex.count(words) == text.count(words) for words in ("unless a Dirichlet", "Nitsche", "= 0"))


def test_a_named_deformation_gradient_stays():
    w, (mu, lam) = fc.Field(fc.FunctionSpace(fc.unit_cube(1), "P", 1, 3), "u"), sp.symbols("mu lambda")
    F = fc.named("F", sp.eye(3) + grad(w))
    energy = mu / 2 * inner(F, F) - mu * sp.log(F.det()) + lam / 2 * sp.log(F.det()) ** 2
    text = str(fc.strong_form(fc.derivative(energy * dx, w)))
    assert "-div(mu*F + (lambda*log(det(F)) - mu)*cof(F)/det(F)) = 0" in text and "F = I + grad(u)" in text


@pytest.mark.parametrize("name", ["navier_stokes", "elasticity", "elasticity_with_a_pressure", "maxwell", "darcy RT"])
def test_what_is_printed_is_the_equation(name):
    F = BOOK[name][0](1)["F"]
    strong, unknowns = fc.strong_form(F), dict(zip(F.trial.names, F.trial.parts))
    known = vars(fc) | unknowns | {"x": x, "y": y, "mu": sp.Symbol("mu"), "lam": sp.Symbol("lambda"), "M": sp.Matrix}
    known |= {name: sp.Function(name) for name in ("f", "f0", "f1")}
    for line, unknown in zip(str(strong).splitlines()[1:], unknowns):
        code = re.sub(r"Δ(\w)", r"laplace(\1)", line.split(" = 0")[0]).replace("lambda", "lam")
        value = eval(re.sub(r"(\[f0.*?\])", r"M(\1)", code.strip()), known)
        assert sp.simplify(sp.Matrix([value]) - sp.Matrix([strong.pde[unknown]])).is_zero_matrix


def test_each_row_of_a_kernel_names_its_product():
    u, v, _, _ = on(("P", 2))
    tau = fc.supg_tau(b, eps, u.function.space)
    compiled = fc.compile_form((dot(grad(u), grad(v)) + tau * fc.laplace(u) * dot(b, grad(v))) * dx)
    rows = [line for line in compiled.source.splitlines() if re.search(r"G\[\d", line)]
    assert rows[1].endswith("# v_X*u_Y + v_Y*u_X") and all(re.search(r"# .*v_[XY]\*u_[XY]", row) for row in rows)
    assert all(f"{name} = " in compiled.explain() for name in ("tau_for_small_Pe", "tau_without_diffusion"))
    assert "A branch that is not taken" in compiled.source and "Piola" not in compiled.source
    assert str(tau * v * dx) == "tau*v*dx\n  where tau = supg_tau(Pe=h*sqrt((2 - x)**2 + (y + 1)**2)/(4*epsilon))"


def test_a_piola_map_is_named():
    s, r, _, _ = on(("RT", 1))
    compiled = fc.compile_form((dot(s, r) + div(s) * div(r)) * dx)
    sentence = "u = J @ [u_0, u_1] / det_J, the contravariant Piola map"
    assert sentence in compiled.source and sentence in compiled.explain() and "branch" not in compiled.source
