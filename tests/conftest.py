import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Tests run side by side, so each keeps to one thread; and none touches the user's own cache.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
_cache = tempfile.TemporaryDirectory()
os.environ["FORMC_CACHE_DIR"] = _cache.name

ROOT = Path(__file__).resolve().parents[1]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_unconfigure():
    _cache.cleanup()


@pytest.fixture
def shared():
    """The folder of third-party meshes and reference results, which is no part of the project."""
    folder = ROOT.parent / "shared"
    if not (folder / "reference.json").exists():
        pytest.skip("the reference data are not here")
    return folder
