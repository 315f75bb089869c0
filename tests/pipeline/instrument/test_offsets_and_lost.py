"""Stripes, dead lines and impulses go, and what only looks like them stays."""

import numpy as np
import pytest
from corrected import corrected, examined
from pictures import cells, cube, noisy, photograph, rms, spectra
from scipy import ndimage
from scipy.io import loadmat
from skimage import data as photos

import napari_stnltv as st

SCENE = photos.camera()[60:188, 100:356].astype(float)


def restored(data, axes=None, **settings):
    return st.restore(data, axes, settings=st.Settings(**settings))


@pytest.mark.parametrize("kind", ["row", "column"])
def test_offsets_in_one_channel(kind):
    clean = SCENE if kind == "row" else SCENE.T
    data = st.degrade(clean, sigma=10, **{f"{kind}_offsets": 6}).data
    result, kept = restored(data), restored(data, stripes="off")
    plain = restored(st.degrade(clean, sigma=10).data)
    assert st.snr(clean, result.image) > st.snr(clean, plain.image) - 0.8
    assert st.snr(clean, result.image) > st.snr(clean, kept.image) + 1
    chosen = result.settings.chosen
    found, other = (chosen.row_offsets, chosen.column_offsets)[:: 1 if kind == "row" else -1]
    assert (found[0], other) == (pytest.approx(6, rel=0.2), None)
    assert plain.settings.chosen.row_offsets is kept.settings.chosen.row_offsets is None


@pytest.mark.parametrize("stripes", [0, 6])
@pytest.mark.parametrize("width", [0, 1.5])
def test_a_fibre_along_a_row_survives(stripes, width):
    fibre = ndimage.gaussian_filter1d(1.0 * (np.arange(128) == 100), width + 1e-3)[:, None]
    clean = 0.5 * SCENE + 60 * fibre / fibre.max()
    image = restored(st.degrade(clean, sigma=10, row_offsets=stripes).data).image
    assert (image - 0.5 * SCENE)[100].mean() > 0.8 * 60


def test_a_lone_stripe_goes_only_when_forced():
    data = noisy(SCENE, 10)
    data[40] += 30
    assert (restored(data).image - SCENE)[40].mean() > 24
    assert abs((restored(data, stripes="rows").image - SCENE)[40].mean()) < 4
    assert (restored(data, stripes="columns").image - SCENE)[40].mean() > 24


def test_many_lone_stripes_go_unasked():
    data, rows = noisy(SCENE, 10), [9, 30, 47, 70, 88, 111]
    data[rows] += np.array([30, -30, 25, -40, 35, -25])[:, None]
    assert np.abs((restored(data).image - SCENE)[rows].mean(axis=1)).max() < 5


@pytest.mark.parametrize("name", ["brick", "text", "page", "checkerboard"])
def test_lines_of_the_scene_are_no_stripes(name):
    chosen = restored(noisy(getattr(photos, name)()[:160, :256], 5)).settings.chosen
    assert (chosen.row_offsets, chosen.column_offsets, chosen.dead_lines) == (None, None, 0)


def test_dead_lines_are_filled_but_not_padding_or_a_saturated_fibre():
    data = np.clip(noisy(SCENE, 5), 1, 254)
    data[:, 100], data[:3], data[60] = 0, 0, 255
    result = restored(data)
    assert result.settings.chosen.dead_lines == 1
    assert rms((result.image - SCENE)[5:55, 100]) < 15
    assert result.image[60].mean() > 245
    assert result.image[:3].max() < 10


def test_saturation_is_known_under_stripes(rng):
    data = 100 + rng.normal(0, 3, (64, 64)) + rng.normal(0, 8, 64)
    data[20:30, 20:32] = 255
    assert restored(data).settings.chosen.saturation == pytest.approx((255,))


def test_salt_and_pepper_is_found_unasked():
    clean = photograph(96)
    data = st.degrade(clean, "YXC", sigma=8, impulses=0.1).data
    result = restored(data, "YXC")
    assert result.settings.chosen.noise.impulses == pytest.approx(0.1, abs=0.02)
    assert rms(result.image - clean) < 7
    assert restored(data, "YXC", hot_pixels=False).settings.chosen.noise.impulses == 0


def spoiled(kind, rng):
    data = noisy(cube(64), 10)
    bands = rng.choice(60, 18, replace=False)
    for band in bands:
        if kind == "stripes":
            data[:, rng.choice(64, 8, replace=False), band] += rng.uniform(-50, 50, 8)
        elif kind == "dead lines":
            data[:, rng.choice(64, 4, replace=False), band] = 0
        elif kind in ("salt and pepper", "any values"):
            hit = rng.random((64, 64)) < 0.1
            values = rng.uniform(-200, 450, hit.sum())
            data[hit, band] = values if kind == "any values" else 255 * (values > 125)
    return data + (kind == "offsets") * rng.normal(0, 6, (64, 60))


