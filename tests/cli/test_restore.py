"""One file in, one file out."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import napari_stnltv as st
from napari_stnltv.cli.metadata import regrid
from napari_stnltv.cli.model import fit_blur
from napari_stnltv.optics.kernels import gaussian_psf


def test_help_needs_no_numba():
    command = [sys.executable, "-X", "importtime", "-m", "napari_stnltv", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "restore" in shown.stdout
    assert "numba" not in shown.stderr


def test_the_result_is_the_librarys_and_its_settings_repeat_it(stnltv, noisy):
    stnltv("restore noisy.tif --strength 1.3 --blur 0.6", "né là.tif")
    expected = st.restore(noisy, "YXC", strength=1.3, psf=gaussian_psf(0.6))
    np.testing.assert_allclose(st.read("né là.tif").data, expected.image, atol=1e-3)
    assert st.read("né là.tif").settings == expected.settings.to_dict()

    Path("settings.json").write_text(stnltv("info --settings", "né là.tif").out)
    stnltv("restore noisy.tif again.npy --settings settings.json")
    np.testing.assert_array_equal(st.read("again.npy").data, st.read("né là.tif").data)
    stnltv("restore noisy.tif other.npy --settings settings.json --strength 2")
    assert st.read("other.npy").settings["strength"] == 2


def test_a_result_is_not_deblurred_or_upscaled_again(stnltv, clean):
    st.write("clean.tif", st.Scene(clean, "YXC"))
    stnltv("degrade clean.tif seen.tif --blur 0.7 --sigma 4 --downsample 2")
    stnltv("restore seen.tif once.tif")
    stnltv("restore once.tif twice.tif")
    once, twice = st.read("once.tif"), st.read("twice.tif")
    assert once.data.shape == twice.data.shape == clean.shape
    assert once.settings["psf"] is not None
    assert once.settings["noise"]["sigma"] == 4
    assert twice.settings["psf"] is twice.settings["noise"] is None


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif", "out.zarr", "out.hdr", "out.npy"])
def test_metadata_border_and_bad_channels_survive(stnltv, noisy, name):
    crs = pytest.importorskip("rasterio").crs.CRS.from_epsg(32633).to_wkt()
    data = np.dstack([noisy, noisy[..., 0] + 7]).round().astype(np.int16)
    data[:4] = data[15, 15] = -999
    scene = st.Scene(data, "YXC", (30.0, 30.0), "m", tuple("abcd"), (450.0, 550.0, 650.0, 940.0))
    scene = replace(scene, wavelength_unit="nm", nodata=-999, bad_channels=(3,), crs=crs)
    st.write("in.hdr", replace(scene, transform=(30.0, 0.0, 5e5, 0.0, -30.0, 6e6)))
    stnltv("restore in.hdr", name)
    before, after = st.read("in.hdr"), st.read(name)
    for field in ("axes", "spacing", "unit", "channel_names", "wavelengths", "nodata", "transform"):
        assert getattr(after, field) == getattr(before, field)
    assert "33N" in after.crs
    assert after.bad_channels == (3,)
    np.testing.assert_array_equal(after.data[..., 3], data[..., 3])
    assert (after.data[:4] == -999).all()
    assert (after.data[4:, :, :3] > -100).all()


def test_upscaling_keeps_the_ground_and_fuses_frames(stnltv, clean):
    seen = st.degrade(clean, "YXC", downsample=2, shifts=[(0, 0), (0.5, 0.5)], sigma=2)
    place = (4.0, 0.0, 100.0, 0.0, -4.0, 200.0)
    st.write("in.zarr", st.Scene(seen.data, "TYXC", (4.0, 4.0), "m", transform=place))
    stnltv("restore in.zarr/ out.zarr/ --upscale 2")
    result = st.read("out.zarr")
    assert (result.axes, result.data.shape, result.spacing) == ("YXC", clean.shape, (2, 2))
    assert result.transform == (2, 0, 100, 0, -2, 200)


def test_control_points_and_alpha_follow_the_grid():
    rpcs = {"LINE_OFF": "9.5", "LINE_SCALE": "10", "SAMP_OFF": "0", "SAMP_SCALE": "3"}
    extra = {"gcps": [[1, 2, 30, 40, 0]], "rpcs": rpcs, "alpha": np.eye(2)}
    finer = regrid(st.Scene(np.zeros((2, 2)), "YX", extra=extra), 2).extra
    assert finer["gcps"] == [[2, 4, 30, 40, 0]]
    assert [float(finer["rpcs"][key]) for key in rpcs] == [19.5, 20, 0.5, 6]
    np.testing.assert_array_equal(finer["alpha"], np.kron(np.eye(2), np.ones((2, 2))))


def test_dtype_same_rounds_and_reports_clipping(stnltv, noisy):
    st.write("in.tif", st.Scene(2 * noisy, "YXC"), dtype="uint8")
    stnltv("restore in.tif float.tif --blur 1")
    outcome = stnltv("restore in.tif same.tif --blur 1 --dtype same")
    exact, stored = st.read("float.tif").data.round(), st.read("same.tif").data
    assert stored.dtype == np.uint8
    np.testing.assert_array_equal(stored, exact.clip(0, 255))
    clipped = np.count_nonzero(exact != stored)
    share = f"{clipped:,} samples ({100 * clipped / exact.size:.1f} %)"
    assert f"stnltv: warning: same.tif: {share} were clipped to fit uint8." in outcome.err
    assert "--dtype float32" in outcome.err


def test_a_value_restored_to_nodata_is_not_a_gap(stnltv, noisy):
    st.write("in.tif", st.Scene(noisy - 150, "YXC", nodata=0))
    stnltv("restore in.tif out.tif --range 0,")
    assert 0 < st.read("out.tif").data.min() < 1e-3


def test_a_bead_becomes_a_centred_psf(stnltv, noisy):
    np.save("bead.npy", 20 + 900 * np.pad(gaussian_psf(0.8), ((1, 5), (3, 3))))
    stnltv("restore noisy.tif out.tif --psf bead.npy")
    psf = np.array(st.read("out.tif").settings["psf"])
    assert psf.max() == psf[len(psf) // 2, psf.shape[1] // 2]
    assert psf.max() == pytest.approx(gaussian_psf(0.8).max())


def test_a_psf_takes_the_images_order_of_axes():
    kernels = np.stack([np.pad(gaussian_psf(0.8), ((k, 4 - k), (2, 2))) for k in (0, 2)])
    psf = fit_blur(st.Scene(kernels, "CYX"), st.Scene(np.zeros((5, 9, 2, 9)), "ZXCY"))
    assert psf.shape == (1, 11, 2, 15)
    np.testing.assert_allclose(psf[:, :, 0], psf[:, :, 1])


def test_a_matrix_of_bands_and_pixels(stnltv, noisy):
    savemat("cube.mat", {"Y": noisy.reshape(-1, 3, order="F").T, "other": np.ones((50, 60))})
    stnltv("restore cube.mat out.npy --variable Y --shape 32,40")
    np.testing.assert_array_equal(np.load("out.npy"), st.restore(noisy, "YXC").image)


def test_unmixing_names_its_channels(stnltv, clean, rng):
    shares, bands = clean[..., :2] / 255, np.linspace(420, 680, 6)
    lines = np.stack([(bands - 400) / 3, (700 - bands) / 3])
    mixed = shares @ lines + rng.normal(0, 0.5, (32, 40, 6))
    st.write("mixed.tif", st.Scene(mixed, "YXC", wavelengths=tuple(bands), wavelength_unit="nm"))
    Path("dyes.csv").write_text("wavelength,red,blue\n400,0,1\n550,0.5,0.5\n700,1,0\n")
    stnltv("unmix mixed.tif out.tif --spectra dyes.csv --spectra-scale 100")
    result = st.read("out.tif")
    assert (result.channel_names, result.wavelengths) == (("red", "blue"), None)
    assert st.snr(shares, result.data) > 25


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("restore absent.tif out.tif", "No such file"),
        ("restore noisy.tif", "required: OUT"),
        ("restore bare.npy out.tif", "--axes YXC"),
        ("restore noisy.tif out.jpg", "extension"),
        ("restore noisy.tif nowhere/out.tif", "does not exist"),
        ("restore noisy.tif bare.npy", "--overwrite"),
        ("restore noisy.tif noisy.tif --overwrite", "replace the input"),
        ("restore noisy.tif out.tif --strength -1", "strength"),
        ("restore noisy.tif out.tif --spacing 1,2,3", "spacing"),
        ("restore noisy.tif out.tif --noise much", "expected numbers"),
        ("restore noisy.tif out.tif --dtype text", "cannot hold"),
        ("restore noisy.tif out.tif --blur 1,1,1", "has an axis"),
        ("restore noisy.tif out.tif --settings bare.npy", "not a JSON settings file"),
        ("restore noisy.tif out.tif --max-memory lots", "2GB"),
        ("restore noisy.tif out.tif --max-memory 9kB --upscale 2", "needs about"),
        ("restore noisy.tif out.tif --threads 0", "threads"),
        ("restore noisy.tif out.tif --format npy", "folder"),
        ("unmix noisy.tif out.tif", "--spectra"),
        ("degrade noisy.tif out.tif --missing 90", "below 1"),
        ("degrade noisy.tif bare.npy", "--overwrite"),
        ("info --settings noisy.tif", "holds no settings"),
        ("demo teapot", "astronaut"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing(stnltv, noisy, line, cause):
    np.save("bare.npy", noisy)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in stnltv.refuses(line)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_real_files_restore_with_no_options(stnltv, data_dir):
    sources = [
        data_dir / "formats/envi/uint16_envi_bigendian.dat",
        data_dir / "formats/geotiff/enmap_potsdam_tile_64_0.tif",
        *(data_dir / "formats/ome").iterdir(),
    ]
    for source in sources:
        stnltv("restore --overwrite", source, "out.tif")
        before, after = st.read(source), st.read("out.tif")
        assert (after.axes, after.transform) == (before.axes, before.transform)
        assert np.isfinite(after.data).all()
        np.testing.assert_array_equal(after.data == after.nodata, before.data == before.nodata)


def test_each_result_gets_its_verdict(stnltv, noisy):
    assert "\n  Checked on samples" in stnltv("restore noisy.tif out.tif").out
    assert "Checked on samples" in stnltv("info out.tif").out
    doubted = stnltv("restore noisy.tif wrong.tif --noise 90")
    assert "\n  The stated noise is stronger" in doubted.out
    assert "warning: The stated noise is stronger" in doubted.err
