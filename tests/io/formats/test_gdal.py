"""Rasters that GDAL writes, read through it."""

import shutil
import socketserver
import sqlite3
import sys
import threading
from contextlib import closing

import numpy as np
import pytest
import rasterio
import rasterio.shutil

from napari_stnltv import Scene, io
from napari_stnltv.io.formats.gdal.local import opened

pytestmark = pytest.mark.filterwarnings(
    "error::napari_stnltv.io.FileWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
)
PLACE = {"crs": "EPSG:32629", "transform": rasterio.Affine(60, 0, 499980, 0, -60, 5900040)}
LOSSLESS = {"reversible": True, "quality": 100}


@pytest.fixture
def bands(cube):
    return np.ascontiguousarray(cube.transpose(2, 0, 1))


def save(path, data, driver="GTiff", **options):
    count, height, width = data.shape
    profile = {"count": count, "height": height, "width": width, "dtype": data.dtype, **PLACE}
    with rasterio.open(path, "w", driver=driver, **profile, **options) as dataset:
        dataset.write(data)
    return path


def vrt(path, *sources, size=(45, 37)):
    """Each source is a name, a type and more XML for its band."""
    text = "".join(
        f'<VRTRasterBand dataType="{kind}" band="{n + 1}">{more}<SimpleSource><SourceFilename '
        f'relativeToVRT="1">{name}</SourceFilename></SimpleSource></VRTRasterBand>'
        for n, (name, kind, more) in enumerate(sources)
    )
    sides = f'rasterXSize="{size[0]}" rasterYSize="{size[1]}"'
    path.write_text(f"<VRTDataset {sides}>{text}</VRTDataset>", "utf-8")
    return path


@pytest.mark.parametrize(
    ("name", "driver", "options"),
    [
        ("a.jp2", "JP2OpenJPEG", LOSSLESS),
        ("é b.img", "HFA", {}),
        ("a.bil", "EHdr", {}),
        ("a.pix", "PCIDSK", {}),
        ("a.ers", "ERS", {}),
    ],
)
def test_samples_and_placement_reach_a_geotiff(tmp_path, bands, reads_as, name, driver, options):
    path = save(tmp_path / name, bands, driver, **options)
    scene = reads_as(path, bands, "CYX")
    assert [each.name for each in tmp_path.iterdir() if io.is_image(each)] == [name]
    assert set(io.input_files(path)) == set(tmp_path.iterdir())
    io.write(tmp_path / "out.tif", scene)
    with rasterio.open(tmp_path / "out.tif") as out, rasterio.open(path) as source:
        assert (out.crs, out.transform) == (source.crs, PLACE["transform"])


def test_a_result_with_the_same_stem_changes_nothing(tmp_path, bands, reads_as):
    for name, driver, options in (("a.jp2", "JP2OpenJPEG", LOSSLESS), ("a.asc", "AAIGrid", {})):
        save(tmp_path / name, bands[:1], driver, **options)
    io.write(tmp_path / "a.hdr", io.read(tmp_path / "a.jp2"))
    reads_as(tmp_path / "a.jp2", bands[0], "YX")
    reads_as(tmp_path / "a.asc", bands[0].astype("int32"), "YX")
    taken = {each.name for each in tmp_path.iterdir() if io.is_image(each)}
    assert taken == {"a.jp2", "a.asc", "a.hdr"}


def test_envi_data_may_have_an_ending_of_gdals(tmp_path, cube, reads_as):
    io.write(tmp_path / "a.hdr", Scene(cube, "YXC"))
    path = (tmp_path / "a.img").rename(tmp_path / "a.cub")
    reads_as(path, cube, "YXC")
    assert not io.is_image(path)


def test_what_a_vrt_says_of_its_bands(tmp_path, bands, reads_as):
    save(tmp_path / "a.tif", bands[:1])
    save(tmp_path / "b.tif", bands[1:2] / np.float32(4))
    said = (
        '<Metadata><MDI key="WAVELENGTH">{}</MDI><MDI key="WAVELENGTH_UNIT">nm</MDI></Metadata>'
        "<Scale>0.5</Scale><Offset>-1</Offset>"
    )
    first = ("a.tif", "UInt16", said.format(490))
    second = (
        "b.tif",
        "Float32",
        f"{said.format(560)}<NoDataValue>{bands[1, 0, 0] / 4}</NoDataValue>",
    )
    expected = np.stack([bands[0], bands[1] / 4]).astype("float32")
    expected[1][bands[1] == bands[1, 0, 0]] = np.nan
    scene = reads_as(vrt(tmp_path / "a.vrt", first, second), expected, "CYX")
    assert (scene.wavelengths, scene.wavelength_unit) == ((490, 560), "nm")
    assert (scene.extra["scales"], scene.extra["offsets"]) == ([0.5] * 2, [-1] * 2)


