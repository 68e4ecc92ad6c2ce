"""Textbook formulations. Each takes a number `m`: 1 states it rightly, and -1 plants a mistake where m stands.

It returns the arguments of `manufacture`, and under "run" those of `run`. Most leave the solution to formc.
"""

import numpy as np
import sympy as sp
from meshes import awkward
from sympy.abc import t, x, y, z

import formc as fc
from formc import avg, curl, div, dK, dot, dS, ds, dx, grad, inner, jump, laplace, plus, sym, tr

f, g = sp.Function("f")(x, y), sp.Function("g")(x, y)
force, traction = (sp.Matrix([sp.Function(f"{name}{k}")(x, y) for k in range(2)]) for name in "fg")
eps, b = sp.Symbol("epsilon"), sp.Matrix([1 + y, 2 - x])
SMOOTH, SIDES = sp.sin(2 * x + y) * sp.exp(y / 2), ["left", "right", "top", "bottom"]
BOOK = {}


def entry(caught_as, **variants):
    """`caught_as` is what the report must say of the mistake."""

    def register(builder):
        for name, options in (variants or {"": {}}).items():
            BOOK[f"{builder.__name__} {name}".strip()] = (lambda m, options=options: builder(m, **options)), caught_as
        return builder

    return register


def on(*elements, mesh=None):
    mesh = mesh or fc.unit_square(3)
    spaces = [fc.FunctionSpace(mesh, *e[:3], **(e[3] if e[3:] else {})) for e in elements]
    W = spaces[0]
    for space in spaces[1:]:
        W = W * space
    return *fc.TrialFunctions(W), *fc.TestFunctions(W), fc.FacetNormal(mesh), fc.CellDiameter(mesh)


def kept(m):
    """The mistake is to leave a term out."""
    return int(m > 0)


DIFFERS, SIGN, UNBALANCED, INCONSISTENT = "does not state", "wrong sign", "do not balance", "does not vanish"


@entry(DIFFERS, P1={}, Q2={"element": ("P", 2), "cell": "quadrilateral"}, CR={"element": ("CR", 1)})
def reaction_diffusion(m, element=("P", 1), cell="triangle"):
    u, v, n, _ = on(element, mesh=awkward(cell, 3))
    F = ((1 + x**2) * dot(grad(u), grad(v)) + (m * u - f) * v) * dx + (2 * u - g) * v * ds("top")
    return {"F": F, "strong": {u: -div((1 + x**2) * grad(u)) + u - f}}


@entry(DIFFERS)
def poisson_in_3d(m):
    u, v, _, _ = on(("P", 1), mesh=fc.unit_cube(2))
    source = sp.Function("f")(x, y, z)
    return {"F": (dot(grad(u), grad(v)) - m * source * v) * dx, "strong": {u: -laplace(u) - source}}


@entry(DIFFERS)
def helmholtz(m):
    u, v, _, _ = on(("P", 2))
    return {"F": (dot(grad(u), grad(v)) - m * 9 * u * v - f * v) * dx, "strong": {u: -laplace(u) - 9 * u - f}}


@entry(DIFFERS)
def axisymmetric(m):
    u, v, _, _ = on(("P", 2), mesh=fc.rectangle((1, 0), (2, 1), (3, 3)))
    return {
        "F": (x ** kept(m) * dot(grad(u), grad(v)) - x * f * v) * dx,
        "strong": {u: -laplace(u) - u.diff(x) / x - f},
    }


@entry(DIFFERS)
def periodic(m):
    u, v, _, _ = on(("P", 2, (), {"periodic": [("left", "right")]}), mesh=fc.unit_square(4))
    return {"F": (dot(grad(u), grad(v)) + (m * u.diff(x) - f) * v) * dx, "strong": {u: -laplace(u) + u.diff(x) - f}}


@entry(DIFFERS)
def insulated_walls(m):
    u, v, _, _ = on(("P", 2))
    F = (dot(grad(u), grad(v)) + (m * u - f) * v) * dx
    return {"F": F, "dirichlet": "left", "strong": {u: -laplace(u) + u - f}}


