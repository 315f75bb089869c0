import gc
import os
from pathlib import Path

import numpy as np
import pytest


def pytest_collection_finish():
    """The libraries and the tests stay to the end, so no collection of garbage need visit them."""
    gc.freeze()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("STNLTV_DATA")
    if not folder:
        pytest.skip("STNLTV_DATA does not name the folder of real images")
    return Path(folder)
