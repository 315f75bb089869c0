import os
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("STNLTV_DATA")
    if not folder:
        pytest.skip("STNLTV_DATA does not name the folder of real images")
    return Path(folder)
