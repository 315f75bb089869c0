"""A run written out as Python."""

import base64
import pprint
import re
import textwrap
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.catalog import KEY, Layers, file_axes, samples_of
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.messages import collected
from napari_stnltv.plugin.work.runs import Run

if TYPE_CHECKING:
    from napari_stnltv.pipeline.request.job import Job


def script(run: Run, layers: Layers) -> str:
    """It reads the file if the layers are just what that holds, and otherwise the layers."""
    job = run.prepare()
    imports = ["import numpy as np", "", "import napari_stnltv as st"]
    body = None if job.settings.sensing else _from_file(run.source, layers, job.source)
    if body is None:
        imports.insert(0, "import napari")
        body = list(_from_layers(run.source, layers, job))
    marks = {"bad_channels": repr(job.bad_channels)} if job.bad_channels else {}
    if run.settings.nodata is None and np.isnan(run.source.about.nodata or 0):
        marks["nodata"] = "np.nan"
    if marks:
        arguments = ", ".join(f"{name}={value}" for name, value in marks.items())
        body.append(f"image = st.Scene(image, {job.axes!r}, {arguments})")
    if job.mask is not None:
        imports[:0] = ["import base64", "import zlib", ""]
        body += _mask(job.mask)
    body += [
        f"settings = st.Settings.from_dict(\n{_given(job.settings)}\n)",
        f"result = st.restore(image, {'' if job.mask is None else 'mask=mask, '}settings=settings)",
        f"# result.image has the axes {job.result_axes}.",
    ]
    if not any("np." in line for line in body):
        imports.remove("import numpy as np")
    return "\n".join([*imports, "", *body]).lstrip() + "\n"


def _from_file(source: Source, layers: Layers, samples: Any) -> list[str] | None:
    from napari_stnltv.io import read

    path, variable = source.record.get("file"), source.record.get("variable")
    if path is None:
        return None
    try:
        with collected():
            stored = read(path, variable=variable, lazy=True)
    except (ValueError, OSError):
        return None
    chosen = "" if variable is None else f", variable={variable!r}"
    data, code = stored.data, f"st.read({str(path)!r}{chosen}).data"
    axes = file_axes(layers[0], source.layer_axes) or stored.axes
    if axes and len(axes) == data.ndim and axes != source.axes and set(axes) == set(source.axes):
        data = arrange(data, axes, source.axes)
        code += f".transpose{tuple(map(axes.index, source.axes))}"
    if data.shape != samples.shape:
        return None
    # A layer in memory may have been edited. One that is lazy would take too long to check.
    in_memory = isinstance(samples, np.ndarray)
    if in_memory and not np.array_equal(np.asarray(data), samples, equal_nan=True):
        return None
    return [f"image = {code}"]


def _from_layers(source: Source, layers: Layers, job: "Job") -> Iterator[str]:
    yield "# For napari's console, since the image is in no file."
    yield "layers = napari.current_viewer().layers"
    if job.settings.sensing and "measurements" in source.record:
        yield f"image = layers[{layers[0].name!r}].metadata[{KEY!r}]['measurements']"
        return
    arrays = [
        f"layers[{layer.name!r}].data"
        + "[0]" * layer.multiscale
        + "[..., :3]" * (samples_of(layer).shape != array.shape)
        for layer, array in zip(layers, source.arrays, strict=True)
    ]
    if len(arrays) == 1:
        yield f"image = {arrays[0]}"
        return
    yield "channels = [\n" + "".join(f"    {array},\n" for array in arrays) + "]"
    join = "concatenate" if "C" in source.layer_axes else "stack"
    yield f"image = np.{join}(channels, axis={source.axes.index('C')})"


def _mask(mask: Array) -> list[str]:
    text = base64.b64encode(zlib.compress(np.packbits(mask).tobytes())).decode()
    return [
        "# What was painted, compressed. The mask is False there.",
        "painted = (\n" + "".join(f'    "{line}"\n' for line in textwrap.wrap(text, 88)) + ")",
        "bits = np.frombuffer(zlib.decompress(base64.b64decode(painted)), np.uint8)",
        f"mask = np.unpackbits(bits, count={mask.size}).reshape({mask.shape}) > 0",
    ]


def _given(settings: Settings) -> str:
    defaults = Settings().to_dict()
    given = {k: v for k, v in settings.to_dict().items() if v != defaults[k] or k == "version"}
    text = pprint.pformat(given, width=92, compact=True, sort_dicts=False)
    # Python has no literal for an infinite nodata value.
    text = re.sub(r"(?<='nodata': )-?inf", r"float('\g<0>')", text)
    return textwrap.indent(text, "    ")
