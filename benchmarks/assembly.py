"""Assembly by formc, scikit-fem, NGSolve and, where it is installed, DOLFINx. Prints ratios from one run.

python benchmarks/assembly.py [WORKLOAD ...] [--peers skfem ...] [--rounds 3] [--chart FILE]
"""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import interpreter, machine, run, table
from workloads import ELASTIC, SEVEN, WORKLOADS, arrays

# By name: the label, the module, and the number of threads.
CONTENDERS = {
    "formc": ("formc", "formc", 1),
    "dolfinx": ("DOLFINx", "dolfinx", 1),
    "ngsolve": ("NGSolve", "ngsolve", 1),
    "skfem": ("scikit-fem", "skfem", 1),
    "ngsolve2": ("NGSolve, 2 threads", "ngsolve", 2),
}


def work(contender, *arguments):
    _, module, threads = CONTENDERS[contender]
    return run([interpreter(module), "worker.py", module, *arguments], THREADS=str(threads))


def measure(name, contenders, options, folder, versions):
    workload, files = WORKLOADS[name], [folder / "small.npz", folder / "large.npz"]
    small = (
        2 if workload.cell == "hexahedron" or workload.form in ELASTIC else 3 if workload.cell == "tetrahedron" else 6
    )
    for path, n in zip(files, (small, max(small, round(workload.n * options.scale)))):
        points, cells = arrays(workload, n)
        np.savez(path, points=points, cells=cells)

    checks = {contender: work(contender, name, *files, "check") for contender in contenders}
    checks = {contender: check for contender, check in checks.items() if check}
    own = np.array(checks["formc"]["invariants"])
    # The libraries have different rules of one degree, which shows where the integrand is no polynomial.
    tolerance = 1e-4 if workload.form in ("supg", "load", *ELASTIC) else 1e-9
    for contender, check in checks.items():
        versions[CONTENDERS[contender][1]] = check["version"]
        theirs = np.array(check["invariants"])
        if theirs.shape != own.shape or abs(theirs - own).max() > tolerance * own.max():
            sys.exit(f"{name}: {contender} and formc do not assemble the same operator.")

    rounds = [{contender: work(contender, name, *files) for contender in checks} for _ in range(options.rounds)]
    medians = {c: {key: statistics.median(r[c][key] for r in rounds) for key in rounds[0][c]} for c in checks}
    print(f"{name}: {len(cells)} cells, {medians}", file=sys.stderr, flush=True)
    return medians


def ratio(result, peer, quantity, own=None):
    return result[peer][quantity] / result["formc"][own or quantity] if peer in result else None


def shown(value):
    return "n/a" if value is None else f"{value:.1f}" if value >= 2 else f"{value:.2f}"


def against_best(result, quantity, own=None):
    """The ratio to the best peer on one thread, and that peer."""
    peers = [peer for peer in result if peer != "formc" and CONTENDERS[peer][2] == 1]
    if not peers:
        return np.nan, "-"
    best = min(peers, key=lambda peer: result[peer][quantity])
    return ratio(result, best, quantity, own), CONTENDERS[best][0]


def report(results, peers):
    print("The best peer's figure over formc's.\n")
    questions = [("repeat", None), ("repeat", "repeat into new"), ("first", None), ("memory", None)]
    ratios = {name: [against_best(result, *question) for question in questions] for name, result in results.items()}
    rows = [
        [name, f"{results[name]['formc']['repeat']:.3f}", *(f"{shown(value)} {peer[0]}" for value, peer in row)]
        for name, row in ratios.items()
    ]
    if set(SEVEN) <= set(results):
        means = [statistics.geometric_mean(ratios[name][k][0] for name in SEVEN) for k in range(len(questions))]
        rows.insert(len(SEVEN), ["**geometric mean of these seven**", "", *(f"**{shown(mean)}**" for mean in means)])
    table(["Workload", "Repeat, s", "Repeat", "The same, without `out=`", "First", "Peak memory"], rows)

    print("Each peer's time over formc's, in the geometric mean.\n")
    chosen = [results[name] for name in SEVEN if name in results] or list(results.values())

    def mean(peer, quantity):
        found = [ratio(result, peer, quantity) for result in chosen if quantity in result.get(peer, {})]
        return shown(statistics.geometric_mean(found) if found else None)

    steps = {"mesh": "Making the mesh", "boundary": "Finding its boundary", "first": "First", "repeat": "Repeat"}
    rows = [[title, *(mean(peer, quantity) for peer in peers)] for quantity, title in steps.items()]
    table(["Step", *(CONTENDERS[peer][0] for peer in peers)], rows)


def chart(results, peers, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(10, 5.2), sharey=True, layout="constrained")
    for ax, quantity in zip(axes, ("repeat", "first")):
        for peer, marker in zip(peers, "osD^"):
            ratios = [ratio(result, peer, quantity) or np.nan for result in results.values()]
            ax.plot(ratios, list(results), marker, label=CONTENDERS[peer][0], alpha=0.85)
        ax.axvline(1, color="black")
        ax.set(
            xscale="log", title=f"{quantity.title()} assembly", xlabel="time over formc's (right of 1: formc is faster)"
        )
        ax.set_xticks([0.5, 1, 2, 5, 10, 20, 50], ["0.5", "1", "2", "5", "10", "20", "50"])
        ax.grid(alpha=0.3)
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--peers", nargs="*", choices=list(CONTENDERS)[1:], default=list(CONTENDERS)[1:4])
    parser.add_argument("--rounds", type=int, default=3, help="the contenders take turns; the medians are reported")
    parser.add_argument("--scale", type=float, default=1, help="a factor on the divisions of the meshes")
    parser.add_argument("--chart", type=Path)
    options = parser.parse_args()
    peers, versions = [peer for peer in options.peers if interpreter(CONTENDERS[peer][1])], {}
    if not peers:
        sys.exit('No peer is installed. Run pip install ".[bench]".')
    with tempfile.TemporaryDirectory() as folder:
        names = options.workloads or WORKLOADS
        results = {name: measure(name, ["formc", *peers], options, Path(folder), versions) for name in names}
    print(f"{machine()}, NumPy {np.__version__}; {', '.join(f'{name} {v}' for name, v in versions.items())}\n")
    report(results, peers)
    if options.chart:
        chart(results, peers, options.chart)


if __name__ == "__main__":
    main()
