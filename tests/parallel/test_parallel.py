"""The checks in checks.py, on 1, 2 and 3 ranks of this machine. Skipped without PETSc."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from test_docs import blocks

HERE = Path(__file__).parent
needs_petsc = pytest.mark.skipif(
    not (importlib.util.find_spec("petsc4py") and shutil.which("mpiexec")), reason="PETSc or MPI is not installed"
)
# For Open MPI: more ranks than cores, shared memory only, and leave to run in a container.
LOCAL = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_btl": "^tcp,openib,ofi",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def mpiexec(ranks, *arguments, cwd=None):
    environment = os.environ | LOCAL | {"PYTHONPATH": os.pathsep.join([os.environ["PYTHONPATH"], str(HERE.parent)])}
    command = ["mpiexec", "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, env=environment | {"MPIEXEC_TIMEOUT": "500"}, capture_output=True, text=True, timeout=600, cwd=cwd
    )


def passes(ranks, names, folder):
    result = mpiexec(ranks, HERE / "checks.py", ",".join(names), folder)
    assert result.returncode == 0 and result.stdout.count(" passed\n") == len(names), result.stdout + result.stderr


@needs_petsc
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_reference_solutions(shared, ranks):
    passes(ranks, ["reference"], shared)


@needs_petsc
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_like_one_process(ranks, tmp_path, monkeypatch):
    monkeypatch.setenv("FORMC_CACHE_DIR", str(tmp_path))  # The ranks fill one empty cache together.
    passes(ranks, ["tensors", "solutions", "solvers", "refusals", "equal_spaces", "cell_types", "files"], tmp_path)


@needs_petsc
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_safeguards_and_options(ranks, tmp_path):
    passes(ranks, ["scales", "singularities", "options"], tmp_path)


@needs_petsc
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_time_stepping_and_eigenvalues(ranks, tmp_path):
    passes(ranks, ["heat", "waves", "eigenvalues"], tmp_path)


@needs_petsc
@pytest.mark.parametrize(("saving", "loading"), [(3, 2), (1, 3)])
def test_a_checkpoint_opens_on_other_ranks(saving, loading, tmp_path):
    passes(saving, ["save"], tmp_path)
    passes(loading, ["load"], tmp_path)


@needs_petsc
def test_an_error_on_one_rank_ends_the_job(tmp_path):
    result = mpiexec(3, HERE / "checks.py", "crash", tmp_path)
    assert result.returncode != 0 and "trouble on the last rank" in result.stderr


def test_formc_does_not_need_it_and_says_what_to_install():
    script = (
        "import sys; sys.modules.update(petsc4py=None, mpi4py=None); import formc; print('fine'); import formc.parallel"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "fine\n" and "mpi extra" in result.stderr


@needs_petsc
def test_the_demo_and_the_manual(tmp_path):
    ((_, script),) = blocks(HERE.parents[1] / "docs" / "parallel.md")
    for arguments in (["-c", script], [HERE.parents[1] / "demos" / "distributed.py", 6]):
        result = mpiexec(2, *arguments, cwd=tmp_path)
        assert result.returncode == 0 and "cg with gamg" in result.stdout, result.stderr


@needs_petsc
def test_its_interface_and_examples(tmp_path):
    result = mpiexec(1, HERE / "checks.py", "interface", tmp_path, cwd=tmp_path)
    assert "interface passed" in result.stdout, result.stdout + result.stderr
