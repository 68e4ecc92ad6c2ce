"""Spaces and forms that several of the solvers' tests use."""

import formc as fc
from formc import div, dx, grad, inner


def pair(mesh, *element, **options):
    V = fc.FunctionSpace(mesh, *element, **options)
    return V, fc.TrialFunction(V), fc.TestFunction(V)


def stokes(mesh, velocity=("P", 2), pressure=("P", 1), viscosity=1):
    W = fc.FunctionSpace(mesh, *velocity, (mesh.dim,)) * fc.FunctionSpace(mesh, *pressure)
    (u, p), (v, q) = fc.TrialFunctions(W), fc.TestFunctions(W)
    return W, (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx, v
