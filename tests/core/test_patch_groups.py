"""The kernels of the automatic pipeline, against plain NumPy."""

import numpy as np
import pytest
from scipy import ndimage

from napari_stnltv.core.fidelity import MixedFidelity
from napari_stnltv.core.patch_groups import Layout, PatchGroups

SHAPES = [(17, 23, 3), (1, 60, 1), (5, 12, 14, 2), (40, 150, 5)]


def windows(image, layout, members):
    corners = zip(*np.unravel_index(members, image.shape[:-1]), strict=True)
    return [tuple(map(slice, corner, np.add(corner, layout.patch))) for corner in corners]


def matrix(image, places):
    return np.array([image[place].ravel() for place in places], float).T


def members_of(groups, shape):
    """For each group, the pixels of the whole image at which its patches start."""
    numbers = np.arange(np.prod(shape[:-1])).reshape(shape[:-1])
    return np.concatenate([numbers[box].ravel()[members] for box, members in groups._found])


def filtered(groups, image, level, **options):
    out = np.empty_like(image)
    assert list(groups.shrink(image, level, out, **options))[-1] == 1
    return out


def found_in(shape, rng):
    image = rng.standard_normal(shape).cumsum(axis=-2).astype(np.float32)
    layout = Layout.fit(shape[:-1], [1] * (len(shape) - 1), patch=3, stride=3, size=32)
    return image, layout, PatchGroups(image, layout)


def test_a_group_is_the_nearest_patches_in_the_window(rng):
    image, layout, groups = found_in(SHAPES[0], rng)
    corners = np.ravel_multi_index(np.indices((13, 16)).reshape(2, -1), image.shape[:2])
    patches = matrix(image, windows(image, layout, corners))
    nearest = corners[np.argsort(np.square(patches - patches[:, :1]).sum(axis=0))[:32]]
    assert sorted(members_of(groups, image.shape)[0]) == sorted(nearest)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("piloted", "sharpen", "faintest"),
    [(False, 0, 0), (False, 2, 0), (False, 2, 1e-6), (True, 0, 1e-6)],
)
def test_shrinking_is_a_function_of_the_singular_values(shape, piloted, sharpen, faintest, rng):
    image, layout, groups = found_in(shape, rng)
    pilot = (image + 0.3 * rng.standard_normal(shape)).astype(np.float32) if piloted else None
    taper = np.prod(np.meshgrid(*(np.kaiser(n, 2) for n in layout.patch), indexing="ij"), axis=0)
    sums, counts = np.zeros(shape), np.zeros(shape)
    for members in members_of(groups, shape):
        places = windows(image, layout, members)
        data, model = (matrix(a, places) for a in (image, pilot if piloted else image))
        mean = data.mean(axis=1, keepdims=True)
        u, s, vt = np.linalg.svd(model - model.mean(axis=1, keepdims=True), full_matrices=False)
        gain = s**2 / (s**2 + 40)
        for _ in range(sharpen):
            gain = 3 * gain**2 - 2 * gain**3
        kept = (data - mean) @ (vt.T * gain * (3 - 2 * gain if piloted else 1)) @ vt
        kept = (u * gain) @ u.T @ kept if piloted else kept
        weight = taper[..., None] / np.sqrt(1 + gain.sum())
        for place, patch in zip(places, (kept + mean).T, strict=True):
            sums[place] += weight * patch.reshape(*layout.patch, -1)
            counts[place] += weight
    out = filtered(groups, image, 40, pilot=pilot, sharpen=sharpen, faintest=faintest)
    np.testing.assert_allclose(out, sums / counts, atol=2e-3)


@pytest.mark.parametrize("piloted", [False, True])
@pytest.mark.parametrize("contrast", [3, 100])
def test_leaving_out_faint_directions_changes_little(piloted, contrast, rng):
    smooth = ndimage.gaussian_filter(rng.standard_normal((60, 70, 2)), (2, 2, 0))
    clean = (contrast * smooth / smooth.std()).astype(np.float32)
    noisy = clean + (1 if piloted else 0.1) * rng.standard_normal(clean.shape, np.float32)
    groups = PatchGroups(clean, Layout.fit(clean.shape[:2], (1, 1), 6, 4, 64))
    options = {"pilot": clean} if piloted else {"sharpen": 2}
    whole, cut = (filtered(groups, noisy, 54, faintest=f, **options) for f in (1e-6, 0.1))
    assert np.std(cut - whole) < 0.1 * np.std(whole - noisy)


def test_a_background_gets_few_groups_and_a_spot_all_of_its_own(rng):
    image = rng.standard_normal((120, 120, 1)).astype(np.float32)
    image[58:61, 52:55] += 30
    layout = Layout.fit(image.shape[:2], (1, 1), patch=4, stride=3, size=48)
    few, every = (
        members_of(PatchGroups(image, layout, 1.4, every), image.shape) for every in (False, True)
    )
    assert len(few) < 0.65 * len(every)
    over_the_spot = [120 * y + x for y in (57, 60) for x in (51, 54)]
    assert set(over_the_spot) <= set(few.ravel())


@pytest.mark.parametrize("size", [1, 3, 6])
def test_the_mixed_data_term_solves_each_pixels_least_squares(size, rng):
    data, basis = rng.standard_normal((5, 7, 9)), rng.standard_normal((size, 9))
    weights = rng.random(data.shape) * (rng.random(data.shape) < 0.5)
    u, steps = rng.standard_normal((5, 7, size)), rng.random((5, 7, 1)).repeat(size, axis=-1)
    hessians = 2 * np.einsum("yxb,ib,jb->yxij", weights, basis, basis)
    pull = 2 * (weights * data) @ basis.T
    systems = np.eye(size) + steps[..., None] * hessians
    expected = np.linalg.solve(systems, (u + steps * pull)[..., None])[..., 0]
    fidelity = MixedFidelity(data, weights, basis)
    np.testing.assert_allclose(fidelity.descent(u), pull - np.einsum("yxij,yxj->yxi", hessians, u))
    fidelity.prox(u, steps)
    np.testing.assert_allclose(u, expected)


@pytest.mark.parametrize("value", [1e16, -1e20, np.inf, np.nan])
def test_a_guide_whose_distances_overflow_is_refused(value, rng):
    guide = rng.standard_normal((40, 40, 1), np.float32)
    guide[20, 20] = value
    with pytest.raises(ValueError, match="overflowed"):
        PatchGroups(guide, Layout.fit((40, 40), (1, 1), patch=4, stride=3, size=48))
