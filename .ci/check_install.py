"""Install a built wheel, and the last commit by its git URL, and use each from another folder."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]

USE = """
import sys
import numpy as np
import npe2
import napari_stnltv as st

assert st.__file__.startswith(sys.argv[1]), st.__file__
clean = np.kron(np.random.default_rng(0).random((4, 4, 3)), np.ones((12, 12, 1)))
seen = st.degrade(clean, "YXC", sigma=0.1)
assert st.snr(clean, st.restore(seen.data, "YXC").image) > st.snr(clean, seen.data) + 3
plugins = npe2.PluginManager.instance()
plugins.discover()
manifest = plugins.get_manifest("napari-stnltv")
assert str(manifest._source_file).startswith(sys.argv[1]), manifest._source_file
print("restored; napari lists", [widget.display_name for widget in manifest.contributions.widgets])
"""


def check(requirement: str, folder: Path) -> None:
    install = ["install", "--quiet", "--no-deps", "--target", str(folder), requirement]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", USE, str(folder)]
    subprocess.run(command, check=True, cwd=folder.parent, env=environment)


with tempfile.TemporaryDirectory() as name:
    scratch = Path(name).resolve()
    build = [sys.executable, "-m", "build", "--outdir", str(scratch), str(CHECKOUT)]
    subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
    check(str(next(scratch.glob("*.whl"))), scratch / "from-wheel")
    check(f"git+{CHECKOUT.as_uri()}", scratch / "from-git")
