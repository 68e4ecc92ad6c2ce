"""Smooth functions without any symmetry, and solutions made of them that meet a form's constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import sympy as sp
from sympy.abc import t, x, y, z

from formc.arrays import Array
from formc.assembly.domains import boundary_sides
from formc.errors import FormError
from formc.language.calculus import by_atom, partial
from formc.language.data import fill
from formc.language.functions import Component, replace_functions
from formc.language.leaves import AXES, Expr, Leaf
from formc.language.operators import curl
from formc.language.slots import OpenData
from formc.language.walks import entries, nodes
from formc.verify.derivation import definitions
from formc.verify.expectations import time_orders
from formc.verify.levels import is_linear
from formc.verify.problem import Problem
from formc.verify.sites import Site, normal_of
from formc.verify.statement import Statement
from formc.verify.terms import data_names, highest_order

Solution = dict[Component, Expr]
Wall = tuple[int, int]  # An axis, and its low or its high end.


class Solutions:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.mesh, self.dim = problem, problem.mesh, problem.mesh.geometry.dim
        self.low, high = ([sp.nsimplify(end, rational=True) for end in ends.tolist()] for ends in self.mesh.bounds())
        self.lengths = [end - start for start, end in zip(self.low, high)]
        self.length = sp.Rational(f"{float(max(self.lengths)):.1g}")
        self.is_transient = any(time_orders(problem.form.terms(), len(problem.unknowns)))
        # Strains must stay small, lest a nonlinear material turn inside out.
        self.amplitude = sp.S.One if is_linear(problem.form) else self.length / 10

        gluings = max((part.gluings for part in problem.trial.space.parts), key=len)
        still_there = self._walls_of(boundary_sides(self.mesh, gluings), exactly=False)
        glued = self._walls_of(boundary_sides(self.mesh, ()), exactly=False) - still_there
        self.periodic = {axis for axis, _ in glued}
        if len(self.periodic) < len(gluings):
            raise FormError("formc can pick a periodic solution only along the axes. Give `exact`.")

    def _walls_of(self, sides: Array, exactly: bool) -> set[Wall]:
        """The faces of the bounding box on which some of the sides lie. If `exactly`, all must, or there are none."""
        corners, bounds = self.mesh.points[self.mesh.topology.side_vertices(sides)], self.mesh.bounds()
        reach = 1e-10 * float(self.length)
        on = {
            (axis, end): (abs(corners[..., axis] - bounds[end][axis]) < reach).all(axis=1)
            for axis, end in product(range(self.dim), (0, 1))
            if self.lengths[axis] > reach
        }
        if exactly and not np.any([*on.values()], axis=0).all():
            return set()
        return {wall for wall in on if on[wall].any()}

    def _share(self, axis: int) -> Expr:
        """From 0 to 1 across the mesh."""
        return ((x, y, z)[axis] - self.low[axis]) / self.lengths[axis]

    def _coordinate(self, axis: int, level_at: frozenset[Wall]) -> Expr:
        """A function of one coordinate, of order 1, that is periodic if it must be, and level at some walls."""
        share, ends = self._share(axis), {end for own, end in level_at if own == axis}
        if axis in self.periodic:
            return sp.sin(2 * sp.pi * share + 1) / 4
        if ends:
            return sp.cos(sp.pi * share) / 2 if len(ends) == 2 else (share - ends.pop()) ** 2
        origin = sp.Rational(f"{float(self.low[axis] / self.length):.1f}")
        return (x, y, z)[axis] / self.length - origin

    def smooth(self, k: int, level_at: frozenset[Wall] = frozenset(), in_time: bool = True) -> Expr:
        """The k-th of a family of functions that lie between -2 and 2."""
        X = [self._coordinate(axis, level_at) for axis in range(self.dim)]
        phase = sum((1 + sp.Rational((axis + k) % 3, 2)) * own for axis, own in enumerate(X))
        return sp.sin(phase + k + 1 + 2 * t * int(self.is_transient and in_time)) * sp.exp(X[k % self.dim] / 2)

    def coefficient(self, k: int) -> Expr:
        return sp.Rational(6, 5) + self.smooth(k + 7, in_time=False) / 4

    def unconstrained(self, shape: Callable[[int], Expr] | None = None, offset: Expr = sp.S.Half) -> Solution:
        """A scalar stays between 0 and 1, where most nonlinear laws are defined. A trace follows its function."""
        shape, trial = shape or self.smooth, self.problem.trial
        solution: Solution = {}
        for leaves in trial.components:
            for leaf in leaves:
                k = len(solution)
                solution[leaf] = self.amplitude * shape(k) if leaf.home.shape else offset + shape(k) / 4
                if leaf.home.family == "R":
                    solution[leaf] = sp.Rational(3 + k, 11)
        for leaves in (leaves for leaves in trial.components if leaves[0].home.family == "Trace"):
            alike = (own for own in trial.components if own[0].home.shape == leaves[0].home.shape)
            model = next((own for own in alike if own[0].home.family not in ("Trace", "R")), leaves)
            solution |= {leaf: solution[other] for leaf, other in zip(leaves, model)}
        return solution

    def fitting(self, draft: Statement) -> Iterator[Solution]:
        """Solutions that meet the equations without data. The later ones try for the natural conditions too."""
        yield self._constrained(draft, self.smooth, self.smooth, sp.S.Half)
        if not (bare := [site for site in draft.sites.boundary if _is_unbalanced(draft, site)]):
            return
        walls = frozenset(self._walls_of(np.concatenate([site.members for site in bare]), exactly=True))
        if not walls:
            return
        level = self._constrained(draft, lambda k: self.smooth(k, walls), self.smooth, sp.S.Half)
        yield {leaf: value * sp.Mul(*(self._tilt(site, leaf) for site in bare)) for leaf, value in level.items()}
        if len(walls) <= 2:  # With more factors, the solution would need fine meshes.
            gap = sp.Mul(*(self._share(axis) - end for axis, end in walls))
            yield self._constrained(
                draft, lambda k: gap**2 * self.smooth(k), lambda k: gap**3 * self.smooth(k), sp.S.Zero
            )

    def _tilt(self, site: Site, leaf: Component) -> Expr:
        """A factor that is 1 at the walls, and gives a level function the slope that Robin's condition asks for."""
        equation = site.equations.get(self.problem.test.components[leaf.part][leaf.index], sp.S.Zero)
        factors = []
        for axis, end in self._walls_of(site.members, exactly=True):
            normal = {n: sp.Integer(2 * end - 1 if k == axis else 0) for k, n in enumerate(normal_of(self.mesh))}
            by_value, by_slope = (by_atom(equation, own).xreplace(normal) for own in (leaf, leaf.partial(AXES[axis])))
            if by_slope != 0 and not any(isinstance(node, Leaf | OpenData) for node in nodes(by_value, by_slope)):
                s = self._share(axis)
                factors.append(1 - by_value / by_slope * self.lengths[axis] * (s - end) * (s - 1 + end) ** 2)
        return sp.Mul(*factors)

    def _constrained(
        self, draft: Statement, shape: Callable[[int], Expr], potential: Callable[[int], Expr], offset: Expr
    ) -> Solution:
        solution, groups, parts = self.unconstrained(shape, offset), _relations(draft), self.problem.trial.components
        for leaves in parts:
            if self.dim > 1 and any(len(group) == 1 and _is_divergence(group[0], leaves) for group in groups):
                stream = potential(0) if self.dim == 2 else sp.Matrix([potential(k) for k in range(3)])
                solution |= dict(zip(leaves, entries(self.amplitude * self.length * curl(stream, self.dim))))
        formulas: Solution = {}
        for leaves in sorted(parts, key=lambda own: -len(own)):  # A flux follows from its potential, not the reverse.
            for group in groups:
                if found := _solved_for(leaves, [replace_functions(equation, formulas) for equation in group]):
                    formulas = {leaf: replace_functions(value, found) for leaf, value in formulas.items()} | found
                    groups.remove(group)
                    break
        return solution | {leaf: replace_functions(value, solution) for leaf, value in formulas.items()}


