import warnings

import numpy as np
import pytest
from pictures import cells, noisy
from scipy import ndimage
from skimage import data

import napari_stnltv as st

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CLEAN = data.camera()[100:228, 180:308].astype(float)
FIRST, SECOND = noisy(CLEAN, 15, 1), noisy(CLEAN, 15, 2)


def blur(image, sigma=1.0):
    return ndimage.gaussian_filter(image.astype(float), sigma)


def told(*images):
    """The figure, and all warnings in one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = st.snr_from_repeat(*images)
    assert all(each.filename == __file__ for each in caught)
    assert not np.isnan(figure)
    return figure, " ".join(str(each.message) for each in caught)


NOISES = {
    "white": lambda rng: rng.normal(CLEAN, 15),
    "photons": lambda rng: 8.0 * rng.poisson(CLEAN / 8),
    "heavy": lambda rng: rng.laplace(CLEAN, 10),
    "correlated": lambda rng: CLEAN + blur(rng.normal(0, 100, CLEAN.shape), 1.5),
    "rows": lambda rng: rng.normal(CLEAN, 12) + rng.normal(0, 5, (len(CLEAN), 1)),
}


@pytest.mark.parametrize("expose", NOISES.values(), ids=NOISES)
def test_good_pairs_give_the_true_snr_without_a_warning(expose, rng):
    misses = []
    for _ in range(6):
        first, second = expose(rng), expose(rng)
        for image in (first, blur(first)):
            misses.append(st.snr_from_repeat(first, second, image) - st.snr(CLEAN, image))
    assert abs(np.mean(misses)) < 0.2
    assert np.abs(misses).max() < 0.8


@pytest.mark.parametrize("expose", NOISES.values(), ids=NOISES)
def test_a_perfect_result_gets_the_highest_figure_that_can_be_measured(expose, rng):
    first, second = expose(rng), expose(rng)
    figure, text = told(first, second, CLEAN)
    assert f"too small to measure with this pair, which can show at most {figure:.1f} dB" in text
    assert st.snr_from_repeat(first, second, blur(first)) < figure < np.inf


@pytest.mark.parametrize(
    ("name", "variance", "area"),
    [("white", 15**2, 1), ("correlated", 100**2 / (4 * np.pi * 1.5**2), 2 * np.pi * 1.5**2)],
)
def test_the_highest_figure_is_that_of_three_standard_errors(name, variance, area, rng):
    # For Gaussian noise, with `area` the sum of its squared correlations.
    standard_error = variance * np.sqrt(2 * area * CLEAN.size)
    expected = 10 * np.log10(np.sum(CLEAN**2) / (3 * standard_error))
    found = [told(NOISES[name](rng), NOISES[name](rng), CLEAN)[0] for _ in range(8)]
    assert np.mean(found) == pytest.approx(expected, abs=0.7)


def test_one_bad_spot_is_measured():
    image = CLEAN.copy()
    image[50:53, 50:53] += 2000
    assert st.snr_from_repeat(FIRST, SECOND, image) == pytest.approx(st.snr(CLEAN, image), abs=0.1)


@pytest.mark.parametrize("dtype", ["u1", ">u2", "i4"])
def test_integers_do_not_overflow(dtype):
    images = [np.clip(each, 0, 255).round() for each in (FIRST, SECOND, blur(FIRST))]
    scale = np.iinfo(dtype).max // 255
    figure = st.snr_from_repeat(*((scale * each).astype(dtype) for each in images))
    assert type(figure) is float
    assert figure == pytest.approx(st.snr_from_repeat(*images))


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_units_do_not_matter(unit):
    figure = st.snr_from_repeat(unit * FIRST, unit * SECOND, unit * FIRST)
    assert figure == pytest.approx(st.snr(CLEAN, FIRST), abs=0.1)


def test_missing_samples_are_left_out(rng):
    images = [FIRST.copy(), SECOND.copy(), blur(FIRST)]
    for each in images:
        each[rng.random(CLEAN.shape) < 0.2] = np.nan
    images[1][:40] = np.nan
    before = np.array(images)
    expected = st.snr(CLEAN, images[2] + 0 * sum(images))
    assert st.snr_from_repeat(*images) == pytest.approx(expected, abs=0.4)
    np.testing.assert_array_equal(images, before)


def test_scenes_bring_their_axes_nodata_and_bad_channels():
    clean = 100 * cells(channels=3)
    first, second = noisy(clean, 10, 1), noisy(clean, 10, 2)
    image = blur(first, (1, 1, 0))
    expected = st.snr_from_repeat(*(each[5:, :, :2] for each in (first, second, image)))
    assert expected == pytest.approx(st.snr(clean[5:, :, :2], image[5:, :, :2]), abs=0.5)
    second[:5] = -3.4e38
    second = st.Scene(second.T[None].astype(np.float32), "tcxy", nodata=-3.4e38)
    figure = st.snr_from_repeat(st.Scene(first, "YXC", bad_channels=(2,)), second, image)
    assert figure == pytest.approx(expected)
    assert not np.isnan(first).any()


@pytest.mark.parametrize("shape", [(-1,), (1, -1), (4, 32, 128), (2, 2, 2, 16, 128)])
def test_the_figure_does_not_depend_on_the_axes(shape):
    images = FIRST, SECOND, blur(FIRST)
    figure = st.snr_from_repeat(*(each.reshape(shape) for each in images))
    assert figure == pytest.approx(st.snr_from_repeat(*images))


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        (ndimage.shift(CLEAN, (3, -2), mode="nearest"), "about (3, -2) pixels"),
        (ndimage.shift(CLEAN, (0, 0.5), mode="nearest"), "moved between the exposures, slightly"),
        (ndimage.rotate(CLEAN, 2, reshape=False, mode="nearest"), "moved"),
        (0.9 * CLEAN, "bleaching"),
        (CLEAN + 10, "brightness"),
        (CLEAN[::-1], "different fields"),
        (noisy(CLEAN, 12, 3), "more noise"),
    ],
    ids=["shift", "fraction", "turn", "bleached", "offset", "other", "noisier"],
)
def test_a_change_is_named(changed, words):
    assert words in told(FIRST, noisy(changed, 15, 2), blur(FIRST))[1]


def test_another_field_is_noticed_in_a_small_image():
    clean = data.camera()[100:164, 200:264]
    first = noisy(clean, 15, 1)
    assert "different fields" in told(first, noisy(clean[::-1].T, 15, 2), first)[1]


def test_uneven_movement_is_noticed():
    clean = cells((192, 192), 1, seed=3)[..., 0]
    y, x = np.indices(clean.shape)
    warped = ndimage.map_coordinates(clean, [y, x + 0.7 * np.cos(np.pi * y / 48)], mode="nearest")
    first = noisy(clean, 0.05, 1)
    assert "unevenly" in told(first, noisy(warped, 0.05, 2), blur(first))[1]


def test_a_change_that_does_not_matter_passes():
    second = noisy(0.995 * ndimage.shift(CLEAN, (0, 0.1), mode="nearest"), 15, 2)
    figure = st.snr_from_repeat(FIRST, second, blur(FIRST))
    assert figure == pytest.approx(st.snr(CLEAN, blur(FIRST)), abs=0.4)


def test_bleaching_is_seen_above_a_pedestal_and_is_not_taken_for_movement():
    _, text = told(1000 + FIRST, 1000 + noisy(0.8 * CLEAN, 15, 2), 1000 + FIRST)
    assert "by -20." in text or "by -19." in text
    assert "moved" not in text


def test_movement_is_seen_in_colour_and_along_depth():
    for clean, axis in ((cells(channels=3), 1), (cells((12, 40, 40), 1)[..., 0], 0)):
        first = noisy(clean, 0.05, 1)
        st.snr_from_repeat(first, noisy(clean, 0.05, 2), first)
        assert "moved" in told(first, noisy(np.roll(clean, 1, axis), 0.05, 2), first)[1]


def test_identical_exposures_are_noticed():
    figure, text = told(FIRST, FIRST.copy(), blur(FIRST))
    assert "identical" in text
    assert figure == pytest.approx(st.snr(FIRST, blur(FIRST)))
    assert "identical" in told(*np.zeros((3, 8, 8)))[1]


@pytest.mark.parametrize("image", [(FIRST + SECOND) / 2, SECOND, blur(SECOND)])
def test_a_result_of_the_second_exposure_is_noticed(image):
    assert "as if made from that too" in told(FIRST, SECOND, image)[1]


def test_pure_noise_has_no_signal_to_measure():
    figure, text = told(FIRST - CLEAN, SECOND - CLEAN, FIRST - CLEAN)
    assert "too little signal" in text
    assert figure < -10


def test_tiny_images_give_a_number(rng):
    for shape in ((2,), (2, 2), (3, 9), (9, 9, 2)):
        told(*rng.random((3, *shape)))
    told([0, 1], [0, 0], [0, 0])


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="same size and axes"):
        st.snr_from_repeat(FIRST, SECOND[1:], FIRST)
    with pytest.raises(ValueError, match="same size and axes"):
        st.snr_from_repeat(st.Scene(FIRST, "YX"), st.Scene(np.array([SECOND] * 2), "TYX"), FIRST)
    with pytest.raises(ValueError, match="nothing to compare"):
        st.snr_from_repeat(FIRST, SECOND, np.nan * FIRST)
    with pytest.raises(ValueError, match="second exposure contains infinite"):
        st.snr_from_repeat(FIRST, np.inf + SECOND, FIRST)


def fmd(data_dir, field):
    names = (f"noisy/{field}_1.png", f"noisy/{field}_2.png", f"clean/{field}_1.png")
    return [st.read(data_dir / "pairs" / "fmd" / name).data for name in names]


@pytest.mark.parametrize("field", ["WideField_BPAE_G", "WideField_BPAE_R"])
def test_real_pairs_agree_with_the_mean_of_many_frames(data_dir, field):
    first, second, reference = fmd(data_dir, field)
    for image in (first, blur(first), blur(first, 2)):
        figure = st.snr_from_repeat(first, second, image)
        assert figure == pytest.approx(st.snr(reference, image), abs=0.5)


def test_a_real_pair_that_faded_is_noticed(data_dir):
    first, second, _ = fmd(data_dir, "TwoPhoton_MICE")
    assert second.mean() < 0.95 * first.mean()
    assert "bleaching" in told(first, second, blur(first))[1]
