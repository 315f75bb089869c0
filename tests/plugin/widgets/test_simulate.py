from inspect import signature

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_stnltv as st
from napari_stnltv.plugin.widgets.simulate import PRESETS


@pytest.mark.parametrize(
    "model",
    [
        {"photons": 50, "background": 2, "correlation": 0.2, "impulses": 0.01},
        {"downsample": 2},
        {"downsample": 2, "shifts": ((0, 0), (0.5, 0.5))},
        {"measurements": 0.5},
    ],
    ids=["noise", "downsample", "frames", "projections"],
)
def test_restore_picks_up_the_model(viewer, dock, press, clean, model):
    source = viewer.add_image(clean, name="cells", scale=(1, 2, 2))
    restore, simulate = dock("Restore"), dock("Simulate degradation")
    simulate.seed.value = 3
    for name, value in model.items():
        simulate.numbers[name].numbers = value
    press(simulate, "Degrade")
    press(restore, "Run")

    result = viewer.layers["cells automatic"]
    seen = st.degrade(clean, "CYX", sigma=10, seed=3, **model)
    spacing = (2 * model.get("downsample", 1),) * 2
    assert_array_equal(result.data, st.restore(seen, spacing=spacing).image)
    assert_allclose(result.data_to_world((1, 2, 3)), source.data_to_world((1, 2, 3)))


@pytest.mark.parametrize("preset", PRESETS.values())
def test_the_presets_follow_the_paper(viewer, dock, press, clean, preset):
    source = viewer.add_image(clean, name="cells")
    simulate, restore = dock("Simulate degradation"), dock("Restore")
    simulate.preset.value = side, missing, sigma = preset
    press(simulate, "Degrade")
    assert simulate.preset.value == preset
    assert_allclose(np.ptp(viewer.layers["cells stretched"].data, axis=(1, 2)), 255)
    assert np.isnan(viewer.layers["cells degraded"].data).mean() == pytest.approx(
        missing / 100, 0.01
    )
    settings = restore.settings()
    assert (settings.noise.sigma, settings.value_range) == (sigma, (0, 255))
    assert np.size(settings.psf) == side**2
    compare = dock("Compare")
    assert compare.reference.layers[0].name == "cells stretched"
    assert compare.degraded.layers[0].name == "cells degraded"
    assert compare.results.value == []

    restore.image.pick((source,))
    assert restore.settings() == st.Settings(axes="CYX")
    simulate.missing.value = 5
    assert simulate.preset.value is None


def test_an_image_with_gaps_is_stretched_by_its_measured_samples(viewer, dock, press, clean):
    clean[0, 0, 0] = np.nan
    viewer.add_image(clean, name="cells")
    widget = dock("Simulate degradation")
    widget.stretch.value = True
    press(widget, "Degrade")
    stretched = viewer.layers["cells stretched"].data
    assert_array_equal(np.isnan(stretched), np.isnan(clean))
    assert_allclose(np.nanmax(stretched, axis=(1, 2)), 255)


@pytest.mark.parametrize("downsample", [1, 2])
def test_nodata_stays_a_gap_and_does_not_leak(viewer, dock, press, clean, tmp_path, downsample):
    clean[:, :4] = -32768
    st.write(tmp_path / "field.hdr", st.Scene(clean, "CYX", nodata=-32768))
    viewer.open(tmp_path / "field.hdr", plugin="napari-stnltv")
    simulate = dock("Simulate degradation")
    simulate.blur.kind.value = "uniform"
    simulate.numbers["photons"].numbers = 1000
    simulate.numbers["downsample"].numbers = downsample
    press(simulate, "Degrade")
    seen = viewer.layers[-1].data
    assert_array_equal(np.isnan(seen), clean[0, ::downsample, ::downsample] < 0)
    assert np.nanmin(seen) > -50


def test_every_model_of_the_library_has_a_control(dock):
    widget = dock("Simulate degradation")
    arguments = set(signature(st.degrade).parameters) - {"clean", "axes", "operator", "psf"}
    assert all(name in widget.numbers or hasattr(widget, name) for name in arguments)
