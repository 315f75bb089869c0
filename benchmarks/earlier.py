"""Speed against an earlier commit of this clone, in the same run. Needs an idle machine.

Run with ``python -m benchmarks.earlier [COMMIT]``. Each time is taken in a new process.
"""

import argparse
import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import napari_stnltv as st
from benchmarks import datasets, lab
from benchmarks.markdown import table
from napari_stnltv.core.arrays import Array
from napari_stnltv.optics.kernels import gaussian_psf

CLONE = Path(__file__).parents[1]
TIMED = """
import pickle, sys, time, warnings
import napari_stnltv as st
warnings.simplefilter("ignore")
data, axes, options = pickle.load(sys.stdin.buffer)
st.restore(data[tuple(slice({"C": None, "Z": 8}.get(a, 64)) for a in axes)], axes, **options)
start = time.perf_counter()
st.restore(data, axes, **options)
print(time.perf_counter() - start)
"""


def seconds(source: Path, data: Array, axes: str, **options: object) -> float:
    """With the package in the folder `source`, after compiling."""
    run = subprocess.run(
        [sys.executable, "-P", "-c", TIMED],
        input=pickle.dumps((data, axes, options)),
        env=os.environ | {"PYTHONPATH": str(source)},
        stdout=subprocess.PIPE,
        check=True,
    )
    return float(run.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="c89f560")
    archive = subprocess.check_output(["git", "archive", parser.parse_args().commit], cwd=CLONE)
    axes, make = lab.CASES["stack"]
    stack, psf = make(np.random.default_rng(0)), gaussian_psf(2)
    clean = np.pad(datasets.hela(), [(0, 512), (0, 352), (0, 0)], "symmetric")
    plane = st.degrade(clean, "YXC", psf=psf, photons=100).data
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        now, then = CLONE / "src", Path(folder, "src")
        times = {
            "denoising the stack": (seconds(now, stack, axes), seconds(then, stack, axes)),
            "denoising the plane": (seconds(now, plane, "YXC"), old := seconds(then, plane, "YXC")),
            "deblurring it, against denoising": (seconds(now, plane, "YXC", psf=psf), old),
        }
    rows = [[name, f"{a:.1f} s", f"{b:.1f} s", f"{a / b:.2f}"] for name, (a, b) in times.items()]
    print(table(["task", "this release", "that commit", "ratio"], rows))


if __name__ == "__main__":
    main()