def _is_unbalanced(draft: Statement, site: Site) -> bool:
    """Whether a natural condition holds no open data, and the draft's solution does not meet it."""
    equations = draft.equations(site).values()
    return not any(map(data_names, equations)) and any(draft.probe(site).values(e).any() for e in equations)


def _relations(draft: Statement) -> list[list[Expr]]:
    """The equations that no open data can balance, by part."""
    problem, site = draft.problem, draft.sites.cells[0]
    sources = [{(leaf.part, leaf.index): e for leaf, e in found.items()} for found in (draft.meant_pde, site.equations)]
    if any(isinstance(node, sp.Derivative) for node in nodes(*site.equations.values())):
        # In a least-squares form, a residual stands beside the plain test function.
        weak = draft.sites.galerkin_on(site)
        sources.append({(leaf.part, leaf.index): e for leaf, e in weak.items() if not any(leaf.orders)})
    groups = []
    for source, leaves in product(sources, problem.trial.components):
        keys = [(leaf.part, leaf.index) for leaf in leaves]
        if all(key in source for key in keys) and leaves[0].home.family != "R":
            group = [fill(fill(source[key], draft.laws), definitions(draft.given)) for key in keys]
            if not any(map(data_names, group)):
                groups.append(group)
    return groups


def _is_divergence(equation: Expr, leaves: list[Component]) -> bool:
    if leaves[0].home.shape != (leaves[0].mesh.geometry.dim,):
        return False
    slopes = [partial(leaf, axis) for leaf, axis in zip(leaves, AXES)]
    factor = by_atom(equation, slopes[0])
    return bool(factor != 0 and sp.expand(equation - factor * sp.Add(*slopes)) == 0)


def _solved_for(leaves: list[Component], equations: list[Expr]) -> Solution:
    """A part in terms of the others, if the equations are linear in it and hold none of its derivatives."""
    part, unknown = leaves[0].part, [n for n in nodes(*equations) if isinstance(n, Component)]
    if len(equations) != len(leaves) or all(leaf.part == part for leaf in unknown) or leaves[0].home.family == "R":
        return {}
    if highest_order(sp.Tuple(*equations), "trial", part) < 0 or any(any(n.orders) for n in unknown if n.part == part):
        return {}
    slopes = sp.Matrix([[by_atom(equation, leaf) for leaf in leaves] for equation in equations])
    if any(isinstance(n, Component) and n.part == part for n in nodes(slopes)) or sp.simplify(slopes.det()) == 0:
        return {}
    rest = sp.Matrix([replace_functions(equation, dict.fromkeys(leaves, sp.S.Zero)) for equation in equations])
    return dict(zip(leaves, -slopes.LUsolve(rest)))
