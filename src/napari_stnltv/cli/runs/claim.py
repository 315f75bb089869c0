"""The right to write one output, which only one run has at a time, on whatever host."""

import hashlib
import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_stnltv import io
from napari_stnltv.disk.locks import locked
from napari_stnltv.disk.moves import tidy


class Claim:
    """A token beside the output, for file systems whose locks do not reach every host.

    There a second run gets the lock too. The last to write its token then has the output, and the
    other stops before it writes again.
    """

    def __init__(self, target: Path, token_file: Path) -> None:
        self._target, self._file = target, token_file
        self._token: str | None = None

    def assert_own(self) -> None:
        """Call before each write: the first call takes the token, and later ones check it."""
        if self._token is None:
            self._token = f"{socket.gethostname()} {os.getpid()} {secrets.token_hex(8)}"
            self._file.write_bytes(self._token.encode())
        elif not self._is_own():
            raise FileExistsError(
                f"Another run has taken over {self._target}, so this one has stopped."
            )

    def release(self) -> None:
        if self._is_own():
            tidy(self._file)

    def _is_own(self) -> bool:
        try:
            return self._file.read_bytes().decode(errors="replace") == self._token
        except FileNotFoundError:
            return False


@contextmanager
def claimed(target: Path) -> Iterator[Claim]:
    """Hold the output's lock, which the system frees if the process dies."""
    # An ENVI pair has two names, and many file systems ignore case.
    name = io.output_files(target)[-1].name.lower()
    stem = f".{hashlib.sha256(os.fsencode(name)).hexdigest()[:8]}"
    lock_file, token_file = (target.with_name(f"{stem}.{end}") for end in ("lock", "owner"))
    claim = Claim(target, token_file)

    def refusal() -> Exception:
        who = "Another run"
        with suppress(OSError, ValueError):
            who = "Process {1} on {0}".format(*token_file.read_text("utf-8").rsplit(" ", 2))
        return FileExistsError(f"{who} is still writing {target}. Let it finish.")

    with locked(lock_file, 0, refusal):
        try:
            yield claim
        finally:
            claim.release()
