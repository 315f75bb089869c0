"""``stnltv restore`` and ``stnltv unmix``, for one file or many."""

import argparse
import ctypes
import sys
import time
from collections.abc import Iterable, Iterator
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
from napari_stnltv.cli.runs.restoration import restore_file
from napari_stnltv.cli.runs.unfinished import Unfinished
from napari_stnltv.core.kernels.pool import limit_threads
from napari_stnltv.pipeline.tiles.budget import parse_size

_M_ARENA_MAX = -8
_CONNECT_SECONDS = 10


def run(args: argparse.Namespace) -> int:
    with dask.config.set(scheduler="sync"):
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

    def restore(source: targets.Source, target: Path) -> bool:
        start = time.monotonic()
        done = restore_file(source, target, model, args, client, batch)
        if not args.quiet:
            what = f"{done[0]}, {time.monotonic() - start:.1f} s" if done else "done already"
            print(f"{target}: {what}", flush=True)
            for note in (done or [])[1:]:
                print(f"  {note}", flush=True)
        return done is not None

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
            restore(targets.Source(only), output)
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
        output.mkdir(parents=True, exist_ok=True)
        fresh, failed = 0, []
        for source, target in pairs.items():
            try:
                with console.tidy_warnings():
                    fresh += restore(source, target)
            except Exception as problem:
                if args.debug:
                    raise
                cause = console.explain(problem)
                console.error(cause if source.name in cause else f"{source.name}: {cause}")
                failed.append(source.name)
    if failed or not args.quiet:
        earlier, names = (
            len(pairs) - fresh - len(failed),
            f": {', '.join(failed)}" if failed else "",
        )
        print(f"{fresh} restored, {earlier} done already, {len(failed)} failed{names}")
    return 1 if failed else 0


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
