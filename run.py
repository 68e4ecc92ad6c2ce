"""Set up an environment in .venv, and run a demo or the tests in it. Python and pip are all that it needs.

python run.py demo [NAME] [OPTIONS]    demos/NAME.py, by default the SUPG demo
python run.py test [OPTIONS]           pytest, without the slow tests; `-m slow` runs those
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
FOLDER = ROOT / ".venv"
PYTHON = FOLDER / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def prepare(extra):
    stamp, wanted = FOLDER / f"{extra}.stamp", hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes())
    if not (PYTHON.exists() and stamp.exists() and stamp.read_bytes() == wanted.digest()):
        print(f"Setting up {FOLDER}", flush=True)
        venv.create(FOLDER, with_pip=True)
        if subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "--editable", f".[{extra}]"], cwd=ROOT):
            sys.exit("pip could not install formc.")
        stamp.write_bytes(wanted.digest())


def main(command=None, *options):
    if command == "test":
        prepare("test")
        defaults = ["-q", "-n", "auto", "--maxprocesses", "8", "-m", "not slow"]
        return subprocess.call([PYTHON, "-m", "pytest", *defaults, *options], cwd=ROOT)
    if command != "demo":
        return __doc__
    name, *options = options if options and not options[0].startswith("-") else ("supg", *options)
    if not (script := ROOT / "demos" / f"{Path(name).stem}.py").exists():
        return f"There is no demo {name!r}. See docs/gallery.md."
    prepare("plot")
    return subprocess.call([PYTHON, script, *options])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
