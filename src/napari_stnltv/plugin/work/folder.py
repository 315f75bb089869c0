"""Restoring a folder by the command ``stnltv restore``, in a process of its own.

So it has the command's care for existing files, goes on where it was stopped, and leaves napari's
memory alone.
"""

import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Generator, Iterable
from contextlib import closing, suppress
from pathlib import Path

from napari_stnltv import io
from napari_stnltv.io.references import without_references
from napari_stnltv.notices import warn
from napari_stnltv.pipeline.request.progress import Progress, Steps
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.presentation.stated import references_of

_POLL_SECONDS = 0.1
# The time that the command gets to tidy up after Cancel.
_GRACE_SECONDS = 10
_ERROR, _WARNING = "stnltv: error: ", "stnltv: warning: "
_MOST_NOTES = 3


def restore_folder(
    source: Path, target: Path, settings: Settings, dtype: str | None, references: Iterable[Path]
) -> Steps[str]:
    """Return the command's summary. Its errors for single files become warnings.

    The files `references` are left out. The command replaces no file, so they come to no harm.
    """
    yield Progress("Starting on the folder", 0.0)
    found = sorted(filter(io.is_image, source.iterdir()))
    kept = without_references(found, references) if references_of(settings) else found
    # Bare names, since a command line has little room on Windows.
    images = [f".{os.sep}{file.name}" for file in kept]
    if found and not images:
        raise ValueError(f"{source.name} holds nothing but the references. Choose another folder.")
    inputs = images if len(images) < len(found) else [str(source.absolute())]
    total = max(len(images), 1)
    done, errors, notes, summary = 0, [], [], ""
    with tempfile.TemporaryDirectory(prefix="stnltv-") as folder:
        settings.save(file := Path(folder, "settings.json"))
        arguments = [*inputs, f"{target.absolute()}{os.sep}", "--settings", str(file)]
        arguments += ["--dtype", dtype] if dtype else []
        with closing(_lines(["restore", *arguments], source)) as lines:
            for line in lines:
                if line.startswith(_ERROR):
                    errors.append(line.removeprefix(_ERROR))
                elif line.startswith(_WARNING):
                    notes.append(line.removeprefix(_WARNING))
                elif line.startswith(str(target.absolute())):
                    done += 1
                elif " restored, " in line:
                    summary = line
                # A file may hold several images, which only the command counts.
                passed = done + len(errors)
                total = max(total, passed + 1) if passed > total else total
                yield Progress(
                    f"Restoring image {min(passed + 1, total)} of {total}", passed / total
                )
    if not summary:
        raise ValueError(
            errors[-1] if errors else "The batch ended early. Start it again to go on."
        )
    notes = list(dict.fromkeys(errors + notes))
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"There are {len(notes) - _MOST_NOTES} more such messages."]
    for note in notes:
        warn(note)
    return f"{summary}. The results are in {target.name}."


def _lines(arguments: list[str], folder: Path) -> Generator[str, None, None]:
    """What the command prints, with an empty line now and then while it is silent."""
    command = [sys.executable, "-X", "utf8", "-P", "-m", "napari_stnltv", *arguments]
    process = subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
        encoding="utf-8", errors="replace", cwd=folder,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )  # fmt: skip
    printed: queue.Queue[str | None] = queue.Queue()

    def listen() -> None:
        with process.stdout as output:  # type: ignore[union-attr]
            for line in output:
                printed.put(line.strip())
        printed.put(None)

    threading.Thread(target=listen, daemon=True).start()
    line: str | None = ""
    try:
        while line is not None:
            yield line
            try:
                line = printed.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                line = ""
    finally:
        if line is not None:
            process.send_signal(signal.SIGTERM if sys.platform == "win32" else signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)
        process.kill()
        process.wait()