@pytest.mark.parametrize("name", ["a.tif", "a.vrt"])
def test_masked_samples_are_missing(tmp_path, bands, reads_as, name):
    valid = bands[0] > 1000
    with rasterio.open(save(tmp_path / "a.tif", bands), "r+") as dataset:
        dataset.write_mask(valid)
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.vrt", driver="VRT")
    scene = reads_as(tmp_path / name, np.where(valid, bands, np.nan).astype("float32"), "CYX")
    assert np.isnan(scene.nodata)


def test_a_palette_gives_colours(tmp_path, bands, reads_as):
    indices, table = (bands[:1] % 3).astype("uint8"), np.uint8([[9, 0, 0], [0, 80, 0], [1, 2, 3]])
    with rasterio.open(save(tmp_path / "a.bmp", indices, "BMP"), "r+") as dataset:
        dataset.write_colormap(1, dict(enumerate(map(tuple, table.tolist()))))
    reads_as(tmp_path / "a.bmp", table.T[:, indices[0]], "CYX")
    assert io.list_images(tmp_path / "a.bmp")[0].shape == (3, 37, 45)


def test_the_tables_of_a_geopackage(tmp_path, bands, reads_as):
    path = save(tmp_path / "a.gpkg", bands[:1], "GPKG", raster_table="red")
    save(path, bands[1:2], "GPKG", raster_table="nir", append_subdataset=True)
    assert [(e.name, e.shape) for e in io.list_images(path)] == [
        (n, (37, 45)) for n in ("red", "nir")
    ]
    reads_as(path, bands[1], "YX", variable="nir")
    with pytest.warns(io.FileWarning, match="first of 2"):
        io.read(path)
    assert io.is_image(path)
    with closing(sqlite3.connect(path)) as file, file:
        file.execute("UPDATE gpkg_contents SET data_type = 'features'")
    assert not io.is_image(path)


def test_the_sources_of_a_source(tmp_path, bands):
    (tmp_path / "in").mkdir()
    source = save(tmp_path / "in/b.tif", bands)
    inner = vrt(tmp_path / "in/inner.vrt", ("b.tif", "UInt16", ""))
    path = vrt(tmp_path / "a.vrt", ("in/inner.vrt", "UInt16", ""))
    assert set(io.input_files(path)) == {path, inner, source}
    source.unlink()
    with pytest.raises(io.FileFormatError, match=r"b\.tif, which is missing"):
        io.read(path, lazy=True)


@pytest.fixture
def server():
    """The address of a server on this computer, and a list of those who connect to it."""
    callers = []
    with socketserver.TCPServer(("127.0.0.1", 0), lambda _, who, __: callers.append(who)) as own:
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{own.server_address[1]}", callers
        own.shutdown()


def test_no_connection_is_made(tmp_path, bands, server, monkeypatch):
    url, callers = server
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    service = tmp_path / "service.xml"
    service.write_text(f"<GDAL_WMTS><GetCapabilitiesUrl>{url}/a</GetCapabilitiesUrl></GDAL_WMTS>")
    names = (f"/vsicurl/{url}/a.tif", f"{url}/a.tif", f'NETCDF:"{url}/a.nc":v', f"WMS:{url}")
    paths = [
        vrt(tmp_path / f"{n}.vrt", (name, "Byte", ""))
        for n, name in enumerate((*names, "service.xml", "0.vrt"))
    ]
    paths += [service, save(tmp_path / "a.img", bands, "HFA")]
    shutil.copy(service, tmp_path / "a.img.ovr")
    for path in paths:
        with pytest.raises(io.FileFormatError, match="only local files"):
            io.read(path)
        assert io.input_files(path) == (path,)
    # What any other header names is opened by GDAL itself, while the first file is open.
    with opened(save(tmp_path / "b.img", bands, "HFA")):
        for name in (f"/vsicurl/{url}/b.tif", f"/vsicurl_streaming/{url}/b.tif", service):
            with pytest.raises(rasterio.errors.RasterioIOError):
                rasterio.open(name)
    assert not callers


def test_tables_and_notes_are_no_images(tmp_path):
    table = "".join(f"{x} {y} {x * y}\n" for y in range(4) for x in range(4))
    for name in ("a.txt", "a.asc", "a.rst", "a.xml"):
        (tmp_path / name).write_text(table)
        assert not io.is_image(tmp_path / name)
        with pytest.raises(io.FileFormatError, match="no known format"):
            io.read(tmp_path / name)


def test_a_truncated_file(tmp_path, bands):
    path = save(tmp_path / "a.jp2", bands, "JP2OpenJPEG", **LOSSLESS)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("name", "driver", "samples"),
    [("a.bil", "EHdr", "a.bil"), ("a.ers", "ERS", "a"), ("a.sdat", "SAGA", "a.sdat")],
)
def test_raw_samples_that_are_cut_short(tmp_path, bands, name, driver, samples, lazy):
    path = save(tmp_path / name, bands[:1], driver)
    (tmp_path / samples).write_bytes((tmp_path / samples).read_bytes()[:-200])
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path, lazy=lazy)


