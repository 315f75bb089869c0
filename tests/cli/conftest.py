from dataclasses import dataclass

import numpy as np
import pytest
from skimage import data as photos

import napari_stnltv as st
from napari_stnltv.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str


class Shell:
    """Runs a command line, given as words with spaces between them and then as single words."""

    def __init__(self, capsys):
        self.capsys = capsys

    def run(self, line, *words):
        try:
            status = main([*line.split(), *map(str, words)])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *self.capsys.readouterr())

    def __call__(self, line, *words):
        outcome = self.run(line, *words)
        assert outcome.status == 0, outcome.err
        return outcome

    def refuses(self, line, *words):
        """The one line of the error."""
        outcome = self.run(line, *words)
        assert outcome.status != 0
        (error,) = (row for row in outcome.err.splitlines() if "stnltv: warning:" not in row)
        assert error.startswith("stnltv: error: ")
        assert "Unexpected" not in error
        return error


@pytest.fixture
def stnltv(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys)


@pytest.fixture
def clean():
    return photos.astronaut()[90:122, 190:230].astype(np.float32)


@pytest.fixture
def noisy(stnltv, clean):
    """A small colour image, which is also in noisy.tif."""
    data = st.degrade(clean, "YXC", sigma=10).data
    st.write("noisy.tif", st.Scene(data, "YXC"))
    return data
