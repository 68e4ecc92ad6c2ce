"""Spectral methods on a single cell. They differ only in their test functions and their rule."""

import numpy as np
import sympy as sp
from common import SMALL, finish, panels
from sympy.abc import x, y

import formc as fc
from formc import div, dot, dx, grad, laplace

lobatto, gauss = dx(rule="chebyshev-lobatto"), dx(rule="chebyshev-gauss", degree=55)


def check(name, value, expected):
    print(f"{name}: {value:.12f}")
    assert abs(value - expected) < 1e-11


def chebyshev(N, method):
    """u'' = exp(4 x) on (-1, 1). The tau method tests with two degrees less, and leaves those to the conditions."""
    V = fc.FunctionSpace(mesh := fc.interval(-1, 1, 1), "P", N)
    u, v = fc.TrialFunction(V), fc.TestFunction(fc.FunctionSpace(mesh, "DG", N - 2) if method == "tau" else V)
    rule = lobatto if method == "collocation" else gauss
    return fc.solve((u.diff(x, 2) - sp.exp(4 * x)) * v * rule == 0, [fc.DirichletBC(V, 0)])


def fourier(N, count):
    """-u'' + u' + u = exp(sin x), periodic. The unknowns are 2 N + 1 numbers, and the rule has `count` even steps."""
    R = fc.FunctionSpace(fc.interval(0, 2 * np.pi, 1), "R", 0, shape=2 * N + 1)
    modes = sp.Matrix([1, *(wave(k * x) for k in range(1, N + 1) for wave in (sp.cos, sp.sin))])
    u, v = dot(fc.TrialFunction(R), modes), dot(fc.TestFunction(R), modes)
    rule = dx(rule=(np.arange(count) / count, np.full(count, 1 / count)))
    return dot(fc.solve((-u.diff(x, 2) + u.diff(x) + u - sp.exp(sp.sin(x))) * v * rule == 0), modes)


methods = {"collocation": -1.644376199279, "Galerkin": -1.644163543789, "tau": -1.643929974084}
for method, expected in methods.items():
    check(f"Chebyshev {method}", fc.evaluate(chebyshev(8, method), 0), expected)
check("Fourier Galerkin", fc.evaluate(waves := fourier(4, 64), 0), 0.994718096726)
check("Fourier collocation", fc.evaluate(fourier(4, 9), 0), 0.994720949595)

# Stokes flow by collocation. The pressure has spurious modes, which least squares leave out; the velocity is unique.
square = fc.rectangle((-1, -1), (1, 1), 1, "quadrilateral")
W = fc.FunctionSpace(square, "P", 8, shape=2) * fc.FunctionSpace(square, "P", 8)
(u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
F = (dot(laplace(u) - u - grad(p) - sp.Matrix([y * sp.exp(x), 0]), v) + q * div(u)) * lobatto
flow = fc.solve(F == 0, [fc.DirichletBC(W.sub(0), 0)], solver=lambda A, b: np.linalg.lstsq(A.toarray(), b, 1e-11)[0])
check("Stokes", fc.evaluate(flow[0], [0, 0.5]), -0.028982794582)

left, middle, right = panels(1, 3, (13, 3.8))
degrees, exact = range(4, 9 if SMALL else 25, 4), (sp.exp(4 * x) - x * np.sinh(4) - np.cosh(4)) / 16
for method in methods:
    left.semilogy(degrees, [fc.error_norm(chebyshev(N, method), exact) for N in degrees], "o-", label=method)
left.set(xlabel="degree", ylabel="L2 error", title="Chebyshev")
left.legend()
points = np.linspace(0, 2 * np.pi, 100)
middle.plot(points, fc.evaluate(waves, points[:, None]))
middle.set_title("Fourier")
fc.plot(flow.split()[0], right, title="Stokes by collocation")
finish()
