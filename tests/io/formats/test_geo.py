"""GeoTIFF, ENVI and ERDAS LAN, against GDAL and `spectral`."""

import struct
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import spectral.io.envi
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.enums import ColorInterp

from napari_stnltv import io
from napari_stnltv.scene import Scene

NORTH_UP = Affine(30, 0, 364095, 0, -30, 5809965)
TRANSFORMS = [NORTH_UP, NORTH_UP @ Affine.rotation(25), Affine(10, 0, 5, 0, 20, 7)]
HEADER = "ENVI\nsamples = 45\nlines = 37\nbands = 5\ndata type = 12\ninterleave = bip\n"


def gdal_write(path, data, driver="GTiff", **options):
    count, height, width = data.shape
    options = {"crs": "EPSG:32633", "transform": NORTH_UP, **options}
    dataset = rasterio.open(path, "w", driver, width, height, count, dtype=data.dtype, **options)
    dataset.write(data)
    return dataset


@pytest.fixture
def envi(tmp_path, cube):
    """Write the cube by hand, with more header lines, and return the header's path."""

    def write(lines="byte order = 0\n", data_name="scène 1.img"):
        (tmp_path / "scène 1.hdr").write_text(HEADER + lines)
        cube.astype("<u2").tofile(tmp_path / data_name)
        return tmp_path / "scène 1.hdr"

    return write


@pytest.mark.parametrize(
    "layout", [{}, {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "lzw"}]
)
def test_geotiff_is_read_and_written_back(tmp_path, cube, layout, reads_as):
    data = cube.transpose(2, 0, 1).astype(np.int16)
    data[:, :3] = -9999
    with gdal_write(tmp_path / "é in.tif", data, nodata=-9999, **layout) as dataset:
        dataset.scales = [1e-4] * 5
        dataset.update_tags(sensor="test")
        for band in range(1, 6):
            dataset.set_band_description(band, f"B{band}")
            tags = {"wavelength": 400 + band, "wavelength_units": "Nanometers", "bbl": band % 4}
            dataset.update_tags(band, fwhm=7, **tags)
    scene = reads_as(tmp_path / "é in.tif", data, "CYX")
    assert (scene.nodata, scene.spacing, scene.unit) == (-9999, (30, 30), "m")
    assert (scene.wavelengths[0], scene.wavelength_unit, scene.bad_channels) == (401, "nm", (3,))

    restored = np.where(data == -9999, np.nan, data).astype(np.float32)
    assert io.write(tmp_path / "out.tif", replace(scene, data=restored)).format == "GeoTIFF"
    with rasterio.open(tmp_path / "out.tif") as out:
        np.testing.assert_array_equal(out.read(), data)
        assert (out.crs.to_epsg(), out.transform, out.nodata) == (32633, NORTH_UP, -9999)
        assert (out.descriptions[1], out.scales[0], out.tags()["sensor"]) == ("B2", 1e-4, "test")
        tags = out.tags(4)
    assert [float(tags[key]) for key in ("wavelength", "fwhm", "bbl")] == [404, 7, 0]


def test_geotiff_alpha(tmp_path, rng):
    data = rng.integers(0, 255, (4, 20, 24), dtype=np.uint8)
    gdal_write(tmp_path / "in.tif", data, photometric="RGB", alpha="YES").close()
    scene = io.read(tmp_path / "in.tif")
    np.testing.assert_array_equal(scene.data, data[:3])
    io.write(tmp_path / "out.tif", scene, dtype="float32")
    with rasterio.open(tmp_path / "out.tif") as out:
        assert out.colorinterp[3] == ColorInterp.alpha
        np.testing.assert_array_equal(out.read(), data)


def test_geotiff_control_points(tmp_path, cube):
    points = [GroundControlPoint(r, c, 10.0 * c, -10.0 * r) for r, c in [(0, 0), (9, 0), (0, 9)]]
    gdal_write(tmp_path / "in.tif", cube.T[:1], transform=None, gcps=points).close()
    scene = io.read(tmp_path / "in.tif")
    assert (scene.axes, scene.transform) == ("YX", None)
    io.write(tmp_path / "out.tif", scene)
    with rasterio.open(tmp_path / "out.tif") as out:
        assert (out.gcps[0][2].x, out.gcps[1].to_epsg()) == (90, 32633)