@pytest.mark.parametrize(
    ("name", "driver", "samples"), [("a.mrf", "MRF", "a.ppg"), ("a.xml", "PDS4", "a.img")]
)
def test_missing_samples_are_named(tmp_path, bands, name, driver, samples):
    path = save(tmp_path / name, bands[:1], driver)
    (tmp_path / samples).unlink()
    with pytest.raises(io.FileFormatError, match=samples):
        io.read(path, lazy=True)


@pytest.mark.parametrize("raw", [False, True])
def test_a_vrt_of_samples_that_are_cut_short(tmp_path, bands, reads_as, raw):
    source = save(tmp_path / "b.img", bands[:1], "ENVI")
    path = vrt(tmp_path / "a.vrt", ("b.img", "UInt16", ""))
    if raw:
        text = path.read_text().replace("<SimpleSource>", "").replace("</SimpleSource>", "")
        path.write_text(text.replace('band="1"', 'band="1" subClass="VRTRawRasterBand"'))
    reads_as(path, bands[0], "YX")
    source.write_bytes(source.read_bytes()[:-1])
    with pytest.raises(io.FileFormatError, match=r"b\.img is truncated"):
        io.read(path, lazy=True)


def test_a_product_of_sentinel_2_that_lacks_a_band(tmp_path, bands):
    granule = tmp_path / "GRANULE/L1C_T29UNU"
    (granule / "IMG_DATA").mkdir(parents=True)
    (tmp_path / "MTD_MSIL1C.xml").write_text(
        '<n1:Level-1C_User_Product xmlns:n1="User_Product_Level-1C.xsd"><General_Info>'
        "<Product_Info><Query_Options><PRODUCT_FORMAT>SAFE_COMPACT</PRODUCT_FORMAT></Query_Options>"
        "<Product_Organisation><Granule_List><Granule>"
        "<IMAGE_FILE>GRANULE/L1C_T29UNU/IMG_DATA/T29UNU_B01</IMAGE_FILE>"
        "</Granule></Granule_List></Product_Organisation></Product_Info></General_Info>"
        "</n1:Level-1C_User_Product>"
    )
    steps = (10, 20, 60)
    (granule / "MTD_TL.xml").write_text(
        "<Level-1C_Tile_ID><Geometric_Info><Tile_Geocoding>"
        "<HORIZONTAL_CS_CODE>EPSG:32629</HORIZONTAL_CS_CODE>"
        + "".join(
            f'<Size resolution="{step}"><NROWS>37</NROWS><NCOLS>45</NCOLS></Size>'
            f'<Geoposition resolution="{step}"><ULX>499980</ULX><ULY>5900040</ULY>'
            f"<XDIM>{step}</XDIM><YDIM>-{step}</YDIM></Geoposition>"
            for step in steps
        )
        + "</Tile_Geocoding></Geometric_Info></Level-1C_Tile_ID>"
    )
    files = [granule / f"IMG_DATA/T29UNU_{band}.jp2" for band in ("B01", "B09", "B10")]
    for n, file in enumerate(files):
        save(file, bands[n : n + 1], "JP2OpenJPEG", **LOSSLESS)
    scene = io.read(tmp_path / "MTD_MSIL1C.xml", variable="60m:EPSG_32629")
    np.testing.assert_array_equal(scene.data, bands[:3])
    assert scene.wavelengths == (443, 945, 1375)
    files[1].unlink()
    with pytest.raises(io.FileFormatError, match=r"T29UNU_B09\.jp2, which is missing"):
        io.read(tmp_path / "MTD_MSIL1C.xml", variable="60m:EPSG_32629")


def test_our_own_reader_comes_before_gdals(tmp_path, rng, reads_as):
    stack = rng.random((2, 3, 5, 7), "float32")
    io.write(tmp_path / "a.ome.tif", Scene(stack, "TZYX"))
    reads_as((tmp_path / "a.ome.tif").rename(tmp_path / "a.dat"), stack, "TZYX")


def test_without_rasterio(tmp_path, bands, monkeypatch):
    paths = [save(tmp_path / "a.img", bands, "HFA"), vrt(tmp_path / "a.vrt"), tmp_path / "a.other"]
    paths[2].write_text("?")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    for path in paths:
        with pytest.raises(ValueError, match=r'pip install "napari-stnltv\[geo'):
            io.read(path)


def test_a_band_of_sentinel_2(data_dir):
    import imagecodecs

    path = data_dir / "formats/other/T29UNU_B01_60m.jp2"
    scene = io.read(path)
    np.testing.assert_array_equal(scene.data, imagecodecs.jpeg2k_decode(path.read_bytes()))
    assert (scene.spacing, scene.unit, "UTM zone 29N" in scene.crs) == ((60, 60), "m", True)
