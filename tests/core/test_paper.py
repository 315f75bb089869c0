"""The paper's benchmark, in its quick mode."""

import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.usefixtures("data_dir")
def test_the_benchmark_ranks_the_regularisers_and_resumes(tmp_path):
    command = [sys.executable, "-m", "benchmarks.paper", "--quick", "--folder", tmp_path]
    first, again = (
        subprocess.run(
            [*command, "--only", "figure1", "error"],
            cwd=Path(__file__).parents[2],
            capture_output=True,
            check=True,
            encoding="utf-8",
        )
        for _ in range(2)
    )
    snrs = {
        name: float(snr) for name, snr in re.findall(r"\| (\S+TV) \| ([\d.]+)", first.stdout)[:12]
    }
    assert snrs["l1-CC-TV"] < snrs["l1-ST-TV"] < snrs["l1-ST-NLTV"] == max(snrs.values())
    assert {path.stem for path in tmp_path.glob("*/*.png")} == {"figure1", "error_against_time"}
    assert again.stdout == first.stdout
    assert "Finished" in first.stderr
    assert "Finished" not in again.stderr
