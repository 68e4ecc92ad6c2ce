"""What the demos share: their command line, and where their pictures go."""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt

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