def test_later_edits_of_the_georeferencing_are_heeded(tmp_path, cube):
    path = tmp_path / "out.tif"
    io.write(path, Scene(cube, "YXC", (30, 30), transform=NORTH_UP[:6], settings={"a": 1}))
    with rasterio.open(path, "r+") as dataset:
        dataset.transform = Affine(2, 0, 0, 0, -3, 0)
    scene = io.read(path)
    assert (scene.transform, scene.spacing) == ((2, 0, 0, 0, -3, 0), (3, 2))
    assert scene.settings == {"a": 1}


def test_truncated_geotiff(tmp_path, cube):
    path = tmp_path / "in.tif"
    gdal_write(path, cube.T).close()
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path, lazy=True)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("byteorder", [0, 1])
def test_envi_layouts(tmp_path, cube, interleave, byteorder, reads_as):
    header = tmp_path / "a.hdr"
    spectral.io.envi.save_image(str(header), cube, interleave=interleave, byteorder=byteorder)
    reads_as(header, cube, "YXC")
    reads_as(tmp_path / "a.img", cube, "YXC")


@pytest.mark.parametrize("name", ["scène 1", "scène 1.raw", "scène 1.DAT", "scène 1.cube"])
def test_envi_data_names(envi, cube, name):
    header = envi(data_name=name)
    header.with_suffix(".png").write_bytes(b"a preview")
    for path in (header, header.with_name(name)):
        np.testing.assert_array_equal(io.read(path).data, cube)


def test_envi_header_named_after_the_whole_data_file(envi, cube):
    header = envi()
    header = header.rename(header.with_suffix(".img.hdr"))
    for path in (header, header.with_suffix("")):
        np.testing.assert_array_equal(io.read(path).data, cube)


def test_envi_with_two_data_files_or_none(envi):
    envi(data_name="scène 1.dat")
    header = envi()
    with pytest.raises(ValueError, match="name the data file"):
        io.read(header)
    header.with_suffix(".img").unlink()
    header.with_suffix(".dat").unlink()
    with pytest.raises(ValueError, match="no data file"):
        io.read(header)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_envi_header_as_people_have_it(tmp_path, cube, encoding):
    text = (
        "ENVI\n; bands = 9\nDescription = {déjà vu,\n lines = 2}\nSAMPLES=45\nLines  =  37\n\n"
        "BANDS = 5 ; five\nHEADER OFFSET = 7\nData Type = 12\nINTERLEAVE = BIP\nsensor type =\n"
        "fwhm = { }\nmap info =\nbbl = {1.0, 0.000e+00, 1.,\n; checked\n 1, 0}\n"
        "band names = {µ1, b, c, d, e}\nWavelength Units = Micrometers\n"
        "wavelength =\n{ .4, .5, .6, .7, .8, }\ndata ignore value = 0.0\n"
    )
    (tmp_path / "a.HDR").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    (tmp_path / "a.dat").write_bytes(b"7 bytes" + cube.astype("<u2").tobytes())
    with pytest.warns(io.FileWarning, match="no byte order"):
        scene = io.read(tmp_path / "a.dat")
    np.testing.assert_array_equal(scene.data, cube)
    assert (scene.bad_channels, scene.nodata, scene.channel_names[0]) == ((1, 4), 0, "µ1")
    assert (scene.wavelengths, scene.wavelength_unit) == ((0.4, 0.5, 0.6, 0.7, 0.8), "µm")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("lines = 3700000", "claims 1,665,000,000 bytes but it holds 16,650"),
        ("header offset = 1", "truncated"),
        ("samples = 4.5", "'samples' must be a whole number"),
        ("bands = five", "'five', which is not a number"),
        ("data type = 6", "only the real types"),
        ("interleave = abc", "not bsq, bil or bip"),
        ("byte order = 2", "must be 0 or 1"),
        ("wavelength = {1, 2,", "never closes"),
        ("file compression = 1", "gunzip"),
        ("map info = {UTM, 1, 1}", "six numbers"),
        ("file type = ENVI Spectral Library", "spectral library, not an image"),
    ],
)
def test_bad_envi_headers(envi, line, message):
    with pytest.raises(io.FileFormatError, match=message):
        io.read(envi(f"byte order = 0\n{line}\n"), lazy=True)


