import numpy as np
import pylops
import pytest
from core.reference import dense
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator

import napari_stnltv as st
from napari_stnltv.core.operators.base import Identity

IMAGE, VOLUME = (6, 8, 3), (3, 4, 6, 2)
draw = np.random.default_rng(0).standard_normal
SHIFTS = [(0, 0), (0.3, -0.6), (1.5, 0.25)]
SEPARABLE = np.outer(draw(7), draw(6))

OPERATORS = {
    "identity": (Identity(), IMAGE),
    "blur": (st.Blur(draw((3, 3))), IMAGE),
    "blur-even": (st.Blur(draw((2, 4))), IMAGE),
    "blur-corner": (st.Blur(np.pad([[1.0]], (0, 4))), IMAGE),
    "blur-separable": (st.Blur(SEPARABLE), IMAGE),
    "blur-fft": (st.Blur(draw((15, 18))), IMAGE),
    "blur-per-channel": (st.Blur(draw((3, 2, 3))), IMAGE),
    "blur-volume": (st.Blur(draw((3, 2, 3))), VOLUME),
    "blur-planes": (st.Blur(draw((3, 3))), VOLUME),
    "blur-one-row": (st.Blur(draw((3, 3))), (1, 5, 2)),
    "shift": (st.Shift((0.4, -2.7)), IMAGE),
    "shift-volume": (st.Shift((1, 0.5, 0)), VOLUME),
    "downsample": (st.Downsample(2), IMAGE),
    "downsample-volume": (st.Downsample(2), VOLUME),
    "one-frame": (st.SuperResolution(2, psf=draw((3, 3))), IMAGE),
    "frames": (st.SuperResolution(2, SHIFTS, draw((3, 3))), IMAGE),
    "frames-volume": (st.SuperResolution(2, SHIFTS), VOLUME),
    "mask": (st.Mask(draw(IMAGE) > 0), IMAGE),
    "mask-pixels": (st.Mask(draw(IMAGE[:-1]) > 0), IMAGE),
    "projection": (st.RandomProjection(IMAGE[:-1], 0.3), IMAGE),
    "projection-volume": (st.RandomProjection(VOLUME[:-1], 1), VOLUME),
    "mix": (st.Mix(draw((3, 5))), IMAGE),
    "dense": (st.Matrix(draw((50, 144)), IMAGE), IMAGE),
    "sparse": (st.Matrix(sparse.random(144, 144, 0.05, random_state=0), IMAGE), IMAGE),
    "integers": (st.Matrix(sparse.eye(100, 144, dtype=int), IMAGE, (25, 4)), IMAGE),
    "one-row": (st.Matrix(np.ones((1, 144)), IMAGE), IMAGE),
    "two-samples": (st.Matrix(draw((3, 2)), (1, 2, 1)), (1, 2, 1)),
    "pylops": (st.Matrix(pylops.FirstDerivative(IMAGE, axis=0), IMAGE), IMAGE),
    "pylops-single": (st.Matrix(pylops.Diagonal(draw(144, "f4"), dtype="f4"), IMAGE), IMAGE),
    "chain": (st.Mask(draw((3, 4)) > 0) @ st.Downsample(2) @ st.Mix(draw((3, 4))), IMAGE),
    "projected-blur": (st.RandomProjection((6, 8), 0.5) @ st.Blur(draw((3, 3))), IMAGE),
    "mixed-frames": (st.Mix(draw((3, 2))) @ st.SuperResolution(2, SHIFTS), IMAGE),
    "masked-projection": (st.Mask(draw(24) > 0) @ st.RandomProjection((6, 8), 0.5), IMAGE),
}
each_operator = pytest.mark.parametrize(("operator", "shape"), OPERATORS.values(), ids=OPERATORS)


def test_the_list_has_every_public_operator():
    from napari_stnltv.core import operators

    listed = {type(operator).__name__ for operator, _ in OPERATORS.values()}
    assert set(operators.__all__) - listed == {"Operator"}


