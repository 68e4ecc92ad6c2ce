"""The stabilisation parameter of SUPG and GLS."""

import sympy as sp

from formc.errors import FormError
from formc.language.expressions import entries, quote, scalar, shape_of, tensor
from formc.language.geometry import CellDiameter
from formc.language.leaves import Expr
from formc.spaces.space import FunctionSpace, Subspace, as_space

# (coth Pe - 1/Pe)/Pe in powers of Pe^2. Below Pe = 1/4 it is good to 1e-13, and the closed form is not.
_SERIES = [4**k * sp.bernoulli(2 * k) / sp.factorial(2 * k) for k in range(1, 7)]


def supg_tau(b: Expr, diffusion: Expr, V: FunctionSpace | Subspace) -> Expr:
    """h/(2|b|) (coth Pe - 1/Pe), with Pe = |b| h/(2 diffusion) and h the cell diameter over V's degree.

    It takes its limit where the velocity or the diffusion is zero, and is zero where both are.

    >>> line = fc.FunctionSpace(fc.unit_interval(1), "P", 1)
    >>> round(fc.assemble(2 * fc.supg_tau(1, 1 / 2000, line) * dx), 12)
    0.999
    """
    space, b, diffusion = as_space(V), tensor(b), scalar(diffusion, "The diffusion of supg_tau")
    if not isinstance(space, FunctionSpace):
        raise FormError("supg_tau needs one part of a mixed space, such as W.sub(0), to take the degree from.")
    if len(shape_of(b)) > 1 or len(entries(b)) != space.mesh.dim:
        raise FormError(f"The velocity {quote(b)} must have {space.mesh.dim} components, like the mesh.")
    if diffusion.is_negative:
        raise FormError(f"The diffusion of supg_tau must not be negative, and it is {diffusion}.")
    h = CellDiameter(space.mesh) / max(space.degree, 1)
    squared = sp.Add(*(component**2 for component in entries(b)))
    speed = sp.sqrt(squared)
    advective = sp.Piecewise((h / (2 * speed), squared > 0), (0, True))
    if diffusion.is_zero:
        return advective
    peclet = speed * h / (2 * diffusion)
    series = sp.S.Zero
    for coefficient in reversed(_SERIES):
        series = coefficient + series * squared * h**2 / (4 * diffusion**2)
    diffusive = h**2 / (4 * diffusion) * series
    if squared.is_zero:
        return sp.Piecewise((diffusive, diffusion > 0), (0, True))
    return sp.Piecewise(
        (advective, diffusion <= 0),
        (diffusive, 2 * speed * h < diffusion),
        (h / (2 * speed) * (1 / sp.tanh(peclet, evaluate=False) - 1 / peclet), True),
    )
