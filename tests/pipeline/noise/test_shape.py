"""Noise that no line describes: curves, maps, heavy tails and enlarged images."""

import warnings

import numpy as np
import pytest
from pictures import cells, lead_over_blur, noisy, rms
from scipy import ndimage
from skimage import data as photos

import napari_stnltv as st
from napari_stnltv.optics.kernels import gaussian_psf
from napari_stnltv.pipeline.noise.channels import Channels
from napari_stnltv.pipeline.noise.field import noise_sizes
from napari_stnltv.pipeline.noise.grain import mixed_difference, share
from napari_stnltv.pipeline.request.findings import describe

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SCENE = ndimage.zoom(cells((64, 64), 1), (2, 2, 1), order=1)
RAMP = np.geomspace(0.03, 0.3, 128)[:, None]
SEAM = np.where(np.arange(128) < 50, 0.04, 0.25)[:, None]
CODINGS = {
    "clipped": lambda rng: np.clip(SCENE + rng.normal(0, 0.25, SCENE.shape), 0.1, 0.6),
    "gamma": lambda rng: np.maximum(SCENE + 0.15 + rng.normal(0, 0.1, SCENE.shape), 0) ** 0.45,
    "speckle": lambda rng: (SCENE + 0.05) * rng.gamma(4, 1 / 4, SCENE.shape),
}


def restored(data, **options):
    return st.restore(data, "ZYXC"[-data.ndim :], **options)


@pytest.mark.parametrize("correlation", [0, 0.3, 0.7])
@pytest.mark.parametrize(("step", "order"), [(1, 1), (1, 2), (2, 2), (4, 2)])
def test_the_share_that_a_difference_holds(correlation, step, order):
    seen = st.degrade(np.zeros((300, 300, 1)), "YXC", sigma=1, correlation=correlation)
    channels = Channels.measure([seen.data]).with_noise(seen.settings.noise)
    found = np.nanmean(mixed_difference(seen.data, step, order) ** 2)
    assert found == pytest.approx(
        share(channels, step, order)[0], rel=0.25 if correlation > 0.5 else 0.1, abs=2e-3
    )


@pytest.mark.parametrize("coding", CODINGS)
def test_a_curve_is_found_and_followed_and_means_are_kept_at_every_level(coding, rng):
    data, *others = (CODINGS[coding](rng) for _ in range(100))
    truth, sizes = np.mean(others, axis=0), np.std(others, axis=0)
    result = restored(data)
    noise = result.settings.chosen.noise
    assert (noise.uneven, noise.tails) == (False, 0)
    assert np.median(np.abs(np.interp(truth, *noise.curve[0]) / sizes - 1)) < 0.17
    assert lead_over_blur(truth, data, result.image) > 0.5
    # By wide areas, since any filter flattens a narrow peak.
    level = ndimage.gaussian_filter(truth, (4, 4, 0)).ravel()
    for part in np.array_split(np.argsort(level), 5):
        assert abs((result.image - data).ravel()[part].mean()) < 0.1 * sizes.ravel()[part].mean()
    assert "along a curve" in describe(result.settings.chosen)[0]


@pytest.mark.parametrize("sizes", [RAMP, SEAM])
def test_a_map_is_found_and_followed(sizes):
    data = noisy(SCENE, sizes)
    result = restored(data)
    assert result.settings.chosen.noise.uneven == (True,)
    assert np.median(np.abs(noise_sizes(data, result.settings.chosen.noise) / sizes - 1)) < 0.1
    assert lead_over_blur(SCENE, data, result.image) > 1.5
    for side in (np.s_[:, :40], np.s_[:, -40:]):
        assert lead_over_blur(SCENE[side], data[side], result.image[side]) > 0


@pytest.mark.parametrize(("axes", "time"), [("ZYXC", None), ("TYXC", None), ("TYXC", "joint")])
def test_noise_that_grows_with_depth_or_time(axes, time):
    clean = np.stack([SCENE[:48, :48]] * 12)
    data = noisy(clean, np.geomspace(0.04, 0.3, 12)[:, None, None, None])
    image = st.restore(data, axes, settings=st.Settings(time=time)).image
    for index in (0, -1):
        assert lead_over_blur(clean[index], data[index], image[index]) > 0


