"""One contender on one workload, in a process of its own. Prints its measurements as JSON."""

import gc
import importlib
import json
import statistics
import sys
import time
from pathlib import Path

import numpy as np
from workloads import WORKLOADS


def seconds(action):
    start = time.perf_counter()
    result = action()
    return time.perf_counter() - start, result


def median_seconds(action):
    times = [seconds(action)[0]]
    while len(times) < 7 and sum(times) < 1.5:
        times.append(seconds(action)[0])
    return statistics.median(times)


def peak_megabytes():
    """The high-water mark of this process alone: Linux's ru_maxrss also counts what its parent held."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def invariants(result, mass):
    """Numbers that are the same in every basis of the space: the singular values in an orthonormal one."""
    to_orthonormal = np.linalg.inv(np.linalg.cholesky(mass.toarray()))
    if result.ndim == 1:
        return [float(np.linalg.norm(to_orthonormal @ result))]
    return np.linalg.svd(to_orthonormal @ result.toarray() @ to_orthonormal.T, compute_uv=False).tolist()


def measure(contender, name, small, large, check):
    library, workload = importlib.import_module(f"contenders.with_{contender}"), WORKLOADS[name]

    def mesh(path):
        with np.load(path) as arrays:
            return library.mesh(arrays["points"], arrays["cells"], workload)

    try:
        trial = library.Problem(mesh(small), workload)  # This also compiles the code, outside the timing.
    except NotImplementedError:
        return None
    if check:
        return {"invariants": invariants(*trial.with_mass()), "version": library.VERSION}
    meshing, made = seconds(lambda: mesh(large))
    gc.collect()  # Or Python's first full collection after the imports may fall into the timing.
    first, problem = seconds(lambda: library.Problem(made, workload))
    results = {"first": first, "repeat": median_seconds(problem.repeat), "memory": peak_megabytes()}
    if hasattr(problem, "repeat_into_new"):
        results["repeat into new"] = median_seconds(problem.repeat_into_new)
    del problem, made
    if hasattr(library, "boundary"):  # On a new mesh, which knows nothing of its facets yet.
        made = mesh(large)
        results["boundary"] = seconds(lambda: library.boundary(made))[0]
    return results | {"mesh": meshing}


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:5], check=sys.argv[5:] == ["check"])))
