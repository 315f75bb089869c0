import numpy as np
import pytest
from numpy.testing import assert_allclose

SPECTRA = np.array([[1, 0.8, 0.4, 0.1, 0, 0], [0, 0.1, 0.3, 0.7, 1, 0.5]])


@pytest.fixture
def amounts():
    amounts = np.zeros((2, 24, 28), np.float32)
    amounts[0, :14], amounts[1, 10:, :20] = 100, 80
    return amounts


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "dyes.csv"
    np.savetxt(path, SPECTRA.T, delimiter=",", header="DAPI,GFP", comments="")
    return path


@pytest.mark.parametrize("origin", ["file", "controls", "regions"])
def test_each_spectrum_gets_a_named_layer(viewer, dock, press, rng, amounts, table, origin):
    mixed = np.einsum("mb,myx->byx", SPECTRA, amounts) + rng.normal(0, 2, (6, 24, 28))
    source = viewer.add_image(mixed.astype(np.float32), scale=(1, 2, 2), translate=(0, 4, 6))
    widget = dock("Unmix")
    widget.origin.value = origin
    press(widget, "Unmix", fails={"controls": "Open an image of each dye"}.get(origin, "Choose"))
    if origin == "file":
        widget.file.value = table
    elif origin == "controls":
        for name, spectrum, amount in zip(("DAPI", "GFP"), SPECTRA, amounts, strict=True):
            control = np.multiply.outer(spectrum, 2 * amount) + 10
            control[:, 12, 3:9] = np.minimum(4 * control[:, 12, 3:9], 255)
            viewer.add_image(control.astype(np.uint8), name=name)
    else:
        labels = np.zeros((24, 28), np.uint8)
        labels[:8], labels[16:, :18] = 1, 2
        widget.regions.value = viewer.add_labels(labels, scale=(2, 2), translate=(4, 6))
        widget.names.value = "DAPI"
        press(widget, "Show spectra", fails="1 names for 2 spectra")
        widget.names.value = "DAPI, GFP"
        amounts = np.sign(amounts)
    press(widget, "Unmix")

    layers = [x for x in viewer.layers if x.metadata.get("stnltv", {}).get("role") == "result"]
    assert [layer.name for layer in layers] == ["DAPI unmixed", "GFP unmixed"]
    for layer, amount in zip(layers, amounts, strict=True):
        assert np.abs(layer.data - amount).mean() < 0.05 * amount.max()
        assert_allclose(layer.data_to_world((3, 5)), source.data_to_world((0, 3, 5))[1:])


def test_real_controls_give_five_distinct_spectra(viewer, dock, press, data_dir):
    for path in sorted(data_dir.glob("fluorescence/spectral/*.lsm"), reverse=True):
        viewer.open(path)
    widget = dock("Unmix")
    press(widget, "Show spectra")
    peaks = {name: x[np.argmax(y)] for name, x, y in widget.plot.lines}
    assert len(set(peaks.values())) == 5
    assert peaks["spectral_hoehst"] < 480 < 640 < peaks["spectral_cell_mask"]


def test_a_simulated_mixture_brings_its_spectra(viewer, dock, press, amounts, table):
    viewer.add_image(amounts, channel_axis=0, name=["a", "b"])
    simulate, unmix = dock("Simulate degradation"), dock("Unmix")
    simulate.spectra.value = table
    press(simulate, "Degrade")
    assert viewer.layers[-1].data.shape == (6, 24, 28)
    press(unmix, "Unmix")
    assert np.abs(viewer.layers["GFP unmixed"].data - amounts[1]).mean() < 10


def test_names_stay_with_their_image_if_another_is_picked(viewer, dock, until, rng, amounts, table):
    mixed = np.einsum("mb,myx->byx", SPECTRA, amounts) + rng.normal(0, 2, (6, 24, 28))
    first, other = (viewer.add_image(x, axis_labels=tuple("CYX")) for x in (mixed, mixed[:, :20]))
    widget = dock("Unmix")
    widget.image.pick((first,))
    widget.origin.value, widget.file.value, widget.names.value = "file", table, "one, two"
    widget.run()
    widget.image.pick((other,))
    until(lambda: widget.task is None)
    assert {"one unmixed", "two unmixed"} <= {layer.name for layer in viewer.layers}
    assert not widget.plot.lines