@pytest.mark.parametrize(
    ("damage", "method"),
    [({"missing": 0.3}, "auto"), ({"psf": gaussian_psf(1.5)}, "auto"), ({}, "st-tv")],
)
def test_the_other_routes_use_the_map(damage, method):
    data = noisy(st.degrade(SCENE, "YXC", **damage).data, RAMP)
    options = {"psf": damage.get("psf"), "method": method}
    mapped = restored(data, **options)
    assert mapped.settings.chosen.noise.uneven == (True,)
    with warnings.catch_warnings(action="ignore"):
        even = [restored(data, noise=sigma, **options).image for sigma in (0.05, rms(RAMP))]
    assert rms(mapped.image - SCENE) < 0.98 * min(rms(image - SCENE) for image in even)


def test_channels_whose_noise_lies_in_other_places():
    clean = np.dstack([SCENE, SCENE[::-1]])
    data = noisy(clean, np.hstack([SEAM, SEAM[::-1]]))
    image = restored(data).image
    for c, side in np.ndindex(2, 2):
        part = np.s_[:, 88 * side : 88 * side + 40, c : c + 1]
        assert lead_over_blur(clean[part], data[part], image[part]) > 0


def test_false_colours(rng):
    def colored():
        index = np.clip(2 * noisy(SCENE, 0.25, rng.integers(1 << 30)), 0, 2)
        return np.dstack([np.minimum(index, 1), np.maximum(index - 1, 0), np.minimum(index, 1)])

    data, truth = colored(), np.mean([colored() for _ in range(100)], axis=0)
    assert lead_over_blur(truth, data, restored(data).image) > 0.5


@pytest.mark.filterwarnings("ignore:The tiles that fit")
def test_tiles_and_stated_noise_give_what_the_whole_does():
    clean = np.tile(SCENE[:64], (1, 3, 1))
    data = noisy(clean, np.tile(SEAM, (3, 1)))
    whole = restored(data)
    stated = st.Settings.from_dict(whole.settings.to_dict()).chosen.noise
    for options in ({"max_memory": "3MB"}, {"noise": stated}):
        assert rms(restored(data, **options).image - whole.image) < 0.2 * rms(whole.image - clean)


def test_a_curve_of_two_points_may_be_stated():
    clean = 100 * SCENE
    data = noisy(clean, 2 + 0.3 * clean)
    image = restored(data, noise=st.Noise(curve=[(0, 100), (2, 32)])).image
    assert lead_over_blur(clean, data, image) > 0.3


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"curve": [1, 2, 3]}, "curve must be"),
        ({"curve": [(2, 1), (1, 1)]}, "which rise"),
        ({"curve": [(1, 2), (1, -1)]}, "negative"),
        ({"curve": [[(1, 2), (1, 1)]] * 2}, "2 curves"),
        ({"uneven": np.ones((128, 128))}, "True or False"),
        ({"tails": 5}, "below 1"),
        ({"tails": -1}, "not negative"),
    ],
)
def test_bad_shapes(fields, message):
    with pytest.raises(ValueError, match=message):
        restored(SCENE, noise=st.Noise(**fields))


@pytest.mark.parametrize("name", ["grass", "coins", "camera"])
@pytest.mark.parametrize("sigma", [0, 5, 20])
def test_texture_is_no_shape(name, sigma):
    noise = st.estimate_noise(noisy(getattr(photos, name)()[:200, :200], sigma))
    assert (noise.curve, noise.uneven, noise.tails) == (None, False, 0)


def test_plain_photons_keep_their_line(rng):
    for peak in (0.5, 5, 200):
        noise = st.estimate_noise(rng.poisson(peak * (SCENE + 0.1)), "YXC")
        assert (noise.curve, noise.uneven, noise.tails) == (None, False, 0)


def test_a_bead_is_not_mapped_as_noise():
    marked = SCENE.copy()
    marked[20:23, 20:23] += 10 * SEAM[20]
    image = restored(noisy(marked, SEAM)).image
    assert (image - SCENE)[20:23, 20:23].mean() > 0.75 * 10 * SEAM[20]


