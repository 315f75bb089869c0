"""A run written out as Python."""

import base64
import pprint
import re
import textwrap
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.catalog import KEY, Layers, file_axes, samples_of
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.plugin.messages import collected
from napari_stnltv.plugin.work.references import Reference
from napari_stnltv.plugin.work.runs import Run
from napari_stnltv.scene import Scene

if TYPE_CHECKING:
    from napari_stnltv.pipeline.request.job import Job


def script(run: Run, layers: Layers) -> str:
    """It reads the file if the layers are just what that holds, and otherwise the layers."""
    job = run.prepare()
    imports = ["import numpy as np", "", "import napari_stnltv as st"]
    whole = run.source.whole or run.source
    samples = job.source if whole is run.source else whole.scene().data
    if not job.settings.sensing and (stored := _stored(whole, layers, samples)):
        body = [f"image = {stored}"]
    else:
        imports.insert(0, "import napari")
        body = list(_from_layers(whole, layers, job))
    if spans := run.source.spans:
        index = ("{}:{}".format(*spans[a]) if a in spans else ":" for a in whole.axes)
        body.append(f"image = image[{', '.join(index)}]")
    marks = {"bad_channels": repr(job.bad_channels)} if job.bad_channels else {}
    if run.settings.nodata is None and np.isnan(run.source.about.nodata or 0):
        marks["nodata"] = "np.nan"
    if marks:
        arguments = ", ".join(f"{name}={value}" for name, value in marks.items())
        body.append(f"image = st.Scene(image, {job.axes!r}, {arguments})")
    if job.mask is not None:
        imports[:0] = ["import base64", "import zlib", ""]
        body += _mask(job.mask)
    named = {each.kind: code for each in run.references if (code := _reference(each, run))}
    cleared: dict[str, Any] = dict.fromkeys(named)
    body.append(f"settings = st.Settings.from_dict(\n{_given(replace(job.settings, **cleared))}\n)")
    if named:
        arguments = "".join(f"    {kind}={code},\n" for kind, code in named.items())
        body.append(f"settings = replace(\n    settings,\n{arguments})")
        if "napari." in arguments and "import napari" not in imports:
            imports.insert(imports.index("import numpy as np"), "import napari")
        imports[:0] = ["from dataclasses import replace", *[""] * (job.mask is None)]
    body += [
        f"result = st.restore(image, {'' if job.mask is None else 'mask=mask, '}settings=settings)",
        f"# result.image has the axes {job.result_axes}.",
    ]
    if not any("np." in line for line in body):
        imports.remove("import numpy as np")
    return "\n".join([*imports, "", *body]).lstrip().replace("\n\n\n", "\n\n") + "\n"


def _stored(source: Source, layers: Layers, samples: Any) -> str | None:
    """An expression that reads the samples from their file; None if it does not hold them."""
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
    return code


def _from_layers(source: Source, layers: Layers, job: "Job") -> Iterator[str]:
    yield "# For napari's console, since the image is in no file."
    yield "layers = napari.current_viewer().layers"
    if job.settings.sensing and "measurements" in source.record:
        yield f"image = layers[{layers[0].name!r}].metadata[{KEY!r}]['measurements']"
        return
    yield f"image = {_layers_code(source, layers, 'layers')}"


def _layers_code(source: Source, layers: Layers, within: str) -> str:
    arrays = [
        f"{within}[{layer.name!r}].data"
        + "[0]" * layer.multiscale
        + "[..., :3]" * (samples_of(layer).shape != array.shape)
        for layer, array in zip(layers, source.arrays, strict=True)
    ]
    if len(arrays) == 1:
        return arrays[0]
    channels = "[\n" + "".join(f"    {array},\n" for array in arrays) + "]"
    join = "concatenate" if "C" in source.layer_axes else "stack"
    return f"np.{join}({channels}, axis={source.axes.index('C')})"


def _reference(reference: Reference, run: Run) -> str | None:
    """An expression that reads it; None if only its samples can stand for it."""
    if set(run.source.spans) & set("YXC"):
        return None  # It is fitted to the whole image before it is cut.
    scene, source = reference.scene(run.source), reference.source
    if source is not None:
        stored = _stored(source, reference.layers, scene.data)
        data = stored or _layers_code(source, reference.layers, "napari.current_viewer().layers")
    elif reference.file is None:
        return None
    elif reference.value is not None:
        data = f"st.Settings.load({str(reference.file)!r}).{reference.kind}"
        data += ".data" * isinstance(reference.value, Scene)
    else:
        data = f"st.read({str(reference.file)!r}).data"
    if scene.axes is None and reference.order not in (None, run.source.axes):
        return None  # Its axes follow the image's file, and the script's follow the layer.
    nodata = "" if scene.nodata is None or np.isnan(scene.nodata) else f", nodata={scene.nodata}"
    return f"st.Scene({data}, {scene.axes!r}{nodata})"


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