@entry(DIFFERS)
def mean_by_a_multiplier(m):
    u, c, v, d, _, _ = on(("P", 1), ("R", 0))
    F = (dot(grad(u), grad(v)) + (m * c - f) * v + u * d) * dx - g * v * ds
    return {"F": F, "strong": {u: -laplace(u) + c - f}}


@entry(UNBALANCED)
def two_materials(m):
    u, v, _, _ = on(("P", 2), mesh=fc.unit_square(4).tag_cells("soft", x < 0.5).tag_cells("hard", x > 0.5))
    F = dot(grad(u), grad(v)) * dx("soft") + 10**m * dot(grad(u), grad(v)) * dx("hard") - f * v * dx - g * v * ds("top")
    return {"F": F, "exact": sp.sin(2 * x - 1) * sp.exp(y) * sp.Piecewise((10, x < 0.5), (1, True))}


@entry(DIFFERS)
def one_datum_on_two_sides(m):
    u, v, n, _ = on(("P", 1))
    F = (dot(grad(u), grad(v)) - f * v) * dx - g * v * ds("right") + (m * u - g) * v * ds("top")
    return {"F": F, "exact": SMOOTH, "strong": {"right": dot(grad(u), n) - g, "top": dot(grad(u), n) + u - g}}


@entry(UNBALANCED)
def source_on_an_interface(m):
    u, v, _, _ = on(("P", 2), mesh=fc.unit_square(4).tag_facets("joint", sp.Eq(x, 0.5)))
    F = (dot(grad(u), grad(v)) - f * v) * dx - kept(m) * g * v * dS("joint")
    return {"F": F, "exact": SMOOTH + abs(x - 0.5) * sp.cos(y)}


@entry("natural boundary condition")
def curved_wall(m):
    square = fc.rectangle((1, 0), (2, 1), (3, 6))
    r, angle = square.points.T
    u, v, _, _ = on(("P", 2), mesh=square.moved(r[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])))
    F = (dot(grad(u), grad(v)) - f * v) * dx + (1 - kept(m)) * u * v * ds("right")
    exact = (1 + (x**2 + y**2 - 4) ** 2 / 9) * (x + 2 * y) / sp.sqrt(x**2 + y**2)
    return {"F": F, "exact": exact, "dirichlet": ["left", "top", "bottom"], "strong": {u: -laplace(u) - f}}


@entry(
    SIGN,
    SUPG={"weight": lambda v: dot(b, grad(v))},
    SUPG_P1={"weight": lambda v: dot(b, grad(v)), "degree": 1},
    GLS={"weight": lambda v: dot(b, grad(v)) - eps * laplace(v) + v},
    ASGS={"weight": lambda v: dot(b, grad(v)) + eps * laplace(v) - v},
)
def stabilised(m, weight, degree=2):
    u, v, _, _ = on(("P", degree))
    F = (eps * dot(grad(u), grad(v)) + (dot(b, grad(u)) + u - f) * v) * dx
    residual = -eps * laplace(u) + dot(b, grad(u)) + u - f
    return {"F": F + m * fc.supg_tau(b, eps, u.function.space) * residual * weight(v) * dx}


@entry(INCONSISTENT)
def supg_with_a_plain_source(m):
    u, v, _, _ = on(("P", 2))
    F = (eps * dot(grad(u), grad(v)) + (dot(b, grad(u)) - 1) * v) * dx
    residual = -eps * laplace(u) + dot(b, grad(u)) - kept(m)
    return {"F": F + fc.supg_tau(b, eps, u.function.space) * residual * dot(b, grad(v)) * dx}


@entry(SIGN)
def supg_for_transport_written_backwards(m):
    u, v, _, h = on(("P", 1))
    return {"F": (f - dot(b, grad(u))) * (v + m * h / 4 * dot(b, grad(v))) * dx, "dirichlet": ["left", "bottom"]}


