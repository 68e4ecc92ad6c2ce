"""Starting measurements in processes of their own, on one thread."""

import json
import os
import platform
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

HERE = Path(__file__).resolve().parent
SYSTEM_PYTHON = "/usr/bin/python3"


def environment(**extra):
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    as_installed = {"PYTHONPATH": str(HERE.parent), "PYTHONDONTWRITEBYTECODE": ""}  # pip compiles the bytecode too.
    return os.environ | one_thread | as_installed | extra


@cache
def interpreter(module):
    """A Python that can import a module: this one, or the system's, which Debian's DOLFINx needs."""
    for python in (sys.executable, SYSTEM_PYTHON):
        if (
            Path(python).exists()
            and not subprocess.run([python, "-c", f"import {module}"], capture_output=True).returncode
        ):
            return python
    return None


def run(command, may_time_out=False, **extra):
    """The JSON on the last line that a command prints; or None, if its own alarm may stop it and has."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment(**extra), cwd=HERE)
    if may_time_out and done.returncode == -signal.SIGALRM:
        return None
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.strip().splitlines()[-1])


def machine():
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), end="\n\n", flush=True)
