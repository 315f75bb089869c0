"""Every file of the real data, against the table in its SOURCES.md."""

import re

import numpy as np
import pytest
import scipy.io

from napari_stnltv import io

DESCRIPTION = re.compile(r"\b(?:([TZCYXS]{2,5}) )?(\d+x[\dx]+) (\w+),? (\S+?)\.\.([-+\de.]+)")


@pytest.mark.filterwarnings("ignore::napari_stnltv.io.FileWarning")
def test_axes_shape_type_and_range_of_every_image(data_dir):
    rows = [line.split("|") for line in (data_dir / "SOURCES.md").read_text("utf-8").splitlines()]
    described = {row[1].strip(): DESCRIPTION.search(row[3]) for row in rows if len(row) > 4}
    described = {data_dir / name: match for name, match in described.items() if match}
    described = {
        p: match for p, match in described.items() if io.is_image(p) and p.suffix != ".mat"
    }
    assert len(described) > 80
    for path, match in described.items():
        axes, shape, dtype, low, high = match.groups()
        scene = io.read(path)
        data = scene.data
        assert axes is None or scene.axes == axes.replace("S", "C"), path
        assert ("x".join(map(str, data.shape)), data.dtype) == (shape, dtype), path
        assert (data.min(), data.max()) == pytest.approx((float(low), float(high)), rel=1e-4), path
        np.testing.assert_array_equal(io.read(path, lazy=True).data, data, str(path))


def test_bands_by_pixels(data_dir):
    path = data_dir / "hyperspectral/jasperRidge2_R198.mat"
    scene = io.read(path)
    expected = scipy.io.loadmat(path)["Y"].T.reshape(100, 100, 198, order="F")
    assert (scene.axes, scene.data.min(), scene.data.max()) == ("YXC", 0, 5437)
    np.testing.assert_array_equal(scene.data, expected, strict=True)
    abundances = io.read(path.with_name("end4.mat"), shape=(100, 100)).data
    assert abundances.shape == (100, 100, 4)
    assert (abundances.min(), abundances.max()) == pytest.approx((0, 1))


def test_metadata(data_dir):
    enmap = io.read(data_dir / "formats/geotiff/enmap_potsdam_tile_64_0.tif")
    assert (enmap.nodata, enmap.wavelengths[0], enmap.spacing) == (-32768, 418.24, (30, 30))
    lsm = io.read(data_dir / "fluorescence/spectral/spectral_golgi.lsm")
    assert lsm.wavelengths == pytest.approx([float(name) for name in lsm.channel_names], abs=0.5)
    bead = io.read(data_dir / "fluorescence/psf/Bead_Image1_crop.tif")
    assert (bead.spacing, bead.unit) == (pytest.approx((0.125, 0.022, 0.022), abs=1e-3), "µm")


def test_spectra(data_dir):
    library = io.read_spectra(data_dir / "formats/speclib/library_berlin.sli")
    assert (library.values.shape, library.names[0]) == ((75, 177), "red clay tile 1")
    field = io.read_spectra(
        data_dir / "formats/speclib/ribb00001.asd.txt",
        wavelengths=library.wavelengths,
        wavelength_unit=library.wavelength_unit,
    )
    assert (field.values.shape, field.names) == ((1, 177), ("ribb00001.asd",))
    members = io.read_spectra(data_dir / "hyperspectral/end4.mat", channels=198)
    assert (members.values.shape, members.names[1]) == ((4, 198), "2-water")
    with pytest.warns(io.FileWarning, match="values are missing"):
        dyes = io.read_spectra(next(data_dir.glob("fluorescence/spectral/*.csv")))
    assert (len(dyes.values), dyes.wavelengths) == (5, None)
