import numpy as np
import pytest
from pictures import abundances, cells, cube, noisy, photograph, rms, spectra
from scipy import ndimage, optimize, sparse
from skimage import restoration

import napari_stnltv as st
from napari_stnltv.optics.kernels import gaussian_psf

BOX = np.ones((3, 3)) / 9


def test_denoising_beats_the_best_tuned_total_variation():
    clean = photograph(96)
    data = noisy(clean, 20)
    peers = (restoration.denoise_tv_chambolle(data, w, channel_axis=-1) for w in (10, 15, 22, 30))
    best = max(st.snr(clean, peer) for peer in peers)
    assert st.snr(clean, st.restore(data, "YXC").image) > best + 1


def test_inpainting_beats_biharmonic_interpolation():
    clean = photograph()
    data = st.degrade(clean, "YXC", missing=0.8, sigma=5).data
    bands = [restoration.inpaint_biharmonic(np.nan_to_num(b), np.isnan(b)) for b in data.T]
    assert st.snr(clean, st.restore(data, "YXC").image) > st.snr(clean, np.array(bands).T) + 2


def test_deconvolution_beats_the_best_stopped_richardson_lucy(rng):
    clean, psf = 60 * cells((96, 96)) + 1, gaussian_psf(2)
    counts = rng.poisson(st.Blur(psf)(clean))
    padded = np.pad(counts.T.astype(float), [(0, 0), (16, 16), (16, 16)], "symmetric")
    peers = (
        np.array(
            [restoration.richardson_lucy(b, psf, n, clip=False)[16:-16, 16:-16] for b in padded]
        ).T
        for n in (2, 4, 7, 12, 20)
    )
    best = max(st.snr(clean, peer) for peer in peers)
    assert st.snr(clean, st.restore(counts, "YXC", psf=psf).image) > best + 1


@pytest.mark.parametrize(
    "degradation", [{"sigma": 20}, {"sigma": 5, "missing": 0.8}, {"sigma": 5, "psf": BOX}]
)
def test_the_automatic_weight_is_near_the_best_and_each_method_improves_on_the_last(degradation):
    clean = photograph()
    seen = st.degrade(clean, "YXC", **degradation)
    scores = [st.snr(clean, st.restore(seen, method=m).image) for m in ("st-tv", "st-nltv", "auto")]
    others = [st.restore(seen, method="st-tv", strength=s).image for s in (0.3, 0.6, 1.6, 3)]
    assert scores[0] > max(st.snr(clean, image) for image in others) - 0.35
    assert scores[0] - 0.1 < scores[1] < scores[2]


@pytest.mark.parametrize("missing", [0, 0.8])
def test_many_bands_are_restored_in_a_subspace(missing):
    clean = cube()
    result = st.restore(st.degrade(clean, "YXC", sigma=10, missing=missing).data, "YXC")
    assert result.settings.chosen.components < 16
    assert rms(result.image - clean) < (4.5 if missing else 2)


@pytest.mark.parametrize("method", ["auto", "st-tv"])
@pytest.mark.parametrize("psf", [None, BOX])
def test_a_higher_strength_is_smoother(method, psf):
    data = noisy(photograph(48), 15)
    images = [
        st.restore(data, "YXC", method=method, psf=psf, strength=s).image for s in (0.5, 1, 2)
    ]
    roughness = [st.TV()(image) for image in images]
    assert roughness[0] > roughness[1] > roughness[2]


def test_the_order_of_axes_does_not_matter():
    data = noisy(photograph()[:40], 10)
    expected = st.restore(data, "YXC").image
    np.testing.assert_array_equal(st.restore(data.T, "cxy").image, expected.T)
    padded = st.restore(data[None, ..., None], "TYXCZ").image
    assert rms(padded[0, ..., 0] - expected) < 0.05
    assert st.restore(data[..., 0]).image.shape == data.shape[:2]


def test_nan_mask_masked_arrays_and_nodata_all_mark_missing_samples():
    data = noisy(photograph(32), 10)
    measured = np.ones((32, 32), bool)
    measured[10:14, 5:20] = False
    spoiled = np.where(measured[..., None], data, -9999)
    expected = st.restore(np.where(measured[..., None], data, np.nan), "YXC").image
    for result in (
        st.restore(spoiled, "YXC", mask=measured),
        st.restore(spoiled, "YXC", nodata=-9999),
        st.restore(np.ma.masked_equal(spoiled, -9999), "YXC"),
    ):
        np.testing.assert_array_equal(result.image, expected)
    assert rms((expected - photograph(32))[~measured]) < 20