@each_operator
@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 1e-5), ("f8", 1e-7)])
def test_adjoint(operator, shape, dtype, tolerance, rng):
    x = rng.standard_normal(shape, dtype)
    forward = operator(x)
    y = rng.standard_normal(forward.shape, dtype)
    kept = x.copy(), y.copy()
    backward = operator.adjoint(y)
    assert (backward.shape, backward.dtype, forward.dtype) == (shape, dtype, dtype)
    scale = float(np.linalg.norm(forward) * np.linalg.norm(y))
    assert np.vdot(forward, y) == pytest.approx(np.vdot(x, backward), abs=tolerance * scale)
    # The solvers write into what an operator returns, through flat views.
    assert forward.flags.c_contiguous
    assert backward.flags.c_contiguous
    forward[...] = backward[...] = 0
    np.testing.assert_equal((x, y), kept)


@each_operator
def test_the_norm_bound_holds_and_is_not_wasteful(operator, shape):
    norm = np.linalg.norm(dense(operator, shape), 2)
    assert norm * (1 - 1e-12) <= operator.norm_bound(shape) <= 12 * norm


@each_operator
@pytest.mark.parametrize("solver", ["pdhg", "mlfbf", "sdmm"])
def test_solve_starts_from_measurements_with_gaps(operator, shape, solver, rng):
    z = operator(rng.random(shape, "f4"))
    z.reshape(-1)[1::3] = np.nan
    image = st.solve(z, st.TV(), weight=0.1, operator=operator, solver=solver, max_iter=3).image
    assert (image.shape, image.dtype) == (shape, np.float32)
    assert np.isfinite(image).all()


