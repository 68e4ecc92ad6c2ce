"""The stabilisation parameter of SUPG and GLS."""

import sympy as sp

from formc.errors import FormError
from formc.language.expressions import scalar, shape_of, tensor
from formc.language.geometry import CellDiameter
from formc.language.leaves import Expr, ExprLike
from formc.language.naming import Label, Named
from formc.language.printing import quote
from formc.language.walks import entries
from formc.spaces.space import FunctionSpace, Subspace, as_space


def supg_tau(b: ExprLike, diffusion: ExprLike, V: FunctionSpace | Subspace) -> Expr:
    """h/(2|b|) (coth Pe - 1/Pe), with Pe = |b| h/(2 diffusion) and h the cell diameter over V's degree.

    It takes its limit where the velocity or the diffusion is zero, and is zero where both are. It is
    `named` tau.

    >>> line = fc.FunctionSpace(fc.unit_interval(1), "P", 1)
    >>> round(fc.assemble(2 * fc.supg_tau(1, 1 / 2000, line) * dx), 12)
    0.999
    """
    space, b, diffusion = as_space(V), tensor(b), scalar(diffusion, "The diffusion of supg_tau")
    if not isinstance(space, FunctionSpace):
        raise FormError("supg_tau needs one part of a mixed space, such as W.sub(0), to take the degree from.")
    if len(shape_of(b)) > 1 or len(entries(b)) != space.mesh.geometry.dim:
        raise FormError(f"The velocity {quote(b)} must have {space.mesh.geometry.dim} components, like the mesh.")
    if diffusion.is_negative:
        raise FormError(f"The diffusion of supg_tau must not be negative, and it is {diffusion}.")
    h = CellDiameter(space.mesh) / max(space.degree, 1)
    squared = sp.Add(*(component**2 for component in entries(b)))
    if squared.is_zero:
        return Named(Label("tau"), sp.Piecewise((h**2 / (12 * diffusion), diffusion > 0), (0, True)))
    speed = _named_unless_plain("speed", sp.sqrt(squared))
    advective = sp.Piecewise((h / (2 * speed), squared > 0), (0, True))
    if diffusion.is_zero:
        return Named(Label("tau"), advective)
    peclet = Named(Label("Pe"), speed * h / (2 * diffusion))
    square = Named(Label("Pe_squared"), squared * h**2 / (4 * diffusion**2))
    tau = sp.Piecewise(
        (Named(Label("tau_without_diffusion"), advective), diffusion <= 0),
        (Named(Label("tau_for_small_Pe"), h**2 / (4 * diffusion) * _small_peclet(square)), 2 * speed * h < diffusion),
        (h / (2 * speed) * (1 / sp.tanh(peclet, evaluate=False) - 1 / peclet), True),
    )
    return Named(Label("tau", brief=True, gist=("supg_tau", "Pe")), tau)


def _named_unless_plain(name: str, value: Expr) -> Expr:
    return value if value.is_Atom else Named(Label(name, brief=True), value)


def _small_peclet(square: Expr) -> Expr:
    """(coth Pe - 1/Pe)/Pe by Lambert's continued fraction, for Pe below 1/4, where the closed form loses digits.

    Unlike the power series it is no polynomial, so it does not raise the degree of the quadrature.
    """
    denominator = sp.Integer(13)
    for odd in (11, 9, 7, 5, 3):
        denominator = odd + square / denominator
    return 1 / denominator
