"""A dark, flat or white reference as the user chose it, to be read by a worker."""

import threading
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_stnltv import io
from napari_stnltv.io.references import has_page_for_each_channel, read_reference
from napari_stnltv.pipeline.request.references import fit_reference, tidy_reference
from napari_stnltv.plugin.layers.catalog import Layers
from napari_stnltv.plugin.layers.source import Source
from napari_stnltv.scene import Scene

# Opening swaps Python's warning filters, which two tasks at once would leave swapped.
_opening = threading.Lock()


@dataclass(frozen=True, eq=False)
class Reference:
    """It is the `source` of `layers`, the `value` of the settings in `file`, or else that file.

    Attributes
    ----------
    kind
        "dark", "flat" or "white".
    bare
        Whether the axes of `source` are a mere guess, which the image's own overrule.
    order
        The image's axes as its file or the settings have them, for samples that name none.
    likely
        The file that a `value` may have come from, which settings do not record.
    """

    kind: str
    file: Path | None = None
    source: Source | None = None
    value: Any = None
    bare: bool = False
    layers: Layers = ()
    order: str | None = None
    likely: Path | None = None

    def files(self) -> list[Path]:
        """The images' files that it is read from."""
        if self.source is not None:
            known = self.source.about.extra.get("files") or [self.source.record.get("file")]
            return [Path(file) for file in known if file]
        if (file := self.file if self.value is None else self.likely) is None:
            return []
        with _opening:
            return [*io.input_files(file)]

    def scene(self, image: Source) -> Scene:
        """As it is stored, without axes where they are not known."""
        if self.value is not None:
            return self.value if isinstance(self.value, Scene) else Scene(self.value)
        if self.source is not None:
            scene, guessed = self.source.scene(), self.bare
        else:
            assert self.file is not None
            with _opening:
                scene = read_reference(self.file)
            guessed = scene.axes is None or "axes_guessed" in scene.extra
        if not guessed:
            return scene
        return replace(scene, axes="CYX" if has_page_for_each_channel(scene, image.sizes) else None)

    def fitted(self, image: Source) -> Scene:
        """With the axes YXC, so that it suits the image's file as well as its layers."""
        scene = self.scene(image)
        if scene.data is None:
            raise ValueError(
                f"The {self.kind} reference was too large to be kept in these settings. Choose it "
                "again under Instrument."
            )
        order = self.order if sorted(self.order or "") == sorted(image.axes) else None
        tidy = tidy_reference(scene, self.kind)
        return fit_reference(tidy, self.kind, order or image.axes, image.sizes)
