"""napari with a degraded sample, ready to restore."""

from typing import Any

from napari_stnltv.pipeline.request.progress import finish
from napari_stnltv.plugin.layers.catalog import propose_axes
from napari_stnltv.plugin.layers.output import show
from napari_stnltv.plugin.layers.source import take
from napari_stnltv.plugin.samples import sample as sample_layers
from napari_stnltv.plugin.work.simulation import simulate
from napari_stnltv.presentation.colors import display_range


def show_demo(sample: str) -> None:
    """Open the window, and return when it is closed."""
    import napari

    layers = sample_layers(sample)  # Any error comes before a window does.
    set_up(napari.Viewer(title="napari-stnltv"), layers)
    napari.run()


def set_up(viewer: Any, layer_data: list[Any]) -> Any:
    """Add the sample and a noisy copy of it, and return the docked Restore widget."""
    clean = tuple(viewer.add_image(data, **options) for data, options, _ in layer_data)
    source = take(clean, propose_axes(clean)[0])
    low, high = display_range(source.scene().data)
    for output in finish(simulate(source, {"sigma": round(0.1 * (high - low))})):
        show(viewer, output)
    for layer in clean:
        layer.visible = False
    _, widget = viewer.window.add_plugin_dock_widget("napari-stnltv", "Restore")
    widget.status.setText("Press Run to remove the noise. The clean image is in the layer list.")
    viewer.reset_view()
    return widget
