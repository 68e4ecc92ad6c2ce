"""What the demos share: their command line, where their pictures go, and a mesh."""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from sympy.abc import x, y

import formc as fc

parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
parser.add_argument("--small", action="store_true", help="run at a small size")
parser.add_argument("--show", action="store_true", help="open the picture in a window")
parser.add_argument("--output", type=Path, default=Path(), help="the folder for the picture")
options = parser.parse_args()
if not options.show:
    plt.switch_backend("Agg")

SMALL = options.small
MESHES = Path(__file__).resolve().parent / "meshes"


def panels(rows, columns, size, **settings):
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **settings)[1]


def finish():
    path = options.output / f"{Path(sys.argv[0]).stem}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(path, dpi=80)
    print(f"The picture is in {path}")
    if options.show:
        plt.show()


def ring(inner, outer, across, around, angle=2 * np.pi):
    """An annulus in curved quadrilaterals, or a sector of one. Its facets are tagged "inner", "outer" and "cuts"."""
    radii, angles = np.linspace(inner, outer, 2 * across + 1), np.linspace(0, angle, 2 * around + 1)
    is_closed = angle == 2 * np.pi
    points = np.exp(1j * angles[: -1 if is_closed else None, None]) * radii
    numbers = np.resize(np.arange(points.size), (len(angles), len(radii)))  # A closed ring ends where it began.
    nodes = [(0, 0), (0, 2), (2, 2), (2, 0), (0, 1), (1, 2), (2, 1), (1, 0), (1, 1)]
    cells = np.column_stack([numbers[i : i + 2 * around : 2, j : j + 2 * across : 2].ravel() for i, j in nodes])
    mesh = fc.Mesh(np.column_stack([points.real.ravel(), points.imag.ravel()]), cells)
    for name, radius in (("inner", inner), ("outer", outer)):
        mesh.tag_facets(name, sp.Eq(x**2 + y**2, radius**2))
    return mesh if is_closed else mesh.tag_facets("cuts", [sp.Eq(y, 0), sp.Eq(x * np.sin(angle), y * np.cos(angle))])
