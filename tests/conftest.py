import warnings
from pathlib import Path

import pytest
from hypothesis import settings

import tpcm
from tpcm import _core
from tpcm.runtime import _threads

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    path = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not path.is_dir():
        pytest.skip("the mouse data (../shared/data) is not here")
    return path


@pytest.fixture(scope="session")
def mice(shared_data):
    from bench.common import read_mice

    return read_mice(shared_data / "mouse" / "mouse_hs1940")


@pytest.fixture(scope="module", params=["baseline", "avx2", "avx512"])
def simd(request):
    """Runs a module's tests on each instruction set."""
    if _core.Simd[request.param] not in _core.build_info().simd_available:
        pytest.skip(f"this CPU lacks {request.param}")
    token = _threads.SIMD.set(_core.Simd[request.param])
    yield request.param
    _threads.SIMD.reset(token)


@pytest.fixture(autouse=True)
def _quiet_advice():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tpcm.TowerWarning)
        warnings.filterwarnings("error", message=".* has no fast tower")
        yield
