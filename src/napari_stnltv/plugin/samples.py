"""The entries of File ▸ Open Sample."""

from functools import partial

from napari_stnltv.plugin.arrival import welcome
from napari_stnltv.plugin.layers.scenes import LayerData, layer_data
from napari_stnltv.samples import SAMPLES


def sample(key: str) -> list[LayerData]:
    if key not in SAMPLES:
        raise ValueError(f"There is no sample {key!r}. Choose one of {', '.join(SAMPLES)}.")
    layers = layer_data(SAMPLES[key](), key)
    welcome(layers)
    return layers


astronaut = partial(sample, "astronaut")
coffee = partial(sample, "coffee")
chelsea = partial(sample, "chelsea")
phantom = partial(sample, "phantom")
indian_pines = partial(sample, "indian-pines")
