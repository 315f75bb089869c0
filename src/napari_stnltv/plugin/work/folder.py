"""Restoring a folder by the command ``stnltv restore``, in a process of its own.

So it has the command's care for existing files, goes on where it was stopped, and leaves napari's
memory alone.
"""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_stnltv import io
from napari_stnltv.io.references import without_references
from napari_stnltv.notices import warn
from napari_stnltv.optics.microscope import Optics
from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.work.remedies import in_the_window
from napari_stnltv.presentation.batch import news
from napari_stnltv.presentation.batch.news import Standing
from napari_stnltv.presentation.batch.rows import (
    DOUBTFUL,
    FAILED,
    WAITING,
    Row,
    by_urgency,
    count_doubtful,
)
from napari_stnltv.presentation.stated import references_of
from napari_stnltv.scene import Scene

_POLL_SECONDS = 0.1
# The time that the command gets to tidy up after Cancel.
_GRACE_SECONDS = 10
_MOST_NOTES = 3


def restore_folder(
    source: Path,
    target: Path,
    settings: Settings,
    dtype: str | None,
    references: Iterable[Path],
    typed_optics: Mapping[str, Any] | None = None,
    typed_voxel: bool = True,
    *,
    guessed_axes: bool = False,
    psf_optics: Optics | None = None,
    watch: Callable[[Standing], object] | None = None,
) -> Steps[str]:
    """Return the command's summary.

    Parameters
    ----------
    references
        Files that are left out. The command replaces no file, so they come to no harm.
    typed_optics
        The fields of `Optics` that the user typed. Each file brings the others. With None, the
        PSF of the settings serves all files.
    typed_voxel
        Whether the spacing of the settings serves all files. Otherwise each brings its own.
    guessed_axes
        Whether the axes of the settings are only for the files that state none.
    psf_optics
        What the file of a measured PSF states, so that images of other optics are named.
    watch
        Is told of each change, on this thread. Without it, the first failures and doubts become
        warnings.
    """
    yield Progress("Starting on the folder", 0.0)
    found = sorted(filter(io.is_image, source.iterdir()))
    kept = without_references(found, references) if references_of(settings) else found
    # Bare names, since a command line has little room on Windows.
    images = [f".{os.sep}{file.name}" for file in kept]
    if found and not images:
        raise ValueError(f"{source.name} holds nothing but the references. Choose another folder.")
    inputs = images if len(images) < len(found) else [str(source.absolute())]
    settings = _only_typed(settings, typed_optics, typed_voxel)
    standing = Standing()
    with tempfile.TemporaryDirectory(prefix="stnltv-") as folder:
        arguments = ["restore", *inputs, f"{target.absolute()}{os.sep}"]
        arguments += _model(settings, psf_optics, Path(folder))
        arguments += ["--dtype", dtype] if dtype else []
        arguments += ["--guessed-axes"] * guessed_axes
        with closing(_follow(arguments, source, Path(folder, "news"))) as standings:
            for latest in standings:
                if watch is not None and latest is not standing:
                    watch(latest)
                yield _progress(standing := latest)
    if not standing.summary:
        cause = in_the_window(standing.error)
        raise ValueError(cause or "The batch ended early. Start it again to go on.")
    if watch is None:
        _warn_of(standing.rows.values())
    doubtful = count_doubtful(standing.rows.values())
    return f"{standing.summary}. {doubtful} The results are in {target.name}."


def _only_typed(settings: Settings, optics: Mapping[str, Any] | None, voxel: bool) -> Settings:
    """Without what the open image's file states, which the command takes from each file."""
    if not voxel:
        settings = replace(settings, spacing=None, unit=None)
    if optics is None:
        return settings
    typed = Optics.from_dict(optics)
    if typed.aberration is not None and isinstance(whole := settings.psf, Optics):
        # An aberration is that of one objective, so files of another must be named.
        typed = replace(typed, na=whole.na, immersion=whole.immersion)
    return replace(settings, psf=typed)


def _model(settings: Settings, psf_optics: Optics | None, folder: Path) -> list[str]:
    """The options for the settings, whose files go into `folder`."""
    options = ["--settings", str(folder / "settings.json")]
    if psf_optics is not None and isinstance(settings.psf, Scene):
        # Settings keep no optics with a picture of the PSF.
        io.write(folder / "psf.npy", replace(settings.psf, optics=psf_optics))
        options += ["--psf", str(folder / "psf.npy")]
        settings = replace(settings, psf=None)
    settings.save(folder / "settings.json")
    return options


def _progress(standing: Standing) -> Progress:
    if not (total := len(standing.rows)):
        return Progress("Starting on the folder", 0.0)
    passed = sum(row.status != WAITING for row in standing.rows.values())
    current = standing.rows.get(standing.current)
    part = standing.fraction if current and current.status == WAITING else 0.0
    return Progress(f"Restoring image {min(passed + 1, total)} of {total}", (passed + part) / total)


def _warn_of(rows: Iterable[Row]) -> None:
    notes = []
    for row in by_urgency(rows):
        if row.status in (FAILED, DOUBTFUL):
            text = (row.made and row.warnings) or row.verdict
            notes.append(text if row.input in text else f"{row.input}: {text}")
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"The table names {len(notes) - _MOST_NOTES} more."]
    for note in notes:
        warn(note)


def _follow(arguments: list[str], folder: Path, file: Path) -> Generator[Standing, None, None]:
    """Where the command stands, again and again until it has ended. It writes that to `file`."""
    command = [sys.executable, "-X", "utf8", "-P", "-m", "napari_stnltv", *arguments]
    file.touch()
    process = subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
        cwd=folder, env={**os.environ, news.VARIABLE: str(file)},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )  # fmt: skip
    try:
        with file.open("rb") as lines:
            standing, ended = Standing(), False
            while not ended:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
                ended = process.returncode is not None
                yield (standing := news.catch_up(standing, lines))
    finally:
        process.send_signal(signal.SIGTERM if sys.platform == "win32" else signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)
        process.kill()
        process.wait()
