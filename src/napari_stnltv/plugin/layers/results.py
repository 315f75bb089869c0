"""The results in a viewer, made there or reopened, each with the image that it was made from."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.io.common.envelope import UNPACKED
from napari_stnltv.io.derived import INPUT, fingerprint, probe
from napari_stnltv.pipeline.request.settings import Settings
from napari_stnltv.plugin.layers.beside import file_of
from napari_stnltv.plugin.layers.catalog import (
    Layers,
    images_of,
    name_of,
    propose_axes,
    record_of,
    role_of,
    samples_of,
    scene_of,
)
from napari_stnltv.plugin.layers.memory import id_of, recall, remember, with_ids
from napari_stnltv.plugin.layers.source import Source, take
from napari_stnltv.scene import stated_part


@dataclass(frozen=True, eq=False)
class Making:
    """What is known of the run that made a result. A file keeps only the settings."""

    settings: Settings
    mask: Array | None = None
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Result:
    """Found anew whenever it is needed. `inputs` is empty while the input is not open."""

    layers: Layers
    inputs: Layers = ()

    @property
    def name(self) -> str:
        return name_of(self.layers)

    @property
    def making(self) -> Making:
        if (making := recall(self.layers, "making")) is None:
            making = Making(Settings())
            with suppress(ValueError):  # From a later release. It is a result all the same.
                making = Making(Settings.from_dict(self._about.settings or {}))
            self.note(making)
        return making

    def note(self, making: Making) -> None:
        remember(self.layers, "making", making)

    @property
    def finished(self) -> bool:
        return self._about.settings is not None

    @property
    def reopened(self) -> bool:
        return "role" not in record_of(self.layers[0])

    @property
    def by_name(self) -> bool:
        """Whether only its name and size tell which image it was made from."""
        return self.reopened and not self._input.get("fingerprint")

    @property
    def input_type(self) -> np.dtype:
        return np.dtype(self._input.get("dtype") or self._about.extra.get("source_dtype", "f4"))

    @property
    def local(self) -> bool:
        """Whether it lies on its input's grid."""
        used = self.making.settings
        return used.sensing is None and used.upscale == 1 and used.time != "fuse"

    @property
    def spans(self) -> dict[str, tuple[int, int]]:
        """The part of its input that it was made from; empty for the whole."""
        return stated_part(self._about)

    def before(self) -> Source:
        """Its input, or the part of it that was restored."""
        if not self.inputs:
            raise ValueError(f"Open the image that {self.name} was made from.")
        made = record_of(self.layers[0]).get(INPUT, {})
        same = made.get("layers") == tuple(map(id_of, self.inputs))
        axes = made["axes"] if same else propose_axes(self.inputs)[0]
        return take(self.inputs, axes).part(self.spans)

    def after(self) -> Source:
        return take(self.layers, propose_axes(self.layers)[0])

    def removed(self, viewer: Any) -> Layers:
        """The layers that show what it leaves of its input, if they have been made."""
        return with_ids(viewer, recall(self.layers, "removed", ()))

    def comes_from(self, image: Layers) -> bool:
        """By the samples, so that neither file need have kept its name or its place."""
        if "scene" not in record_of(self.layers[0]) and UNPACKED in self._about.extra:
            return False  # Another reader has left the file's scale factor out.
        try:
            source, used = take(image, propose_axes(image)[0]), self.making.settings
            source, found = source.part(self.spans), self.after().sizes
        except ValueError:
            return False
        sizes = {a: n * (used.upscale if a in "YX" else 1) for a, n in source.sizes.items()}
        compared = "ZYX" + "T" * (used.time != "fuse") + "C" * (used.spectra is None)
        if any(sizes.get(letter, 1) != found.get(letter, 1) for letter in compared):
            return False
        if not self.by_name:
            return self._input.get("fingerprint") == _fingerprint(image, source)
        mine, theirs = _stem(self.layers[0]), _stem(image[0])
        rest = mine.removeprefix(theirs)
        named = bool(theirs) and mine.startswith(theirs) and not rest[:1].isalnum()
        return named and role_of(image[0]) != "result"

    @cached_property
    def _about(self) -> Any:
        return scene_of(self.layers[0])

    @property
    def _input(self) -> dict[str, Any]:
        stated = self._about.extra.get(INPUT)
        return stated if isinstance(stated, dict) else {}


def results_of(viewer: Any, preferred: Layers = ()) -> list[Result]:
    """Those that have all their layers. Of two images that are alike, `preferred` is the input."""
    images, found = images_of(viewer), []
    candidates = [x for x in (preferred, *images) if x and role_of(x[0]) != "difference"]
    for layers in images:
        record = record_of(layers[0])
        whole = len(layers) == record.get("layers", len(layers))
        if role_of(layers[0]) == "result" and whole and scene_of(layers[0]) is not None:
            result = Result(layers)
            others = (x for x in candidates if x != layers and result.comes_from(x))
            inputs = with_ids(viewer, record.get(INPUT, {}).get("layers", ())) or next(others, ())
            found.append(Result(layers, inputs))
    return found


def _fingerprint(image: Layers, source: Source) -> str:
    """It reads a patch of one plane, once."""
    key = (source.ids, source.layer_axes, id(samples_of(image[0])))
    known, digests = recall(image, "fingerprint", (None, {}))
    digests, part = digests if known == key else {}, tuple(source.spans.items())
    if part not in digests:
        if len(source.arrays) > 1:  # Joining them whole would copy them.
            spans = probe(source.sizes) | {"C": slice(None)}
            index = tuple(spans[letter] for letter in source.layer_axes)
            source = replace(source, arrays=tuple(array[index] for array in source.arrays))
        digests[part] = fingerprint(source.scene())
        remember(image, "fingerprint", (key, digests))
    return digests[part]


def _stem(layer: Any) -> str:
    file = file_of(layer)
    return "" if file is None else file.stem.removesuffix(".ome")
