"""``stnltv info``."""

import argparse
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_stnltv import io
from napari_stnltv.cli import console, files
from napari_stnltv.cli.metadata import OBSERVATION
from napari_stnltv.cli.references import offer
from napari_stnltv.core.memory import describe_size
from napari_stnltv.io.common.series import own_images
from napari_stnltv.pipeline.request.findings import describe, describe_aberration, verdict
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.presentation.bands import quantity, rounded
from napari_stnltv.scene import Scene

Rows = Iterator[tuple[str, str]]

_SCANNED_BYTES = 10**9


def run(args: argparse.Namespace) -> int:
    status = 0
    for path in args.files:
        try:
            if args.settings:
                print(_settings_file(path, files.open_image(path, args)))
                continue
            rows = list(_spectra(path) if _is_spectra(path) else _file(path, args))
        except (ValueError, OSError) as problem:
            if args.debug:
                raise
            console.error(console.explain(problem))
            status = 1
        else:
            print(path)
            console.table([(f"  {name}", text) for name, text in rows])
    return status


def _settings_file(path: Path, scene: Scene) -> str:
    if scene.settings is None:
        raise ValueError(f"{path} holds no settings: it is not the result of a restoration.")
    entries = (f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in scene.settings.items())
    return "{\n" + ",\n".join(entries) + "\n}"


def _is_spectra(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in (".csv", ".tsv", ".txt", ".sli") or (
        suffix == ".hdr" and not io.is_image(path)
    )


def _spectra(path: Path) -> Rows:
    spectra = io.read_spectra(path)
    yield "spectra", "{} of {} bands".format(*spectra.values.shape)
    yield "names", _listing(spectra.names)
    if spectra.wavelengths:
        yield _positions(spectra.wavelengths, spectra.wavelength_unit)


def _file(path: Path, args: argparse.Namespace) -> Rows:
    """The images in a file, if there are several, and then all about the one that is read."""
    entries = io.several_images(path) if args.variable is None else ()
    variable = None
    if len(entries) > 1:
        own = own_images(path, entries)
        yield "images", f"{len(entries)}; --variable picks one, and a folder as OUT takes each"
        for entry in entries:
            name = "" if entry.name == entry.variable else entry.name
            layout = f"{entry.axes or ''} {' x '.join(map(str, entry.shape))}".strip()
            notes = filter(None, [name, layout, "auxiliary" * entry.auxiliary])
            yield f"  {entry.variable}", ", ".join(notes)
        if args.shape is None and len(args.axes or "") <= len(own[0].shape):
            variable = own[0].variable
            yield "below", str(variable)
    scene = files.open_image(path, args, variable=variable)
    yield from _image(scene)
    if flags := offer(path, scene):
        yield "references", f"lie beside it; restore and unmix apply them with {flags}"


def _image(scene: Scene) -> Rows:
    data = scene.data
    yield "axes", scene.axes or "not named: give --axes"
    yield "shape", " x ".join(map(str, data.shape))
    yield "type", f"{data.dtype.name}, {describe_size(data.nbytes)}"
    if data.nbytes <= _SCANNED_BYTES:
        yield "values", _values(scene)
    if scene.spacing:
        yield "spacing", _listing(scene.spacing, scene.unit)
    if scene.position:
        yield "position", _listing(scene.position, scene.unit)
    if scene.time_step:
        yield "time step", f"{scene.time_step:g} s"
    if scene.channel_colors:
        yield "colours", _listing(scene.channel_colors)
    if scene.optics:
        for name, value in replace(scene.optics, aberration=None).to_dict().items():
            yield name, _listing(value if isinstance(value, list) else [value])
        if scene.optics.aberration:
            yield "aberration", describe_aberration(scene.optics) or "given"
        if scene.optics.missing:
            yield "not stated", ", ".join(scene.optics.missing)
    if scene.channel_names:
        yield "channels", _listing(scene.channel_names)
    if scene.wavelengths:
        yield _positions(scene.wavelengths, scene.wavelength_unit)
    if scene.nodata is not None:
        yield "nodata", f"{scene.nodata:g}"
    if scene.bad_channels:
        yield "bad channels", f"{len(scene.bad_channels)}, from 0: {_listing(scene.bad_channels)}"
    if "alpha" in scene.extra:
        yield "alpha", "kept as it is"
    if scene.crs:
        named = re.match(r'\w+\["([^"]+)"', scene.crs)
        yield "map", named[1] if named else scene.crs
    if scene.transform:
        yield "transform", ", ".join(f"{value:.10g}" for value in scene.transform)
    if OBSERVATION in scene.extra:
        yield "degraded with", _changed(scene.extra[OBSERVATION], ())
    if scene.settings:
        yield "restored with", _changed(scene.settings, ("method", "strength"))
        yield from _findings(scene)


def _findings(scene: Scene) -> Rows:
    # Settings that this release cannot read are no reason to say nothing of the image.
    with suppress(ValueError):
        settings = Settings.from_dict(scene.settings or {})
        if (chosen := settings.chosen) is not None:
            yield from (("found", line) for line in describe(chosen, scene.channel_names))
            if said := verdict(settings):
                yield "caveat" if chosen.caveat else "verdict", said


def _values(scene: Scene) -> str:
    data = scene.data
    low, high, missing = np.inf, -np.inf, 0
    for block in data.blocks.ravel() if hasattr(data, "blocks") else [data]:
        values = files.measured(replace(scene, data=block))
        low, high = (
            np.fmin.reduce(values, None, initial=low),
            np.fmax.reduce(values, None, initial=high),
        )
        missing += int(np.isnan(values).sum())
    if missing == data.size:
        return "all missing"
    return f"{low:g} to {high:g}" + (f", {missing / data.size:.2%} missing" if missing else "")


def _changed(stored: Any, always: Iterable[str]) -> str:
    """The settings that are not the defaults, the long ones by name alone."""
    usual = Settings().to_dict() | {n: stored.get(n) for n in ("version", "axes", "chosen")}
    names = [name for name in stored if name in always or stored[name] != usual.get(name)]
    return ", ".join(
        name if isinstance(stored[name], list | dict) else f"{name} {stored[name]}"
        for name in names
    )


def _positions(values: Sequence[float], unit: str | None) -> tuple[str, str]:
    return re.sub("y$", "ie", quantity(unit).lower()) + "s", _listing(values, unit)


def _listing(items: Sequence[Any], unit: str | None = None) -> str:
    words = [f"{item:g}" if isinstance(item, float) else rounded(str(item)) for item in items]
    words = words if len(words) <= 8 else [*words[:4], "...", *words[-2:]]
    return f"{', '.join(words)} {unit or ''}".rstrip()
