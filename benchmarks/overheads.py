"""Compiling, importing, small problems, and growth with the size of the mesh."""

import json
import statistics
import sys
import tempfile

from harness import interpreter, machine, run, table
from worker import median_seconds, peak_megabytes, seconds
from workloads import WORKLOADS, Workload, grid

FORMS = {"Poisson, P2 in 3D": "poisson-p2-tet", "SUPG, P2 in 2D": "supg-p2-tri", "Taylor-Hood in 3D": "stokes-p2p1-tet"}
LAWS = {f"{law} Jacobian, P2 in 3D": law for law in ("Neo-Hookean", "Mooney-Rivlin", "Holzapfel")}


def strain_energy(law, F):
    import sympy as sp

    C, J = F.T * F, F.det()
    if law == "Neo-Hookean":
        return C.trace() / 2 - sp.log(J) + sp.log(J) ** 2
    C = C / J ** sp.Rational(2, 3)
    energy = C.trace() + 50 * (J - 1) ** 2
    if law == "Mooney-Rivlin":
        return energy + (C.trace() ** 2 - (C * C).trace()) / 2
    strains = [(fibre.T * C * fibre)[0] - 1 for fibre in (sp.Matrix([0.6, side, 0]) for side in (0.8, -0.8))]
    return energy + sum(sp.exp(5 * sp.Max(strain, 0) ** 2) for strain in strains)


def compiling(name):
    import sympy as sp
    from contenders import with_formc

    import formc as fc

    workload = WORKLOADS[FORMS.get(name, "stokes-p2p1-tet")]
    V = with_formc.space(fc.Mesh(*grid(workload.cell, 2)), workload)
    if name in FORMS:
        form = with_formc.form(V, workload)
        return seconds(lambda: fc.compile_form(form))[0]
    w = fc.Field(V.sub(0))
    energy = strain_energy(LAWS[name], sp.eye(3) + fc.grad(w)) * fc.dx
    return seconds(lambda: fc.compile_form(fc.derivative(fc.derivative(energy, w), w)))[0]


def compiling_with_ffcx(name):
    from contenders import with_dolfinx as peer

    workload = WORKLOADS[FORMS[name]]
    forms = peer.forms(peer.spaces(peer.mesh(*grid(workload.cell, 2), workload), workload), workload)
    with tempfile.TemporaryDirectory() as folder:
        return seconds(lambda: peer.fem.form(forms, jit_params=peer.JIT | {"cache_dir": folder}))[0]


def importing(_):
    import scipy.sparse  # noqa: F401
    import sympy  # noqa: F401

    return seconds(lambda: __import__("formc"))[0]


def small(name):
    from contenders import with_formc

    import formc as fc

    form = with_formc.Problem(fc.unit_square((10, 5)), WORKLOADS[name]).form
    return statistics.median(seconds(lambda: fc.assemble(form))[0] for _ in range(500))


def growth(n):
    from contenders import with_formc

    workload = Workload("poisson", "tetrahedron", 1, int(n))
    with_formc.Problem(with_formc.mesh(*grid("tetrahedron", 2), workload), workload)
    before, mesh = peak_megabytes(), with_formc.mesh(*grid("tetrahedron", int(n)), workload)
    first, problem = seconds(lambda: with_formc.Problem(mesh, workload))
    problem.repeat()  # The second assembly prepares the later ones, and could be the only one that is timed.
    return [mesh.num_cells, first, median_seconds(problem.repeat), peak_megabytes(), peak_megabytes() - before]


def child(function, argument, python=sys.executable, **environment):
    return run([python, __file__, function.__name__, argument], **environment)


def main():
    print(f"{machine()}\n")
    rows, dolfinx = [], interpreter("dolfinx")
    for name in [*FORMS, *LAWS]:
        rounds = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as folder:
                cold, cached = (child(compiling, name, FORMC_CACHE_DIR=folder) for _ in range(2))
            rounds.append((cold, cached, child(compiling_with_ffcx, name, dolfinx) if dolfinx and name in FORMS else 0))
        cold, cached, peer = map(statistics.median, zip(*rounds))
        rows.append([name, f"{cold:.2f}", f"{1e3 * cached:.0f}", f"{peer / cold:.1f}" if peer else "n/a"])
    table(["Compiling", "Cold, s", "Cached, in a new process, ms", "FFCx and its C compiler over formc, cold"], rows)

    rows = [
        [f"Repeat assembly of {name} on 100 cells", f"{1e3 * child(small, name):.2f}"]
        for name in ("poisson-p1-tri", "supg-p2-tri")
    ]
    rows.append(
        [
            "`import formc`, after SymPy and `scipy.sparse`",
            f"{1e3 * statistics.median(child(importing, '') for _ in range(7)):.0f}",
        ]
    )
    table(["Small things", "ms"], rows)

    rounds = [[child(growth, n) for n in (46, 100)] for _ in range(5)]
    medians = [[statistics.median(values) for values in zip(*(r[k] for r in rounds))] for k in (0, 1)]
    rows = [
        [f"{cells:,}", f"{first:.2f}", f"{repeat:.3f}", f"{peak:.0f}", f"{own:.0f}"]
        for cells, first, repeat, peak, own in medians
    ]
    rows.append([f"x {large / little:.1f}" for little, large in zip(*medians)])
    table(["P1 tetrahedra", "First, s", "Repeat, s", "Peak MB", "Of that, beyond the imports"], rows)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](sys.argv[2]))) if sys.argv[1:] else main()
