import os
import subprocess
import sys
from pathlib import Path

import napari_stnltv as st


def test_every_public_name_has_a_docstring_and_a_place_in_the_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in st.__all__:
        assert getattr(st, name).__doc__
        assert f".{name}\n" in reference


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    script = (
        "import numpy as np; from napari_stnltv.core.kernels import pointwise as p; "
        "assert p.dot(np.ones(3), np.ones(3)) == 3; print(p._dot.stats.cache_path)"
    )
    # Even root cannot make a folder inside a file.
    no_cache = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
    }
    command = [sys.executable, "-c", script]
    run = subprocess.run(command, env=os.environ | no_cache, capture_output=True, text=True)
    assert (run.returncode, run.stdout.strip()) == (0, "None"), run.stderr


def test_type_checkers_see_every_public_name():
    stub = Path(st.__file__).with_suffix(".pyi").read_text(encoding="utf-8")
    assert "restore" in st.__all__
    assert all(f" {name} as {name}" in stub for name in st.__all__)


def test_importing_the_package_loads_no_numerical_library():
    script = "import sys, napari_stnltv; sys.exit(bool({'numpy', 'numba'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
