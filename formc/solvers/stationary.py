"""`solve` and `project`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from formc.algebra.sharing import sharing_of
from formc.arrays import Array, promoted
from formc.assembly.constraints import Conditions
from formc.assembly.interpolation import split_value
from formc.assembly.kept import Kept
from formc.assembly.sampling import Value, as_expression
from formc.assembly.systems import System, right_side, spaces_of
from formc.errors import FormError, choices
from formc.language.data import Data, Definitions, Params, fill
from formc.language.fields import Field, Info, new_field
from formc.language.forms import Equation, Form
from formc.language.functions import Component, TestFunction, TestFunctions, TrialFunction, TrialFunctions
from formc.language.leaves import Expr
from formc.language.printing import quote
from formc.language.supports import own_measure
from formc.language.transforms import (
    derivative,
    filled,
    frozen_coefficients,
    lhs,
    refuse_nonlinear_trial,
    rhs,
    with_field,
)
from formc.language.walks import entries, nodes
from formc.memos import Recent, memo
from formc.mesh.ranks import Ranks
from formc.solvers import progress
from formc.solvers.iterates import Callback, checked_callback, iterating
from formc.solvers.layout import Layout
from formc.solvers.linear import Legacy, LinearSystem
from formc.solvers.means import Balanced, FreeConstants, targets_of
from formc.solvers.newton import NEWTON_STEPS, Newton
from formc.solvers.options import Options, PreconditionerChoice, SolverChoice
from formc.spaces.space import FunctionSpace, Space, Subspace, as_space

_ITERATIONS = {"newton": NEWTON_STEPS, "picard": 200}


def solve(
    equation: Equation,
    bcs: Conditions = (),
    params: Params = None,
    *,
    solver: SolverChoice = "auto",
    zero_mean: FreeConstants = None,
    condense: bool = False,
    unknown: Field | None = None,
    preconditioner: PreconditionerChoice = "auto",
    nonlinear: str = "newton",
    rtol: float = 1e-10,
    max_iterations: int | None = None,
    line_search: bool = True,
    callback: Callback = None,
) -> Field:
    """Solve `a == L` or `F == 0`, and return a Field whose `info` says how it went.

    `solver` is "auto", "direct", "cg", "minres", "gmres" or a callable `(A, b) -> x`; on a distributed mesh,
    also a dictionary of PETSc options. `preconditioner` is "auto", "none", "jacobi", "ilu", "amg", "multigrid",
    "block", "auxiliary", "downwind", or a callable `A -> M` or `(A, dofs) -> M`.
    `zero_mean` is True, or a part such as `W.sub(1)`, whose constant is free. `condense`
    eliminates the unknowns of single cells first.

    With `unknown=w` the form may be nonlinear in the Field w, which holds the start and receives the
    solution; after a failure it is as it was. `nonlinear` is "newton" or "picard", and `max_iterations`
    limits that iteration instead of the Krylov method's. With `line_search=False` it takes only full
    steps. `callback` is called with the Field after each step.

    >>> uh = fc.solve(dot(grad(u), grad(v)) * dx == 0, [fc.DirichletBC(V, x + y)])
    >>> round(fc.evaluate(uh, [0.25, 0.5]), 12)
    0.75
    """
    return Problem(
        equation,
        bcs,
        solver=solver,
        zero_mean=zero_mean,
        condense=condense,
        unknown=unknown,
        preconditioner=preconditioner,
        nonlinear=nonlinear,
        rtol=rtol,
        max_iterations=max_iterations,
        line_search=line_search,
        callback=callback,
    ).solve(params)


class Problem:
    """`solve`, made ready once for many calls. It takes the same arguments, but for `params`.

    The matrix of a linear problem is assembled and factorised again only if a parameter, a Field or a callable in it
    has changed, and so is the right side. Each call returns a new Field, or else `unknown`.

    >>> k = sp.Symbol("k")
    >>> problem = fc.Problem(u * v * dx == k * v * dx)
    >>> [problem.solve({k: value}).info.factorisations for value in (1, 2)]
    [1, 0]
    """

    def __init__(
        self,
        equation: Equation,
        bcs: Conditions = (),
        *,
        solver: SolverChoice = "auto",
        zero_mean: FreeConstants = None,
        condense: bool = False,
        unknown: Field | None = None,
        preconditioner: PreconditionerChoice = "auto",
        nonlinear: str = "newton",
        rtol: float = 1e-10,
        max_iterations: int | None = None,
        line_search: bool = True,
        callback: Callback = None,
    ) -> None:
        F, balanced = residual_of(equation), isinstance(zero_mean, Balanced)
        options = Options(rtol=rtol, max_iterations=max_iterations, condense=condense, balanced=balanced)
        options = options.with_solver(solver, preconditioner)
        if nonlinear not in _ITERATIONS:
            raise FormError(f"There is no nonlinear iteration {nonlinear!r}. {choices(nonlinear, _ITERATIONS)}")
        if line_search not in (True, False):
            raise FormError(f"`line_search` is True or False, not {line_search!r}.")
        self._solve: Callable[[Params], Field]
        if unknown is None:
            if callback is not None:
                raise FormError("`callback` follows the steps of a nonlinear iteration, which needs unknown=w.")
            self._solve = _Linear(F, bcs, options, zero_mean)
        else:
            bcs = list(bcs) if isinstance(bcs, Iterator) else bcs  # They are read at each call.
            limit, options = max_iterations or _ITERATIONS[nonlinear], replace(options, max_iterations=None)
            iteration = _Iteration(nonlinear, limit, line_search, checked_callback(callback))
            self._solve = lambda params: _nonlinear(F, unknown, bcs, params, options, zero_mean, iteration)
        self._ranks = F.mesh.ranks if F.mesh else Ranks()

    def solve(self, params: Params = None) -> Field:
        with progress.shown("Solving", self._ranks):
            return self._solve(params)


class _Linear:
    def __init__(self, F: Form, bcs: Conditions, options: Options, zero_mean: FreeConstants) -> None:
        a, L = sides_of(F)
        system = System(*spaces_of(a), bcs, options.condense)
        space, self.constraints = system.space, system.constraints
        self.layout = Layout.of(space, self.constraints.held, a.arguments[1].names)
        self.options, self.targets = options, targets_of(zero_mean, space)
        self.matrix, self.load = Kept(a, system.matrix), Kept(right_side(a, L), system.vector)
        self._systems: Recent[Hashable, LinearSystem] = Recent()

    def __call__(self, params: Params) -> Field:
        data, info = Data.of(params), Info()
        b, prescribed, A = self.load.at(data).value, self.constraints.values(data), self.matrix.at(data)
        system = self._systems.get(A.key, lambda: LinearSystem(A.value, self.layout, self.options, self.targets, info))
        system.info = info
        try:
            values = system.solve(b, prescribed)
        except BaseException:  # It may have stopped halfway through its choice of a solver.
            self._systems.discard(A.key)
            raise
        field = new_field(self.layout.space, self.layout.names, dtype=values.dtype)
        field.values, field.info = values, info
        return field


def residual_of(equation: Equation) -> Form:
    if not isinstance(equation, Equation):
        raise FormError(f"solve needs an equation, a == L or F == 0, and got {quote(equation)}.")
    # A loop may solve one equation many times; the forms derived from it keep their assemblers. Holding the
    # equation keeps its right side alive, and so its id.
    return _residuals(equation.left).get(id(equation.right), lambda: (equation.residual, equation))[0]


@memo
def _residuals(left: Form) -> Recent[int, tuple[Form, Equation]]:
    return Recent()


@memo
def sides_of(F: Form) -> tuple[Form, Form]:
    if not F.test:
        raise FormError(f"{quote(F)} lacks a test function. To minimise an energy, solve derivative(E, w) == 0.")
    if not F.trial:
        raise FormError("The equation has no trial function. If it is an equation for a Field w, pass unknown=w.")
    return lhs(F), rhs(F)


def linearised(F: Form, w: Field, params: Params, method: str) -> tuple[Form, Form]:
    """The residual in the Field w alone, and the bilinear form that an iteration solves with."""
    if not isinstance(w, Field):
        raise FormError(f"`unknown` must be a Field, not {quote(w)}. For a linear problem, leave it out.")
    definitions = Data.of(params).definitions
    return _linearisations(F).get((method, w, definitions), lambda: _linearise(F, w, definitions, method))


@memo
def _linearisations(F: Form) -> Recent[tuple[str, Field, Definitions], tuple[Form, Form]]:
    return Recent()


def _linearise(F: Form, w: Field, definitions: Definitions, method: str) -> tuple[Form, Form]:
    given = filled(F, definitions)  # Open data may hold the unknown.
    residual = with_field(given, w)
    found = nodes(*(term.integrand for term in residual.integrals))
    present = {node.identity for node in found if isinstance(node, Component)}
    if not residual.test or not present & {leaf.identity for leaf in entries(w)}:
        raise FormError(f"The equation must hold a test function and the unknown {w.name!r}, and it lacks one of them.")
    if given.trial and w.function.is_complex:
        refuse_nonlinear_trial(given)
    if method == "newton":
        return residual, derivative(residual, w)
    return residual, lhs(given) if given.trial else frozen_coefficients(residual, w)


class _Iteration(NamedTuple):
    method: str
    limit: int
    line_search: bool
    callback: Callable[[Field], object]


def _nonlinear(
    F: Form,
    w: Field,
    bcs: Conditions,
    params: Params,
    options: Options,
    zero_mean: FreeConstants,
    iteration: _Iteration,
) -> Field:
    method, limit, line_search, callback = iteration
    residual, jacobian = linearised(F, w, params, method)
    system = System(*spaces_of(jacobian), bcs, options.condense)
    layout = Layout.of(system.space, system.constraints.held, w.names)
    targets, info, data = targets_of(zero_mean, system.space), Info(), Data.of(params)

    def residual_at(x: Array) -> Array:
        w.values[:] = x
        return _checked(w, system.vector(residual, data))

    def linearise(x: Array) -> LinearSystem:
        w.values[:] = x
        return LinearSystem(system.matrix(jacobian, data), layout, options, targets, info)

    with iterating(w, info, callback) as after_step:
        newton = Newton(
            residual_at, linearise, layout, options, info, limit, Legacy(), method.title(), line_search, after_step
        )
        w.values[:] = newton.solve(w.values.copy(), _checked(w, system.constraints.values(data)))
    return w


def _checked(w: Field, values: Array) -> Array:
    if values.dtype.kind == "c":
        w.require_complex("its equation or a condition is complex")
    return promoted(values, w.values)


def project(
    expr: Value, V: Space | Subspace, params: Params = None, *, bcs: Conditions = (), name: str | None = None
) -> Field:
    """The Field nearest to `expr` in L2. `expr` is anything that `interpolate` takes.

    >>> mean = fc.project(x, fc.FunctionSpace(mesh, "R", 0))
    >>> mean.values.round(12).tolist()
    [0.5]
    """
    space = as_space(V)
    values = split_value(expr, space) if len(space.parts) > 1 else [(expr, {})]
    F, params = Form([]), dict(params or {})
    pieces = zip(space.parts, TrialFunctions(space), TestFunctions(space), values)
    for p, (part, u, v, (value, shared)) in enumerate(pieces):
        components, functions = as_expression(value, part.shape, space.mesh, label=f"part {p}")
        params, measure = params | shared | functions, own_measure(part)
        if part.family != "Quadrature":
            components = _between_the_points(components, part, params)
        for trial, test, component in zip(entries(u), entries(v), components):
            F += (trial * test - component * test) * measure
    # Whatever the mesh, a mass matrix is close to its diagonal.
    is_large = sharing_of(space).count > 20_000 and space.mesh.dim > 1
    solver, preconditioner = ("cg", "jacobi") if is_large or space.mesh.ranks.is_distributed else ("auto", "auto")
    solution = solve(F == 0, bcs, params, solver=solver, preconditioner=preconditioner, rtol=1e-13)
    field = Field(space, name, solution.values.dtype)
    field.values, field.info = np.asarray(solution.values), solution.info
    return field


def _between_the_points(components: list[Expr], space: FunctionSpace, params: Params) -> list[Expr]:
    """Values at quadrature points, as the polynomial on each cell that fits them. Other expressions stay as they are.

    Their rule may be too low for the test functions of the `space`, and would then not even keep a constant.
    """
    leaves = nodes(*(fill(component, Data.of(params).definitions) for component in components))
    degrees = [leaf.home.degree for leaf in leaves if isinstance(leaf, Component) and leaf.home.family == "Quadrature"]
    if not degrees:
        return components
    fits = space.sibling("DG", degrees[0] // 2)
    u, v, measure = TrialFunction(fits), TestFunction(fits), own_measure(fits)(degree=degrees[0])
    return [solve(u * v * measure == own * v * measure, (), params) if own != 0 else own for own in components]