@pytest.mark.parametrize(
    "operator",
    [
        st.Blur(SEPARABLE),
        st.SuperResolution(2, SHIFTS),
        st.RandomProjection((6, 8), 0.5),
        st.Mask(np.eye(6, 8)),
        st.Matrix(draw((20, 48)), (6, 8)),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_a_plain_image_is_one_channel(operator, rng):
    x = rng.random((6, 8))
    y = operator(x)
    np.testing.assert_array_equal(y.ravel(), operator(x[..., None]).ravel())
    assert operator.adjoint(y).shape == x.shape
    assert st.solve(y, st.TV(), weight=1, operator=operator, max_iter=1).image.shape == x.shape


@pytest.mark.parametrize(
    ("psf", "shape"),
    [
        (draw((3, 5)), (9, 40, 2)),
        (draw((4, 2)), (9, 40, 2)),
        (SEPARABLE, (9, 40, 2)),
        (draw((16, 15)), (20, 17, 2)),
        (draw((9, 11)), (3, 4, 1)),
        (draw((8, 12)), (3, 4, 1)),
        (draw((3, 4, 3)), (5, 6, 7, 2)),
        (draw((7, 6, 7)), (8, 6, 7, 1)),
    ],
)
def test_blur_is_scipys_convolution(psf, shape, rng):
    x = rng.random(shape)
    expected = ndimage.convolve(x, psf[..., None], mode="reflect")
    np.testing.assert_allclose(st.Blur(psf)(x), expected, atol=1e-11)


def test_blur_by_channel_and_by_plane(rng):
    x, psfs = rng.random((7, 8, 3)), rng.random((3, 4, 3))
    channels = [ndimage.convolve(x[..., c], psfs[..., c]) for c in range(3)]
    np.testing.assert_allclose(st.Blur(psfs)(x), np.dstack(channels))
    volume, blur = rng.random(VOLUME), st.Blur(psfs[..., 0])
    np.testing.assert_allclose(blur(volume), [blur(plane) for plane in volume])


def test_shift_moves_content_to_higher_indices():
    def surface(y, x):
        return y * y - 2 * x * y + 3 * x

    y, x = np.indices((16, 16)).astype(float)
    moved = st.Shift((1.3, -2))(surface(y, x))
    np.testing.assert_allclose(moved[4:-4, 4:-4], surface(y - 1.3, x + 2)[4:-4, 4:-4], atol=1e-10)


def test_each_frame_is_warped_blurred_and_averaged(rng):
    x, psf = rng.random((9, 12, 2)), rng.random((3, 3))
    for frame, shift in zip(st.SuperResolution(3, SHIFTS, psf)(x), SHIFTS, strict=True):
        fine = st.Blur(psf)(st.Shift(3 * np.array(shift))(x))
        np.testing.assert_allclose(frame, fine.reshape(3, 3, 4, 3, 2).mean(axis=(1, 3)))


def test_mix_is_a_product_at_each_pixel(rng):
    x, spectra = rng.random(IMAGE), rng.random((3, 7))
    np.testing.assert_allclose(st.Mix(spectra)(x), x @ spectra)


def test_random_projection_has_orthonormal_rows_set_by_its_seed():
    matrix, again, other = (dense(st.RandomProjection((6, 8), 0.25, s), IMAGE) for s in (1, 1, 2))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(36), atol=1e-12)
    np.testing.assert_array_equal(matrix, again)
    assert not np.allclose(matrix, other)
    assert not np.allclose(matrix[::3, ::3], matrix[1::3, 1::3])


def test_solve_finds_the_shape_for_a_bare_operator(rng):
    x = rng.random(IMAGE)
    wide, restriction = sparse.eye(100, 144), pylops.Restriction(IMAGE, [0, 2, 5], axis=0)
    for z, g, options in [
        (x, st.TV(), {"operator": sparse.eye(144)}),
        (restriction @ x, st.TV(), {"operator": restriction}),
        (wide @ x.ravel(), st.NLTV(x), {"operator": wide}),
        (wide @ x.ravel(), st.TV(), {"operator": wide, "x0": x}),
    ]:
        assert st.solve(z, g, weight=0.1, max_iter=2, **options).image.shape == IMAGE
    with pytest.raises(ValueError, match="Pass x0"):
        st.solve(wide @ x.ravel(), st.TV(), weight=0.1, operator=wide)


@pytest.mark.parametrize(
    ("operator", "own_shape"),
    [
        (st.Blur(np.ones((3, 3, 2))), (3, 3, 2)),
        (st.Mask(np.ones((5, 5))), (5, 5)),
        (st.Mix(np.ones((4, 9))), (4, 9)),
        (st.Downsample(4), (4, 4)),
        (st.RandomProjection((4, 4), 0.5), (4, 4)),
        (st.Matrix(np.eye(8), (2, 2, 2)), (2, 2, 2)),
        (st.Shift((1, 1, 1)), (3,)),
    ],
)
def test_a_misfit_names_both_shapes(operator, own_shape):
    with pytest.raises(ValueError, match="shape") as error:
        operator(np.ones(IMAGE))
    assert str(IMAGE) in str(error.value)
    assert str(own_shape) in str(error.value)


def roll(x):
    return np.roll(x, 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: st.Blur(np.zeros((3, 3))), "zero"),
        (lambda: st.Blur([[1, np.nan]]), "finite"),
        (lambda: st.Blur([1, 2, 1]), "Y and X"),
        (lambda: st.Blur(np.ones((3, 3, 3)) * [1, 0, 1])(np.ones(IMAGE)), "one channel"),
        (lambda: st.Shift([1]), "shift"),
        (lambda: st.Downsample(1.5), "whole number"),
        (lambda: st.SuperResolution(2, [0, 1]), "each frame"),
        (lambda: st.SuperResolution(2, SHIFTS).adjoint(np.ones((2, 3, 4, 1))), "each frame"),
        (lambda: st.Mask(np.zeros((3, 3))), "no sample"),
        (lambda: st.RandomProjection((4, 4), 1.5), "at most 1"),
        (lambda: st.RandomProjection((4,), 0.5), "spatial shape"),
        (lambda: st.Mix([[1, 1], [0, 0]]), "zero"),
        (lambda: st.Mix([1, 1]), "materials"),
        (lambda: st.Matrix("blur", (2, 2)), "no operator"),
        (lambda: st.Matrix(1j * np.eye(4), (2, 2)), "complex"),
        (lambda: st.Matrix(np.zeros((4, 4)), (2, 2)), "zero"),
        (lambda: st.Matrix(np.full((4, 4), np.nan), (2, 2)), "finite"),
        (lambda: st.Matrix(np.eye(5), (2, 2)), r"\(5, 5\).*\(2, 2, 1\)"),
        (lambda: st.Matrix(np.eye(4), (4,)), "image's shape"),
        (lambda: st.Matrix(LinearOperator((4, 4), roll), (2, 2)), "no adjoint"),
        (lambda: st.Matrix(LinearOperator((4, 4), roll, roll), (2, 2)), "adjoint test"),
    ],
)
def test_bad_operators_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
