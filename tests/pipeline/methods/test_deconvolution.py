import itertools
import tracemalloc
import warnings

import numpy as np
import pytest
from pictures import rms
from scipy import ndimage, signal
from skimage import data as shipped

import napari_stnltv as st
from napari_stnltv.optics.kernels import gaussian_psf
from napari_stnltv.pipeline.methods.deconvolution.convolution import convolution
from napari_stnltv.pipeline.methods.deconvolution.descent import DIRECTIONS, Counts, Descent
from napari_stnltv.pipeline.methods.deconvolution.route import Deconvolution
from napari_stnltv.pipeline.request.job import prepare

SPACING = (0.35, 0.13, 0.13)


def widefield(emission=520):
    psf = st.Optics("widefield", 1.1, "water", emission).psf(SPACING)
    middle = [n // 2 for n in psf.shape]
    psf = psf[tuple(slice(m - r, m + r + 1) for m, r in zip(middle, (5, 12, 12), strict=True))]
    return psf / psf.sum()


def puncta(shape, seed=0):
    """Spots and a body, which go on beyond the part that `imaged` keeps."""
    rng, volume = np.random.default_rng(seed), np.zeros(shape)
    volume[tuple(rng.integers(0, shape, (volume.size // 700, 3)).T)] = 1
    volume[:, 10:25, 10:25] += 0.004
    return ndimage.gaussian_filter(volume, (0.6, 1, 1))


def imaged(volume, psf, photons, seed=0):
    seen = np.s_[3:-3, 6:-6, 6:-6]
    blurred = signal.fftconvolve(volume, psf, "same")[seen].clip(0)
    scale = photons / blurred.max()
    return volume[seen] * scale + 5, np.random.default_rng(seed).poisson(blurred * scale + 5)


def lucy(data, psf):
    """Textbook iterates on a padded domain, told the background."""
    wide = [(n // 2, n // 2) for n in psf.shape]
    inside = tuple(slice(n // 2, n // 2 + m) for n, m in zip(psf.shape, data.shape, strict=True))
    seen = signal.fftconvolve(np.ones(data.shape), np.flip(psf)).clip(1e-6)
    x = np.pad(np.ones(data.shape), wide, "edge") * data.mean()
    while True:
        x = x * signal.fftconvolve(data / (signal.fftconvolve(x, psf, "valid") + 5), np.flip(psf))
        x = x.clip(0) / seen
        yield x[inside] + 5


@pytest.mark.parametrize(
    ("size", "margins"),
    [((5, 9, 7), (2, 3, 1)), ((1, 3, 5), (0, 3, 1)), ((21, 7, 61), (1, 3, 4)), (None, (2, 3, 5))],
)
def test_the_blur_is_a_plain_convolution_and_has_its_transpose(size, margins, rng):
    psf = gaussian_psf((1, 2, 1)) if size is None else rng.random(size)
    blur = convolution(psf, (4, 20, 23), margins)
    root, image = (rng.random(shape, np.float32) for shape in (blur.domain, blur.shape))
    blurred, spread = blur.forward(root), np.empty_like(root)
    blur.backward(image, spread)
    np.testing.assert_allclose(blurred, signal.convolve(root**2, psf, "same")[blur.inside], 1e-4)
    assert np.vdot(blurred, image) == pytest.approx(np.vdot(root**2, spread), rel=1e-4)


def test_the_descent_ends_where_the_gradient_of_its_objective_vanishes(rng):
    psf = gaussian_psf((0.7, 0.8, 0.8))
    data = rng.poisson(50, (5, 9, 10)).astype(np.float32)
    counts = Counts(data, np.ones_like(data), dark=3, gain=1, least=3)
    root = np.sqrt(data) * (1 + 3 * (rng.random(data.shape) < 0.05))
    descent = Descent(counts, convolution(psf, data.shape, None), 50, root, None)
    descent.measure()
    descent.reweigh(np.full(5, 2.0))
    for _ in range(400):
        descent.advance()
    root = descent.root.astype(float)
    fitted = ndimage.convolve(root**2, psf)
    pull = 2 * root * ndimage.convolve((data - fitted) / (3 + fitted), psf)
    stiff = np.zeros_like(root)
    for row, way in zip(descent.weights, DIRECTIONS, strict=True):

        def bend(field, way=way):
            return np.roll(field, way, (0, 1, 2)) + np.roll(field, -way, (0, 1, 2)) - 2 * field

        stiff += bend(descent.field(row) * bend(root))
    assert rms(pull - stiff) < 0.01 * rms(pull)


def test_a_wide_field_stack_beats_the_best_richardson_lucy_whatever_the_cameras_offset():
    truth, data = imaged(puncta((18, 60, 60)), widefield(), 300)
    best = max(st.snr(truth, x) for x in itertools.islice(lucy(data, widefield()), 150))
    image = st.restore(data, "ZYX", psf=widefield(), spacing=SPACING).image
    assert st.snr(truth, image) > best + 1.5
    camera = st.restore(400 + 3.0 * data, "ZYX", psf=widefield(), spacing=SPACING, threads=1).image
    assert st.snr(image, (camera - 400) / 3) > 40


@pytest.mark.parametrize("depth", [1, 15])
def test_a_spot_keeps_its_light_and_a_pair_stays_two(depth, rng):
    psf = widefield() if depth > 1 else gaussian_psf(2)[None]
    volume, z, gap = np.zeros((depth, 64, 64)), depth // 2, 3 if depth > 1 else 5
    volume[z, 16, 16] = volume[z, 44, 40] = volume[z, 44, 40 + gap] = 30_000
    data = rng.poisson(signal.fftconvolve(volume, psf, "same").clip(0) + 10)
    image = st.restore(data, "ZYX", psf=psf).image - 10
    assert image[max(z - 3, 0) : z + 4, 10:23, 10:23].sum() == pytest.approx(30_000, rel=0.05)
    line = image[z, 44, 40 : 41 + gap]
    assert line.min() < 0.7 * min(line[0], line[-1])


def test_channels_with_their_own_psfs_do_not_bleed_and_bright_field_is_only_denoised(rng):
    volume, psfs = puncta((14, 52, 52)), [widefield(450), widefield(650)]
    marked = volume.copy()
    marked[7, 35:38, 35:38] += 0.3 * volume.max()
    white = np.zeros_like(psfs[0])
    white[5, 12, 12] = 1
    truths, data = zip(*map(imaged, (marked, volume), psfs, (300, 300), (0, 1)), strict=True)
    stripes = 200 + 50.0 * (np.indices(data[0].shape)[2] % 8 < 4)
    data = np.stack([*data, rng.poisson(stripes)], axis=-1)
    image = st.restore(data, "ZYXC", psf=np.stack([*psfs, white], -1), spacing=SPACING).image
    spot = np.s_[3:6, 28:33, 28:33]
    light = (truths[0] - 5)[spot].sum()
    assert (image[..., 0] - 5)[spot].sum() == pytest.approx(light, rel=0.2)
    assert abs((image[..., 1] - truths[1])[spot].sum()) < 0.05 * light
    assert rms(image[..., 2] - stripes) < 0.4 * rms(data[..., 2] - stripes)


def test_the_outermost_pixels_of_a_cropped_scene_improve(rng):
    scene = shipped.camera()[100:220, 180:300].astype(float)
    data = (ndimage.gaussian_filter(scene, 2) + rng.normal(0, 2, scene.shape))[16:-16, 16:-16]
    truth, ring = scene[16:-16, 16:-16], np.pad(np.zeros((86, 86), bool), 1, constant_values=True)
    assert rms((st.restore(data, psf=gaussian_psf(2)).image - truth)[ring]) < rms(
        (data - truth)[ring]
    )


def test_zero_padding_is_outside_the_scene_and_stays_zero():
    truth, data = imaged(puncta((14, 52, 52)), widefield(), 300)
    data, outside = data + 100.0, np.indices(data.shape)[2] < 4 + np.indices(data.shape)[0]
    image = st.restore(np.where(outside, 0, data), "ZYX", psf=widefield()).image
    told = st.restore(np.where(outside, np.nan, data), "ZYX", psf=widefield()).image
    assert not image[outside].any()
    assert rms((image - 100 - truth)[~outside]) < 1.1 * rms((told - 100 - truth)[~outside])


def test_a_psf_that_leaves_the_stack_unexplained_stops_early_and_says_so():
    truth, data = imaged(puncta((14, 44, 44)), widefield(450), 3000)
    psfs = np.stack([widefield(450), widefield(900)], -1)
    with pytest.warns(UserWarning, match="does not explain the image in channel 1 "):
        result = st.restore(np.stack([data, data], -1), "ZYXC", psf=psfs)
    assert "stopped early" in result.settings.chosen.caveat
    assert st.snr(truth, result.image[..., 1]) > st.snr(truth, data)


@pytest.mark.parametrize(("background", "body"), [(3, 0), (300, 0), (30, 60)])
def test_nothing_grows_in_the_empty_space_of_a_dim_stack(background, body, rng):
    """The PSF is five times as deep as the stack, which so holds little of its light."""
    psf = st.Optics("widefield", 0.9, "water", 520).psf((1.2, 0.3, 0.3))[:, 50:-50, 50:-50]
    psf /= psf.sum()
    z, y, x = np.ogrid[-6:6, -16:16, -16:16]
    solid = 9 * z**2 + (y + 6) ** 2 + x**2 < 49
    blurred = signal.fftconvolve(solid, psf, "same").clip(0)
    data = rng.poisson(background + body * blurred / blurred.max())
    image = st.restore(data, "ZYX", psf=psf).image - background
    # Of a body that is just visible, where there is none.
    bright = max(body, 6 * background**0.5) / blurred.max()
    assert image[~ndimage.binary_dilation(solid, iterations=4)].max() < 0.25 * bright
    assert image[solid].mean() > 0.5 * body / blurred.max()


def test_a_spot_has_the_same_light_in_a_thin_stack_and_in_a_thick_one(rng):
    psf = st.Optics("widefield", 0.8, "air", 520).psf((1.0, 0.3, 0.3))[:, 50:-50, 50:-50]
    psf /= psf.sum()
    z, y, x = np.array(psf.shape) // 2
    data = rng.poisson(300_000 * psf[z - 9 : z + 10, y - 16 : y + 16, x - 16 : x + 16] + 10)
    for stack in (data, data[6:-6]):
        light = st.restore(stack, "ZYX", psf=psf).image[:, 12:21, 12:21] - 10
        assert light.sum() == pytest.approx(300_000, rel=0.05)


def test_the_haze_that_a_mirror_folds_back_is_not_taken_for_background():
    clean, psf = puncta((12, 32, 32)), st.Optics("widefield", 0.8, "air", 520).psf((1, 0.33, 0.33))
    result = st.restore(st.degrade(clean, "ZYX", psf=psf, photons=500))
    assert result.settings.chosen.caveat is None
    assert np.median(result.image) < 0.2 * clean.mean()


def test_joint_time_points_of_a_stack():
    truth, data = imaged(puncta((12, 40, 40)), widefield(), 300)
    joint = st.Settings(time="joint")
    image = st.restore(np.stack([data, data]), "TZYX", psf=widefield(), settings=joint).image
    assert st.snr(truth, image[1]) > st.snr(truth, data) + 3


def test_a_first_picture_comes_before_the_strength_is_chosen():
    truth, data = imaged(puncta((12, 40, 40)), widefield(), 30)
    reports = []

    def listen(report):
        reports.append(report.estimate())
        raise InterruptedError

    with pytest.raises(InterruptedError):
        st.restore(data.T, "XYZ", psf=widefield().T, progress=listen)
    assert st.snr(truth, reports[0].T) == pytest.approx(st.snr(truth, data), abs=1)


def test_tiles_under_a_psf_as_deep_as_the_stack_agree_with_the_whole_within_the_budget():
    psf = widefield()
    _, data = imaged(puncta((14, 52, 252)), psf, 300)
    whole = st.restore(data, "ZYX", psf=psf).image
    job = prepare(data, st.Settings(axes="ZYX", psf=psf))
    budget = 0.75 * data.size * Deconvolution.footprint(job).pixel_bytes
    tracemalloc.start()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tiled = st.restore(data, "ZYX", psf=psf, max_memory=budget, threads=1).image
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < budget
    assert 35 < st.snr(whole, tiled) < np.inf


def test_a_crowded_plane_of_spots_is_sharpened_alike_by_a_tight_and_a_roomy_bead(rng):
    def camera(photons):
        return 100 + 2 * rng.poisson(photons) + rng.normal(0, 3, photons.shape)

    spots = np.zeros((96, 96))
    spots[tuple(rng.integers(0, 96, (2, 60)))] = 3000
    photons, spot = 20 + ndimage.gaussian_filter(spots, 1), gaussian_psf(1.5)
    data = camera(ndimage.gaussian_filter(photons, 1.5))
    for room in (1, 26):
        bead = st.Scene(camera(300 * np.pad(spot, room) / spot.max()))
        error = st.restore(data, psf=bead).image - (100 + 2 * photons)
        assert rms(error) < 0.37 * rms(data - (100 + 2 * photons))