@entry(SIGN)
def supg_with_a_weight_of_first_order(m):
    u, v, _, h = on(("P", 1))
    F = (dot(grad(u), grad(v)) + (dot(b, grad(u)) - f) * (v + m * h / 4 * dot(b, grad(v)))) * dx
    return {"F": F, "run": {"expected": {u: {"L2": 1}}}}


@entry(SIGN)
def continuous_interior_penalty(m):
    u, v, n, h = on(("P", 1))
    F = (eps * dot(grad(u), grad(v)) + (dot(b, grad(u)) - f) * v) * dx
    return {"F": F + m * avg(h) ** 2 / 100 * jump(grad(u), n) * jump(grad(v), n) * dS}


@entry(SIGN)
def upwind_dg(m):
    u, v, n, _ = on(("DG", 1))
    flow = dot(b, plus(n))
    F = (-u * dot(b, grad(v)) - f * v) * dx + (flow * avg(u) + m * abs(flow) / 2 * jump(u)) * jump(v) * dS
    return {"F": F + (sp.Max(dot(b, n), 0) * u + sp.Min(dot(b, n), 0) * g) * v * ds}


@entry(SIGN, SIPG={"theta": 1}, NIPG={"theta": -1}, NIPG_even={"theta": -1, "degree": 2}, IIPG={"theta": 0})
def interior_penalty(m, theta, degree=1):
    u, v, n, h = on(("DG", degree))
    ju, jv, penalty = jump(u, n), jump(v, n), sp.Symbol("gamma") if theta > 0 else 10
    F = (dot(grad(u), grad(v)) - f * v) * dx
    F += (m * penalty / avg(h) * dot(ju, jv) - dot(avg(grad(u)), jv) - theta * dot(avg(grad(v)), ju)) * dS
    F += (penalty / h * (u - g) * v - dot(grad(u), n) * v - theta * dot(grad(v), n) * (u - g)) * ds
    return {"F": F, "run": {"expected": {u: {"L2": 2}}}}


@entry(SIGN)
def nitsche(m):
    u, v, n, h = on(("P", 2))
    F = (m * 50 / h * (u - g) * v - dot(grad(u), n) * v - dot(grad(v), n) * (u - g)) * ds
    return {"F": (dot(grad(u), grad(v)) - f * v) * dx + F}


@entry("natural boundary condition")
def nitsche_without_data(m):
    u, v, n, h = on(("P", 1))
    F = (20 / h * u * v - m * dot(grad(u), n) * v - dot(grad(v), n) * u) * ds
    return {"F": (dot(grad(u), grad(v)) - f * v) * dx + F}


@entry(SIGN)
def penalty_on_the_boundary(m):
    u, v, _, h = on(("P", 1))
    F = (dot(grad(u), grad(v)) - f * v) * dx + m * 100 / h**2 * (u - g) * v * ds
    return {"F": F, "run": {"allow_inconsistency": True}}


@entry(UNBALANCED)
def local_dg(m):
    s, u, r, v, n, h = on(("DG", 1, 2), ("DG", 1))
    F = (dot(s, r) + u * div(r) + dot(s, grad(v)) - f * v) * dx
    F -= (m * avg(u) * jump(r, n) + dot(avg(s) - 10 / avg(h) * jump(u, n), jump(v, n))) * dS
    return {"F": F - (g * dot(r, n) + (dot(s, n) - 10 / h * (u - g)) * v) * ds}


@entry("unstable pair")
def stokes_from_one_square(m):
    u, p, v, q, _, _ = on(("P", 1 + kept(m), 2), ("P", 1), mesh=fc.unit_square(1))
    return {"F": (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - dot(force, v)) * dx}


@entry(UNBALANCED)
def hybridisable_dg(m):
    u, trace, v, test, n, h = on(("DG", 1), ("Trace", 1))
    facets = 20 / h * (u - trace) * (v - test) - m * dot(grad(u), n) * (v - test) - dot(grad(v), n) * (u - trace)
    return {"F": (dot(grad(u), grad(v)) - f * v) * dx + facets * dK, "dirichlet": {trace: SIDES}}


