from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    path = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not path.is_dir():
        pytest.skip("the mouse data (../shared/data) is not here")
    return path
