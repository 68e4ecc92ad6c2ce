"""Domain decomposition and multilevel preconditioners, and the fill of a factorisation in three orders."""

import numpy as np
from common import SMALL, finish, panels
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

import formc as fc
from formc import dot, dx, grad


def poisson(mesh, where=None):
    V = fc.FunctionSpace(mesh, "P", 1)
    u, v = fc.TrialFunction(V), fc.TestFunction(V)
    return dot(grad(u), grad(v)) * dx, v * dx, [fc.DirichletBC(V, 0, where)]


def local_solves(A, dofs):
    """Exact ones, on the overlapping pieces (0, 5/8) and (3/8, 1). With n cells, dof i lies at i/n."""
    for inside in (dofs < 5 / 8 * len(dofs), dofs > 3 / 8 * len(dofs)):
        R = np.eye(len(dofs))[inside]
        yield R.T @ np.linalg.solve(R @ A @ R.T, R)


def additive(A, dofs):
    return sum(local_solves(A, dofs))


def multiplicative(A, dofs):
    first, second = local_solves(A, dofs)
    return first + second - second @ A @ first


def multilevel(A, dofs):
    """Diagonal scaling on the meshes of 2, 4, 8, ... cells."""
    spaces = [fc.FunctionSpace(fc.unit_interval(2**level), "P", 1) for level in range(1, len(dofs).bit_length())]
    prolongations = [fc.interpolation_matrix(V, spaces[-1])[dofs][:, 1:] for V in spaces]
    return sum(P @ sparse.diags_array(1 / (P.T @ A @ P).diagonal()) @ P.T for P in prolongations)


def spectrum(method, cells):
    """Of the preconditioned matrix of -u'' = 1, with u(0) = 0 and u'(1) = 0."""
    a, L, bcs = poisson(fc.unit_interval(cells), "left")
    steps = fc.solve(a == L, bcs, solver="gmres", preconditioner=method).info.iterations
    A = fc.assemble(a)[1:, 1:]
    values = np.linalg.eigvals(method(A, np.arange(1, cells + 1)) @ A.toarray()).real
    print(f"{method.__name__}, {cells} cells: condition number {values.max() / values.min():.6f}, {steps} iterations")
    return values


left, *others = panels(1, 4, (14, 3.5))
conditions, sizes = {}, [8, 16, 64, 512]
for method in (additive, multiplicative, multilevel):
    conditions[method] = [values.max() / values.min() for values in (spectrum(method, n) for n in sizes)]
    left.semilogx(sizes, conditions[method], "o-", label=method.__name__, base=2)
left.set(xlabel="cells", ylabel="condition number")
left.legend()
assert np.allclose(conditions[additive], 8.872983)
assert np.allclose(np.delete(conditions[multilevel], 1), [8.870128, 12.240783, 14.238361])
assert np.isclose(abs(1 - spectrum(multiplicative, 16)).max(), 0.6)  # The factor by which a sweep lowers the error.


def dissected(points, rows):
    """The two halves of a grid, each in this order, and then the line between them."""
    if len(rows) <= 2:
        return rows
    along = points[rows, np.ptp(points[rows], axis=0).argmax()]
    cut = np.sort(along)[len(rows) // 2]
    return np.concatenate(
        [dissected(points, rows[along < cut]), dissected(points, rows[along > cut]), rows[along == cut]]
    )


mesh = fc.unit_square(32 if SMALL else 48)
A, every, fill = sparse.csr_matrix(fc.assemble_system(*poisson(mesh))[0]), np.arange(len(mesh.points)), {}
A = A.multiply(abs(A) > 1e-12)  # The five-point stencil.
orders = {"natural": every, "reverse Cuthill-McKee": reverse_cuthill_mckee(A)}
orders["nested dissection"] = dissected(mesh.points, every)
for axes, (name, order) in zip(others, orders.items()):
    factor = splu(A[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0).L
    fill[name] = factor.nnz
    axes.spy(factor, markersize=0.05)
    axes.set(title=f"{name}: {factor.nnz:,}", xticks=[], yticks=[])
print("Entries of the factor:", fill)
assert list(fill.values()) == sorted(fill.values(), reverse=True)
finish()