@entry(UNBALANCED)
def plate_by_interior_penalty(m):
    u, v, n, h = on(("P", 3))

    def terms(weight, moment, slope, sign=1):
        return weight * slope(u) * slope(v) - sign * moment(u) * slope(v) - slope(u) * moment(v)

    F = (inner(grad(grad(u)), grad(grad(v))) - f * v) * dx
    F += terms(40 / avg(h), lambda w: avg(dot(grad(grad(w)) * n, n)), lambda w: jump(grad(w), n), m) * dS
    F += terms(80 / h, lambda w: dot(grad(grad(w)) * n, n), lambda w: dot(grad(w), n)) * ds
    return {"F": F, "dirichlet": SIDES}


@entry(DIFFERS)
def plate_by_ciarlet_and_raviart(m):
    u, w, v, r, _, _ = on(("P", 2), ("P", 2))
    F = (dot(grad(u), grad(v)) - m * w * v + dot(grad(w), grad(r)) - f * r) * dx
    return {"F": F, "dirichlet": {u: SIDES, w: SIDES}, "strong": {u: -laplace(u) - w, w: -laplace(w) - f}}


@entry(DIFFERS, RT={"element": ("RT", 1)}, BDM={"element": ("BDM", 1)}, RT2={"element": ("RT", 2)})
def darcy(m, element):
    s, p, r, q, n, _ = on(element, ("DG", element[1] - 1))
    k = 1 + x**2
    F = (dot(s, r) / k**m - p * div(r) - q * div(s) + f * q) * dx + g * dot(r, n) * ds(["left", "right"])
    return {"F": F, "strong": {s: s / k + grad(p), p: div(s) - f}}


@entry(UNBALANCED)
def hybridised_darcy(m):
    s, p, trace, r, q, test, n, _ = on(("RT", 1, (), {"broken": True}), ("DG", 0), ("Trace", 0))
    F = (dot(s, r) - p * div(r) - q * div(s) + f * q) * dx + (m * trace * dot(r, n) + test * dot(s, n)) * dK
    return {"F": F, "dirichlet": {trace: SIDES}}


@entry(DIFFERS + "|does not satisfy")
def least_squares(m):
    u, s, v, r, _, _ = on(("P", 1), ("RT", 1))
    F = (dot(s + m * grad(u), r + grad(v)) + (div(s) - f) * div(r)) * dx
    return {"F": F, "strong": {u: div(s) - f, s: s + grad(u)}}


@entry(DIFFERS)
def masud_and_hughes(m):
    u, p, v, q, n, _ = on(("P", 1, 2), ("P", 1))
    F = (dot(u, v) - p * div(v) + q * (div(u) - f) + dot(grad(q) - v, u + m * grad(p)) / 2) * dx + g * dot(v, n) * ds
    return {
        "F": F,
        "dirichlet": {p: SIDES},
        "strong": {u: u + grad(p), p: div(u) - f},
        "run": {"expected": {u: {"L2": 1}}},
    }


@entry(DIFFERS)
def elasticity(m):
    u, v, _, _ = on(("P", 2, 2))
    mu, lam = sp.symbols("mu lambda")
    stress = lambda factor: factor * mu * sym(grad(u)) + lam * tr(grad(u)) * sp.eye(2)  # noqa: E731
    F = (inner(stress(1 + kept(m)), grad(v)) - dot(force, v)) * dx - dot(traction, v) * ds("right")
    return {"F": F, "strong": {u: -div(stress(2)) - force}}


@entry(DIFFERS)
def elasticity_with_a_pressure(m):
    u, p, v, q, _, _ = on(("P", 2, 2), ("P", 1))
    F = (2 * inner(sym(grad(u)), grad(v)) - p * div(v) - q * (div(u) + m * p / 9) - dot(force, v)) * dx
    return {"F": F, "strong": {p: div(u) + p / 9}}