@pytest.mark.parametrize(
    ("line", "message"), [("wavelength = {1, 2}", "2 entries, not 5"), ("lines = 30", "only")]
)
def test_doubtful_envi_headers(envi, line, message):
    with pytest.warns(io.FileWarning, match=message):
        assert io.read(envi(f"byte order = 0\n{line}\n")).wavelengths is None


@pytest.mark.parametrize(
    "info",
    [
        "UTM, 1.5, 2.5, 500000, 4000000, 30, 20, 11, South, WGS-84, units=Meters",
        "UTM, 1, 1, 500000, 4000000, 5, 5, 33, North, WGS-84, units=Meters, rotation=-17.0",
        "Geographic Lat/Lon, 1, 1, -44.8, -22.9, 0.003, 0.003, WGS-84",
    ],
)
def test_envi_map_info_agrees_with_gdal(envi, info):
    header = envi(f"byte order = 0\nmap info = {{{info}}}\n")
    scene = io.read(header)
    with rasterio.open(header.with_suffix(".img")) as dataset:
        assert scene.transform == pytest.approx(dataset.transform[:6])
        assert CRS.from_wkt(scene.crs).to_proj4() == dataset.crs.to_proj4()


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("epsg", [32633, 4326, 2154])
def test_written_envi_as_gdal_sees_it(tmp_path, cube, transform, epsg, small_blocks):
    crs = CRS.from_epsg(epsg)
    scene = Scene(cube, "YXC", nodata=7, crs=crs.to_wkt(), transform=transform[:6])
    io.write(tmp_path / "out.hdr", scene)
    with rasterio.open(tmp_path / "out.img") as out:
        np.testing.assert_array_equal(out.read(), cube.transpose(2, 0, 1))
        assert out.transform[:6] == pytest.approx(transform[:6])
        assert (out.crs.to_proj4(), out.nodata) == (crs.to_proj4(), 7)


def test_written_envi_as_spectral_sees_it(envi, tmp_path, cube):
    lines = (
        "byte order = 0\nwavelength = {1, 2, 3, 4, 5}\nfwhm = {1, 1, 1, 1, 2}\n"
        "bbl = {1, 0, 1, 1, 1}\nsensor type = AVIRIS\n"
    )
    names = ("a, b", "{c}", "d", "e", "f")
    io.write(tmp_path / "out.img", replace(io.read(envi(lines)), channel_names=names))
    image = spectral.io.envi.open(str(tmp_path / "out.hdr"))
    np.testing.assert_array_equal(image.read_bands(range(5)), cube)
    assert (image.bands.centers, image.bands.bandwidths[4]) == ([1, 2, 3, 4, 5], 2)
    assert (image.metadata["bbl"], image.metadata["sensor type"]) == ([1, 0, 1, 1, 1], "AVIRIS")
    assert len(image.metadata["band names"]) == 5
    assert io.read(tmp_path / "out.hdr").channel_names == names


def test_envi_overwritten_beside_an_older_data_file(envi, cube):
    header = envi(data_name="scène 1.raw")
    io.write(header, Scene(cube + 1, "YXC"), overwrite=True)
    np.testing.assert_array_equal(io.read(header).data, cube + 1)


@pytest.mark.parametrize("dtype", ["uint8", "int16"])
def test_lan_written_by_gdal(tmp_path, cube, dtype, reads_as):
    data = cube.astype(dtype)
    gdal_write(tmp_path / "a.lan", data.transpose(2, 0, 1), driver="LAN").close()
    scene = reads_as(tmp_path / "a.lan", data, "YXC")
    assert scene.transform == pytest.approx(NORTH_UP[:6], abs=1)


def test_lan_old_big_endian_and_bad(tmp_path, cube, reads_as):
    path = tmp_path / "a.lan"
    header = struct.pack(">6s2H6x2f", b"HEADER", 2, 5, 45, 37).ljust(128, b"\0")
    content = header + cube.transpose(0, 2, 1).astype(">i2").tobytes()
    path.write_bytes(content)
    assert reads_as(path, cube.astype(np.int16), "YXC").transform is None
    four_bit = content[:7] + b"\1" + content[8:]
    for bad, message in [(content[:-1], "truncated"), (content[1:], "HEAD74"), (four_bit, "8-bit")]:
        path.write_bytes(bad)
        with pytest.raises(io.FileFormatError, match=message):
            io.read(path)
