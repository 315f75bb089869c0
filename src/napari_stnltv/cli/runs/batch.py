"""``stnltv restore`` and ``stnltv unmix``, for one file or many."""

import argparse
import ctypes
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask

from napari_stnltv import io
from napari_stnltv.cli import console, files
from napari_stnltv.cli.model import Model
from napari_stnltv.cli.provenance import earlier_result
from napari_stnltv.cli.references import named_references
from napari_stnltv.cli.runs import targets
from napari_stnltv.cli.runs.restoration import Outcome, restore_file
from napari_stnltv.cli.runs.table import Table
from napari_stnltv.cli.runs.unfinished import Unfinished
from napari_stnltv.core.kernels.pool import limit_threads
from napari_stnltv.pipeline.tiles.budget import parse_size
from napari_stnltv.presentation.batch import news
from napari_stnltv.presentation.batch.rows import Row, count_doubtful

_M_ARENA_MAX = -8
_CONNECT_SECONDS = 10

# Restores one image, and is given the list in which its warnings are gathered.
_Restore = Callable[[targets.Source, Path, list[str]], Outcome]


def run(args: argparse.Namespace) -> int:
    try:
        return _run(args)
    except Exception as problem:
        news.tell(error=console.explain(problem))
        raise


def _run(args: argparse.Namespace) -> int:
    # A warning about the beads or a reference bears on every result.
    common: list[str] = []
    with dask.config.set(scheduler="sync"), _gathered(common):
        model = Model(args)
    output = Path(args.output).expanduser()
    if args.max_memory is not None:
        parse_size(args.max_memory)
    _share_one_heap()
    batch = targets.is_batch(args.inputs, args.output)
    if args.format is not None and not batch:
        raise ValueError(
            "--format is for a folder of results. A file's extension gives its format."
        )

    def restore(source: targets.Source, target: Path, warned: list[str]) -> Outcome:
        start = time.monotonic()
        warned += common
        with _gathered(warned, source.name if batch else ""):
            done = restore_file(source, target, model, args, client, batch, warned)
        if not args.quiet:
            what = done.written and f"{done.written}, {time.monotonic() - start:.1f} s"
            print(f"{target}: {what or 'done already'}", flush=True)
            for note in done.notes() if what else ():
                print(f"  {note}", flush=True)
        return done

    # Files are read on the thread that needs them, which keeps to the limits on threads and memory.
    with (
        limit_threads(args.threads),
        _client(args.scheduler) as client,
        dask.config.set(scheduler="sync"),
    ):
        others = files.named_files(args)
        if not batch:
            only = targets.only_input(args.inputs[0])
            files.spare([*io.input_files(only), *others], [output])
            restore(targets.Source(only), output, [])
            return 0
        pairs = targets.pair_up(
            args.inputs,
            output,
            args.format,
            others,
            request=model.request,
            whole_files=args.variable is not None or args.shape is not None,
            axes=model.settings.axes,
            references=named_references(args).values() if model.references else None,
        )
        if not args.overwrite:
            _refuse_mixing(pairs.values(), model.request)
        model.microscope.survey(((s.path, s.variable) for s in pairs), model.settings)
        output.mkdir(parents=True, exist_ok=True)
        return _restore_all(pairs, output, restore, args)


def _restore_all(
    pairs: dict[targets.Source, Path], folder: Path, restore: _Restore, args: argparse.Namespace
) -> int:
    rows = {
        source: Row(source.name, target.name, source.location, variable=source.variable)
        for source, target in pairs.items()
    }
    table, fresh = Table(folder), 0
    table.expect(rows.values())
    news.tell(rows.values(), folder=str(folder.absolute()))
    for source, target in pairs.items():
        news.tell(current=target.name, fraction=0.0, table=table.location)
        row, start, new = rows[source], time.monotonic(), False
        warned: list[str] = []
        try:
            done = restore(source, target, warned)
            row, new = row.restored(done.used, done.channels, done.warnings), bool(done.written)
            row = row.timed(target.stat().st_mtime, time.monotonic() - start if new else None)
        except Exception as problem:
            cause = console.explain(problem)
            row = row.failed(cause, warned).timed(time.time(), time.monotonic() - start)
            if args.debug:
                table.put(row, new)
                raise
            console.error(cause if source.name in cause else f"{source.name}: {cause}")
        fresh += new
        rows[source] = table.put(row, new)
        news.tell([rows[source]])
    table.finish()

    failed = [row.input for row in rows.values() if not row.made]
    earlier, names = len(rows) - fresh - len(failed), f": {', '.join(failed)}" if failed else ""
    summary = f"{fresh} restored, {earlier} done already, {len(failed)} failed"
    news.tell(current="", summary=summary, table=table.location)
    if failed or not args.quiet:
        where = f" The table is {table.path}" if table.path else ""
        print(f"{count_doubtful(rows.values())}{where}\n{summary}{names}")
    return 1 if failed else 0


@contextmanager
def _gathered(warned: list[str], name: str = "") -> Iterator[None]:
    """Add the warnings that are meant for users to `warned`, and show them with `name`."""
    outer = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *more: Any, **named: Any) -> None:
        text = str(message)
        if issubclass(category, UserWarning) and text not in warned:
            warned.append(text)
        # A text that names several files does not tell which of them it is about.
        named_already = not name or name in text.partition(" ")[0]
        outer(text if named_already else f"{name}: {text}", category, *more, **named)

    with warnings.catch_warnings():
        # Whatever the environment silences, a result must not seem sound for it.
        warnings.filterwarnings("always", category=UserWarning, module="napari_stnltv")
        warnings.showwarning = show
        yield


def _share_one_heap() -> None:
    """glibc gives each of Zarr's threads a heap, whose freed chunks no other thread can use."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def _refuse_mixing(outputs: Iterable[Path], request: str) -> None:
    """Keep a batch from being finished with other settings than it was begun with."""
    for target in outputs:
        result = earlier_result(target)
        earlier = None if result is None else result.provenance
        with suppress(ValueError):  # A damaged state is reported when its file's turn comes.
            if earlier is None and (state := Unfinished(target).state()):
                earlier = state.provenance
        if earlier is not None and earlier.request != request:
            raise ValueError(
                f"This batch was begun with other settings, as {target} shows. "
                "Repeat those, choose another folder, or add --overwrite to start again."
            )


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs distributed. Install it with: pip install "napari-stnltv[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ConnectionError(
            f"No Dask scheduler answered at {address} within {_CONNECT_SECONDS} s. Check the "
            "address, or leave out --scheduler to restore on this computer."
        ) from None
    with client:
        yield client