def test_small_dark_spots_are_neither_a_curve_nor_grain_that_is_left(rng):
    marks = np.zeros((160, 160, 1))
    marks[tuple(rng.integers(5, 155, (2, 180)))] = 1
    clean = 200 - 125 * ndimage.gaussian_filter(marks, (0.5, 0.5, 0))
    result = restored(noisy(clean, 8, seed=1))
    assert result.settings.chosen.noise.curve is None
    assert (200 - result.image)[marks > 0].mean() > 0.8 * (200 - clean)[marks > 0].mean()


@pytest.mark.parametrize(
    "clean",
    [
        photos.page()[:, 100:356, None],
        photos.rocket()[200:400, 200:400],
        photos.immunohistochemistry()[:208, :208],
    ],
    ids=["print", "lattice", "soft tissue"],
)
def test_clean_images_that_resemble_odd_noise_have_none(clean):
    with warnings.catch_warnings(action="ignore"):
        result = restored(clean)
    chosen = result.settings.chosen
    assert (chosen.noise.curve, chosen.noise.tails, chosen.enlargement) == (None, 0, None)
    assert st.snr(clean, result.image) > 36


def test_a_blank_frame_takes_a_stated_curve():
    assert not st.restore(np.zeros((16, 16)), noise=st.Noise(curve=[(0, 9), (1, 3)])).image.any()


@pytest.mark.parametrize("freedom", [1, 2, 4])
def test_very_heavy_tails(freedom, rng):
    data = SCENE + 0.04 * rng.standard_t(freedom, SCENE.shape).clip(-100, 100)
    assert lead_over_blur(SCENE, data, restored(data).image) > 2


def test_small_spots_are_not_tamed(rng):
    marks = np.zeros(SCENE.shape)
    marks[10::22, 10::22] = 1
    spots = ndimage.gaussian_filter(marks, (0.7, 0.7, 0))
    clean, error = SCENE + 0.6 * spots / spots.max(), 0.05 * rng.standard_t(3, SCENE.shape)
    result, gaussian = restored(clean + error), restored(noisy(clean, error.std())).image
    assert result.settings.chosen.noise.tails[0] > 0
    assert (result.image - SCENE)[marks > 0].mean() > (gaussian - SCENE)[marks > 0].mean()


def test_noisy_pixels_leave_no_specks(rng):
    data = noisy(SCENE, 0.1 * rng.lognormal(0, 0.6, SCENE.shape), seed=1)
    tamed, kept = (restored(data, settings=st.Settings(hot_pixels=h)) for h in (True, False))
    assert tamed.settings.chosen.noise.tails[0] > 0 == kept.settings.chosen.noise.tails

    def specks(image):
        return np.count_nonzero(np.abs(image - ndimage.median_filter(image, (3, 3, 1))) > 0.1)

    assert specks(tamed.image) <= 3 < specks(kept.image) / 5


@pytest.mark.parametrize(("times", "order"), [(3, 3), (2, 0), (3, 0), (4, 0)])
def test_an_enlarged_image_is_recognised(times, order, rng):
    small = 30 * SCENE[:64, :64] + 3
    zoom = {"zoom": (times, times, 1), "order": order, "mode": "reflect", "grid_mode": True}
    truth, data = (ndimage.zoom(a, **zoom) for a in (small, 1.0 * rng.poisson(small)))
    result = restored(data)
    assert abs(result.settings.chosen.enlargement - times) <= 1
    assert lead_over_blur(truth, data, result.image) > -0.5


def test_a_spectrum_image_of_two_counts_a_pixel(rng):
    lines = [np.exp(-np.square(np.arange(128) - at) / 18) for at in (30, 90)]
    phase = SCENE[32:80, 32:80] > 0.3
    clean = 0.002 + 0.2 * np.where(phase, *lines)
    data = rng.poisson(clean)
    maps = [
        a[..., 20:40].sum(axis=-1, keepdims=True) for a in (clean, 1.0 * data, restored(data).image)
    ]
    assert lead_over_blur(*maps) > -0.3


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_the_papers_weight_is_near_its_best_under_photons_and_smooth_noise(correlation):
    error = st.degrade(0 * SCENE, "YXC", sigma=1, correlation=correlation).data
    clean = 30 * SCENE**2 + 1
    data = clean + error * (3 if correlation else np.sqrt(clean))
    errors = [rms(restored(data, method="st-tv", strength=s).image - clean) for s in (1, 0.6, 1.7)]
    assert errors[0] < 1.02 * min(errors)