@pytest.mark.parametrize("method", ["auto", "st-nltv"])
def test_the_value_range_holds(method):
    image = st.restore(noisy(photograph(32), 10), "YXC", method=method, value_range=(90, 150)).image
    assert (image.min(), image.max()) == (90, 150)


@pytest.mark.parametrize("form", [{"eta": 9000.0}, {"weight": 12.0}])
def test_stated_parameters_give_the_papers_problem(form):
    data = noisy(photograph(24), 10)
    settings = st.Settings(method="st-tv", p=2, tol=1e-7, max_iter=3000, **form)
    expected = st.solve(data, st.TV(p=2), tol=1e-7, **form).image
    assert rms(st.restore(data, "YXC", settings=settings).image - expected) < 0.01


@pytest.mark.parametrize(
    ("degradation", "options"),
    [
        ({"impulses": 0.1, "sigma": 3}, {"method": "st-tv", "fidelity": "l1"}),
        ({"impulses": 0.1, "sigma": 3}, {}),
        ({"photons": 20}, {"method": "st-tv", "fidelity": "kl"}),
        ({"sigma": 25}, {"method": "st-nltv", "solver": "mlfbf", "coupled": False, "p": 2}),
        ({"sigma": 25}, {"method": "st-tv", "solver": "sdmm"}),
        ({"sigma": 25, "correlation": 0.3}, {}),
    ],
)
def test_other_noises_and_expert_settings(degradation, options):
    clean = photograph(48)
    seen = st.degrade(clean, "YXC", **degradation)
    image = st.restore(seen, settings=st.Settings(**options)).image
    assert st.snr(clean, image) > st.snr(clean, seen.data) + 5


@pytest.mark.parametrize("method", ["auto", "st-nltv"])
def test_frames_are_fused_with_estimated_shifts(method):
    clean, shifts = photograph(96), [(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)]
    frames = st.degrade(clean, "YXC", downsample=2, shifts=shifts, sigma=3).data
    result = st.restore(frames, "TYXC", upscale=2, method=method)
    enlarged = ndimage.zoom(frames[0], (2, 2, 1), grid_mode=True, mode="reflect")
    assert result.axes == "YXC"
    np.testing.assert_allclose(result.settings.chosen.shifts, shifts, atol=0.1)
    assert st.snr(clean, result.image) > st.snr(clean, enlarged) + 2


def test_one_frame_is_upscaled():
    clean = photograph(96)
    frame = st.degrade(clean, "YXC", downsample=2, sigma=5).data
    enlarged = ndimage.zoom(frame, (2, 2, 1), grid_mode=True, mode="reflect")
    assert st.snr(clean, st.restore(frame, "YXC", upscale=2).image) > st.snr(clean, enlarged) + 0.5


def test_random_projections_are_restored():
    clean = photograph(48)
    seen = st.degrade(clean, "YXC", measurements=0.3, sigma=1)
    assert st.snr(clean, st.restore(seen).image) > 25
    with pytest.warns(UserWarning, match="State it"):
        image = st.restore(seen.data, "YXC", operator=seen.operator).image
    assert st.snr(clean, image) > 25


@pytest.mark.parametrize("kind", ["psf for each channel", "matrix", "masked blur"])
def test_operators_that_treat_channels_differently(kind, rng):
    clean = photograph(40) * [1, 10, 0.1]
    psfs = np.stack([gaussian_psf(1.4), np.pad(gaussian_psf(0.8), 2), gaussian_psf(1.4)], axis=-1)
    operator = {
        "psf for each channel": st.Blur(psfs),
        "matrix": sparse.diags_array([0.3, 0.4, 0.3], offsets=[-3, 0, 3], shape=(clean.size,) * 2),
        "masked blur": st.Mask(rng.random(clean.shape) < 0.6) @ st.Blur(psfs),
    }[kind]
    blurred = (
        (operator @ clean.ravel()).reshape(clean.shape) if kind == "matrix" else operator(clean)
    )
    data = noisy(blurred, np.array([1, 10, 0.1]))
    given = {"psf": psfs} if kind.startswith("psf") else {"operator": operator}
    image = st.restore(data, "YXC", **given).image
    floor = st.mean_snr(clean, blurred if kind == "matrix" else st.Blur(psfs)(clean), "YXC")
    assert st.mean_snr(clean, image, "YXC") > floor + 1.5