@entry(DIFFERS)
def neo_hooke(m):
    w = fc.Field(fc.FunctionSpace(fc.unit_square(2), "P", 2, 2), "w")
    F = fc.named("F", sp.eye(2) + grad(w))
    energy = inner(F, F) / 2 - m * sp.log(F.det()) + sp.log(F.det()) ** 2 * (1 + kept(m)) / 2 - dot(force, w)
    stress = F + (2 * sp.log(F.det()) - 1) * F.adjugate().T / F.det()
    return {"F": fc.derivative(energy * dx, w), "strong": {w: -div(stress) - force}}


@entry(DIFFERS, minimal_surface={"power": -sp.S.Half}, p_laplace={"power": 1})
def nonlinear_diffusion(m, power):
    u, v, _, _ = on(("P", 1))
    flux = lambda sign: (1 + dot(grad(u), grad(u))) ** (power if sign > 0 else power + 1) * grad(u)  # noqa: E731
    return {"F": (dot(flux(m), grad(v)) - f * v) * dx, "strong": {u: -div(flux(1)) - f}}


def flow(velocity=("P", 2), pressure=("P", 1)):
    u, p, v, q, n, h = on((*velocity, 2), pressure)
    return (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - dot(force, v)) * dx, u, p, v, q, h


@entry(
    "unstable pair|converges at rate|erratic",
    taylor_hood={},
    mini={"velocity": ("P+B", 1)},
    P2_P0={"pressure": ("DG", 0)},
)
def stokes(m, velocity=("P", 2), pressure=("P", 1)):
    return {"F": flow(velocity if m > 0 else ("P", 1), pressure)[0]}


@entry(SIGN, PSPG={"laplacian": 0}, GLS={"laplacian": 1}, douglas_wang={"laplacian": -1})
def equal_order_stokes(m, laplacian):
    F, u, p, v, q, h = flow(("P", 2), ("P", 2))
    return {"F": F - m * h**2 / 200 * dot(-laplace(u) + grad(p) - force, grad(q) - laplacian * laplace(v)) * dx}


@entry(SIGN)
def brezzi_and_pitkaranta(m):
    F, _, p, _, q, h = flow(("P", 1))
    return {"F": F - m * h**2 / 20 * dot(grad(p), grad(q)) * dx, "run": {"allow_inconsistency": True}}


@entry(SIGN)
def pressure_jumps(m):
    F, _, p, _, q, h = flow(("P", 1), ("DG", 0))
    return {"F": F - m * avg(h) / 10 * jump(p) * jump(q) * dS}


@entry(SIGN)
def grad_div(m):
    F, u, _, v, _, h = flow()
    return {"F": F + m * h / 10 * div(u) * div(v) * dx}


@entry(DIFFERS)
def navier_stokes(m):
    F, u, p, v, _, _ = flow()
    F += dot((grad(u) if m > 0 else grad(u).T) * u, v) * dx
    return {"F": F, "strong": {u: grad(u) * u - laplace(u) + grad(p) - force}}


@entry(DIFFERS)
def maxwell(m):
    u, v, _, _ = on(("N1curl", 1))
    return {"F": (curl(u) * curl(v) + dot(m * u - force, v)) * dx, "strong": {u: curl(curl(u)) + u - force}}


@entry(DIFFERS, heat={"order": 1}, wave={"order": 2})
def transient(m, order):
    u, v, _, _ = on(("P", 1), mesh=fc.unit_interval(4))
    source = sp.Function("f")(x, t)
    F = ((u.diff(t, order) + m * u**3 - source) * v + u.diff(x) * v.diff(x)) * dx
    return {"F": F, "strong": {u: u.diff(t, order) - u.diff(x, 2) + u**3 - source}}


def report(name, m=1, **changes):
    arguments = BOOK[name][0](m)
    settings = {"levels": 3} | arguments.pop("run", {}) | changes
    return fc.manufacture(**arguments).run(**settings)