@pytest.mark.parametrize(
    ("kind", "loss"),
    [
        ("stripes", 1),
        ("dead lines", 0.5),
        ("offsets", 4.5),
        ("salt and pepper", 1.5),
        ("any values", 2),
    ],
)
def test_defects_in_a_cube(kind, loss, rng):
    plain, found = (restored(spoiled(k, rng), "YXC").image for k in ("none", kind))
    assert st.snr(cube(64), found) > st.snr(cube(64), plain) - loss


def test_a_road_along_a_column_of_a_striped_cube_survives(rng):
    road = 60 * np.cos(np.linspace(0, 11, 60))
    data = spoiled("stripes", rng)
    data[:, 20] += road
    found = (restored(data, "YXC").image - cube(64))[:, 20].mean(axis=0)
    assert found @ road / (road @ road) > 0.9


def test_counts_in_a_cube_have_no_defects(rng):
    chosen = restored(rng.poisson(cube(64) / 100), "YXC").settings.chosen
    assert (chosen.row_offsets, chosen.column_offsets) == (None, None)
    assert (chosen.dead_lines, chosen.noise.impulses) == (0, 0)


@pytest.mark.parametrize("route", ["gaps", "paper", "unmixing", "tiles"])
def test_every_route_loses_its_stripes(route):
    clean = cube(48) if route == "unmixing" else 100 * cells((96, 192), 1)
    data = st.degrade(clean, "YXC", sigma=5, row_offsets=8, missing=0.3 * (route == "gaps")).data

    def error(stripes):
        settings = st.Settings(stripes=stripes, method="st-tv" if route == "paper" else "auto")
        if route == "unmixing":
            return rms(
                st.unmix(data, spectra(), "YXC", settings=settings).image @ spectra() - clean
            )
        memory = "6MB" if route == "tiles" else None
        return rms(st.restore(data, "YXC", settings=settings, max_memory=memory).image - clean)

    assert error("auto") < 0.8 * error("off")


def test_the_targets_of_a_real_cube_stay_while_its_stripes_go(data_dir):
    stored = loadmat(data_dir / "hyperspectral/HYDICE-urban.mat")
    data, (labels, count) = stored["data"], ndimage.label(stored["map"])
    result = restored(data, "YXC")
    for number in range(1, count + 1):
        target = labels == number
        around = ndimage.binary_dilation(target, iterations=3) & ~ndimage.binary_dilation(labels)
        before, after = (a[target].mean(0) - a[around].mean(0) for a in (data, result.image))
        assert before @ after / (before @ before) > 0.9

    def stripes(cube):
        own = cube[..., 53] - (cube[..., 51] + cube[..., 55]) / 2
        return np.abs(np.median(np.diff(own, axis=1), axis=0)).max()

    assert stripes(result.image) < 0.4 * stripes(data)


def test_a_real_cube_gets_no_specks():
    from tensorly.datasets import load_indian_pines

    data = np.asarray(load_indian_pines().tensor, np.float32)
    band = restored(data, "YXC").image[..., 199]
    sigma = (data[..., 199] - band).std()
    assert np.count_nonzero(np.abs(band - ndimage.median_filter(band, 3)) > 1.5 * sigma) <= 15


@pytest.mark.parametrize("black", [0, 100, -7.5])
def test_dead_lines_are_found_among_impulses_whatever_black_is(rng, black):
    clean = black + 60 + 100 * cells((96, 96), 1)[..., 0]
    data = noisy(clean, 5)
    data[40] = black
    hit = rng.random(data.shape)
    data[hit < 0.05], data[hit > 0.95] = black, black + 255
    result = st.restore(data)
    assert result.settings.chosen.dead_lines == 1
    assert rms((result.image - clean)[40]) < 6


def test_a_line_that_ends_part_of_the_way_down_a_cube_is_not_continued(rng):
    data, lines = spoiled("stripes", rng), ([5, 17, 31, 44, 58], [3, 14, 29, 41, 52])
    data[:42, *lines] += 45
    taken = (data - corrected(data, "YXC")[1])[48:, *lines]
    assert np.median(np.abs(taken)) < 5


@pytest.mark.parametrize(
    "name",
    [
        "hyperspectral/chart_and_stuffed_toy_ms_256.mat",
        "fluorescence/spectral/spectral_mito_tracker.lsm",
    ],
)
def test_a_real_cube_without_stripes_gets_none(data_dir, name):
    assert examined(st.read(data_dir / name))[1].findings.keys() <= {"spikes"}


def test_a_cubes_lone_stripes_go_though_a_part_of_each_was_not_measured(rng):
    clean = rng.random((80, 80, 3)) @ rng.random((3, 24)) + rng.normal(0, 0.01, (80, 80, 24))
    columns, bands = np.arange(4, 80, 4), np.arange(19)
    cube = clean.copy()
    cube[:, columns, bands] += 0.02
    cube[:17] = np.nan
    left = (corrected(cube, "YXC")[1] - clean)[17:, columns, bands]
    assert np.nanmean(left) < 0.005