@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize("method", ["auto", "st-tv"])
def test_unmixing_beats_least_squares(sum_to_one, method):
    truth, members = abundances(32), spectra()
    data = noisy(truth @ members, 0.15)
    plain = np.array([optimize.nnls(members.T, pixel)[0] for pixel in data.reshape(-1, 60)])
    settings = st.Settings(method=method)
    found = st.unmix(data, members, "YXC", sum_to_one=sum_to_one, settings=settings).image
    assert found.min() >= 0
    assert rms(found - truth) < (0.65 if method == "auto" else 0.85) * rms(
        plain.reshape(truth.shape) - truth
    )
    if sum_to_one:
        np.testing.assert_allclose(found.sum(axis=-1), 1, atol=1e-6)


def test_unmixing_a_clean_image_is_exact():
    truth = abundances(16)
    found = st.unmix((truth @ spectra()).T, spectra(), "CXY", noise=0).image
    np.testing.assert_allclose(found, truth.T, atol=2e-3)


def test_a_volume_gains_from_its_third_axis():
    clean = cells((12, 40, 40))
    data = noisy(clean, 0.15)
    volume = st.restore(data, "ZYXC", spacing=(0.2, 0.1, 0.1)).image
    assert st.snr(clean, volume) > st.snr(clean, st.restore(data, "TYXC").image) + 0.5


def test_a_psf_deeper_than_the_stack_does_not_ring():
    clean, psf = cells((5, 40, 40), 1)[..., 0] + 0.1, gaussian_psf((2, 1.2, 1.2))
    psf = psf * (1 + 0.01 * np.random.default_rng(0).random(psf.shape))  # Not separable.
    data = st.degrade(clean, "ZYX", psf=psf, sigma=0.01).data
    image = st.restore(data, "ZYX", psf=psf).image
    assert all(rms(a - c) < 0.9 * rms(b - c) for a, b, c in zip(image, data, clean, strict=True))


def test_time_points_share_one_set_of_choices():
    frame = noisy(photograph(40), 10)
    series = st.restore(np.stack([frame, noisy(photograph(40) / 2, 10, 1), frame]), "TYXC").image
    np.testing.assert_array_equal(series[0], series[2])


def test_progress_rises_and_offers_estimates():
    fractions, shapes = [], set()

    def listen(report):
        fractions.append(report.fraction)
        if report.estimate is not None:
            shapes.add(report.estimate().shape)

    st.restore(noisy(photograph(32), 5).T, "CXY", psf=BOX, progress=listen)
    assert (np.diff(fractions) > -1e-9).all()
    assert fractions[-1] == 1
    assert shapes == {(3, 32, 32)}


IMAGE = np.random.default_rng(0).random((8, 9, 3))


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (IMAGE, {"axes": None}, "axes"),
        (IMAGE, {"axes": "YX"}, "names 2 axes"),
        (IMAGE, {"axes": "YXQ"}, "not valid"),
        (IMAGE, {"axes": "YXX"}, "not valid"),
        (IMAGE[:0], {}, "empty"),
        (IMAGE * np.nan, {}, "No sample"),
        (IMAGE, {"mask": np.zeros((8, 9))}, "No sample"),
        (IMAGE, {"mask": np.ones((5, 5))}, r"\(5, 5\).*\(8, 9, 3\)"),
        (np.where(IMAGE > 0.9, np.inf, IMAGE), {}, "infinite"),
        (IMAGE + 1j, {}, "complex"),
        (IMAGE, {"psf": np.zeros((3, 3))}, "zero"),
        (IMAGE, {"psf": BOX * np.nan}, "finite"),
        (IMAGE, {"psf": -BOX}, "positive"),
        (IMAGE, {"psf": np.ones((3, 3, 5))}, "does not fit"),
        (IMAGE, {"strength": 0}, "strength"),
        (IMAGE, {"method": "bm3d"}, "method"),
        (IMAGE, {"spacing": (1, 1, 1)}, "spacing"),
        (IMAGE, {"noise": (1, 2)}, "3 channels"),
        (IMAGE, {"noise": -1}, "negative"),
        (IMAGE, {"value_range": (1, 0)}, "value_range"),
        (IMAGE, {"shifts": [(0, 0)]}, "T axis"),
        (IMAGE, {"psf": BOX, "operator": st.Blur(BOX)}, "Compose"),
        (IMAGE, {"threads": 0}, "threads"),
    ],
)
def test_bad_input_is_refused_with_its_cause(image, options, message):
    with pytest.raises(ValueError, match=message):
        st.restore(image, **{"axes": "YXC"} | options)


def test_spectra_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match=r"\(4, 60\).*\(8, 9, 3\)"):
        st.unmix(IMAGE, spectra(), "YXC")
