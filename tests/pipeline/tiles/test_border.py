"""Which nodata is filled, and which stays."""

import numpy as np
import pytest
from scipy import ndimage

import napari_stnltv as st
from napari_stnltv.pipeline.request.job import prepare
from napari_stnltv.pipeline.request.progress import finish
from napari_stnltv.pipeline.tiles.border import Border
from napari_stnltv.pipeline.tiles.masks import TiledMask, joined
from napari_stnltv.pipeline.tiles.tiling import Layout

Y, X = np.mgrid[:120, :200]
STRIPES = (Y + 0.14 * X + 16) % 32 < 2 + 12 * X / 200
ALONG, ACROSS = 0.98 * (X - 100) + 0.2 * (Y - 60), 0.98 * (Y - 60) - 0.2 * (X - 100)
BORDERS = {
    "footprint": (abs(ALONG) > 92) | (abs(ACROSS) > 50),
    "frame": (Y % 119 == 0) | (X % 199 == 0),
    "strip": (Y < 3) & (X > 20) & (X < 70),
    "bay": (Y < 50) & (abs(X - 100) < 12),
    "ragged": 10 + 7 * Y % 6 > X,
}


def unfilled(void, core=None, nodata=-1, fill="holes", time=None):
    image, axes = np.where(void, nodata, 1.0), "TYX" if time else "ZYX"[-void.ndim :]
    job = prepare(image, st.Settings(axes, nodata=nodata, fill_nodata=fill, time=time))
    layout = Layout(1, void.shape, core or void.shape, (0,) * void.ndim, 0)
    border, result = Border(job, nodata), np.zeros((*void.shape, 1))
    finish(border.trace(layout))
    for tile in layout.tiles:
        border.blank(tile, result[tile.core])
        assert border.covers(tile) == np.isnan(result[tile.core]).all()
    return np.isnan(result[..., 0])


@pytest.mark.parametrize("core", [(3, 70, 61), (1, 12, 24), (2, 36, 12)])
def test_patches_are_traced_through_any_tiles(rng, core):
    # Near the threshold of percolation, patches wind through many tiles.
    void, edge = rng.random((3, 70, 61)) < 0.58, np.ones((3, 70, 61), bool)
    edge[:, 1:-1, 1:-1] = False
    layout = Layout(1, void.shape, core, (0, 0, 0), 0)
    mask, seeds = TiledMask(layout), TiledMask(layout)
    for tile in layout.tiles:
        mask[tile], seeds[tile] = void[tile.core], edge[tile.core]
    found = finish(joined(mask, seeds, "Tracing"))
    outside = np.array([~ndimage.binary_fill_holes(~plane) for plane in void])
    for tile in layout.tiles:
        np.testing.assert_array_equal(found[tile], outside[tile.core])


@pytest.mark.parametrize("name", BORDERS)
def test_a_border_stays_whole(name):
    np.testing.assert_array_equal(unfilled(BORDERS[name]), BORDERS[name])


@pytest.mark.parametrize("nodata", [0, np.nan])
def test_stripes_are_holes_out_to_the_edge(nodata):
    assert not unfilled(STRIPES, nodata=nodata).any()
    assert not unfilled(STRIPES.T, nodata=nodata).any()


@pytest.mark.parametrize("name", ["footprint", "frame"])
def test_stripes_are_holes_out_to_the_border(name):
    left = unfilled(STRIPES | BORDERS[name])
    assert left[BORDERS[name]].all()
    assert left[STRIPES & ~BORDERS[name]].mean() < 0.15


@pytest.mark.parametrize("core", [(1, 36, 48), (2, 120, 24)])
def test_tiles_have_the_same_border(core):
    void = np.array([STRIPES | BORDERS["footprint"], STRIPES, BORDERS["ragged"]])
    np.testing.assert_array_equal(unfilled(void, core), unfilled(void))


@pytest.mark.parametrize("core", [None, (2, 24, 12)])
def test_joint_time_fills_blanked_frames_and_keeps_the_border_of_a_drift(core):
    blanked = np.zeros((6, 48, 24), bool)
    blanked[0, :20] = blanked[2:4, 10:40] = blanked[4] = True
    assert not unfilled(blanked, core, time="joint").any()
    drift = np.broadcast_to(np.arange(24) < 2 * np.arange(6)[:, None, None], blanked.shape)
    np.testing.assert_array_equal(unfilled(drift, core, time="joint"), drift)


def test_all_or_none_is_filled_in_tiles():
    void = STRIPES | (X < 60)
    assert not unfilled(void, (36, 48), fill="all").any()
    np.testing.assert_array_equal(unfilled(void, (36, 48), fill="none"), void)


@pytest.mark.parametrize("given", [{}, {"upscale": 2}, {"spectra": np.eye(2) + 1}])
def test_none_keeps_every_gap(rng, given):
    image, mask = rng.normal(10, 1, (16, 16, 2)), np.ones((16, 16), bool)
    image[2, 3], image[5, 6, 0], image[9, 9, 1], mask[12, 4] = -1, -1, np.nan, False
    settings = st.Settings(nodata=-1, fill_nodata="none", **given)
    result = st.restore(image, "YXC", mask=mask, settings=settings).image
    gaps = ~(image > 0) | ~mask[..., None]
    if "spectra" in given:
        gaps[:] = gaps.all(axis=-1, keepdims=True)
    factor = settings.upscale
    np.testing.assert_array_equal(np.isnan(result), gaps.repeat(factor, 0).repeat(factor, 1))
