"""The whole problems, and their data as plain arrays that every contender is given."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from workloads import grid, unstructured


@dataclass(frozen=True)
class Case:
    form: str
    cell: str
    degree: int
    n: int
    known: float | None = None  # The integral of |u|^2 from DOLFINx and NGSolve, on a mesh with other random moves.
    graded: bool = False  # A Gmsh mesh, whose cells shrink twenty times towards a corner.
    rough: bool = False  # The leading coefficient varies at random over eight orders, from cell to cell.

    @property
    def is_flow(self):
        return self.form in ("stokes", "navier_stokes")

    @property
    def is_definite(self):
        return self.form in ("poisson", "elasticity", "maxwell", "neo_hooke", "heat")


ELEVEN = {
    "poisson-p2-2d": Case("poisson", "triangle", 2, 300, 1.70251052e-3),
    "poisson-p1-3d": Case("poisson", "tetrahedron", 1, 64, 6.22920644e-4),
    "elasticity-p2-3d": Case("elasticity", "tetrahedron", 2, 16, 1.01737921e-4),
    "supg-p2-2d": Case("supg", "triangle", 2, 250, 0.111906872),
    "stokes-2d": Case("stokes", "triangle", 2, 128, 3.11430174e-5),
    "stokes-3d": Case("stokes", "tetrahedron", 2, 13, 7.15695125e-5),
    "darcy-3d": Case("darcy", "tetrahedron", 1, 22, 2.02674587e-2),
    "maxwell-3d": Case("maxwell", "tetrahedron", 1, 22, 6.33362964e-3),
    "navier-stokes-2d": Case("navier_stokes", "triangle", 2, 64, 4.86488266e-2),
    "neo-hooke-3d": Case("neo_hooke", "tetrahedron", 2, 9, 1.417612e-3),
    "heat-2d": Case("heat", "triangle", 2, 128, 1.63556046e-3),
}


def _relatives(name, n, n_graded, n_higher):
    case = replace(ELEVEN[name], known=None)
    return {
        f"{name}-graded": replace(case, n=n_graded, graded=True),
        f"{name}-higher": replace(case, n=n_higher, degree=case.degree + 1),
        f"{name}-rough": replace(case, n=n, rough=True),
    }


RELATIVES = (
    _relatives("poisson-p1-3d", 40, 36, 24)
    | _relatives("stokes-2d", 128, 90, 80)
    | _relatives("stokes-3d", 13, 9, 8)
    | _relatives("darcy-3d", 22, 16, 13)
    | _relatives("maxwell-3d", 22, 16, 12)
)
# Each has about ten times the unknowns of its namesake.
LARGER = {
    f"{name}-larger": replace(ELEVEN[name], n=n, known=None)
    for name, n in {"darcy-3d": 48, "stokes-3d": 29, "maxwell-3d": 48}.items()
}
CASES = ELEVEN | RELATIVES | LARGER


def data(case, n):
    """The mesh, its boundary and the coefficient. NGSolve needs the boundary's facets; the others find them."""
    dim = 2 if case.cell == "triangle" else 3
    points, cells = unstructured(n, dim, grading=20) if case.graded and n > 3 else grid(case.cell, n)
    facets = np.vstack([cells[:, list(corners)] for corners in combinations(range(dim + 1), dim)])
    on_a_side = [np.isclose(points, side)[facets].all(axis=1).any(axis=1) for side in (0, 1)]
    boundary = facets[on_a_side[0] | on_a_side[1]]
    coefficient = 10 ** np.random.default_rng(0).uniform(-4, 4, len(cells) * case.rough)
    return {"points": points, "cells": cells, "boundary": boundary, "coefficient": coefficient}
