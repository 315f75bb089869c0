"""Reference spectra taken from layers."""

from collections.abc import Sequence

import numpy as np

from napari_stnltv.core.arrays import Array
from napari_stnltv.io import Spectra
from napari_stnltv.pipeline.methods.unmixing.endmembers import control_spectrum, region_spectra
from napari_stnltv.pipeline.request.axes import arrange
from napari_stnltv.plugin.layers.source import Source


def from_controls(controls: Sequence[Source]) -> Spectra:
    """The spectrum of each image of one dye, with a peak of one."""
    values = []
    for control in controls:
        spectrum = control_spectrum(_channels_last(control), control.arrays[0].dtype)
        if spectrum is None:
            raise ValueError(f"The control {control.name} shows no signal above its background.")
        values.append(spectrum)
    return Spectra(np.array(values), tuple(control.name for control in controls))


def from_regions(source: Source, labels: Array) -> Spectra:
    """The mean spectrum under each label, in the image's units. `labels` has the source's axes."""
    # A region painted in one channel stands for all of them.
    labels = arrange(labels, source.axes, "TZYXC").max(axis=-1)
    found = region_spectra(_channels_last(source), labels)
    if not found:
        raise ValueError("Nothing is painted on the image. Give each material a label of its own.")
    return Spectra(np.array(list(found.values())), tuple(f"region {number}" for number in found))


def _channels_last(source: Source) -> Array:
    return arrange(source.samples(), source.axes, "TZYXC").astype(np.float32)
