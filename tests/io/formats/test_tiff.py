import importlib.util
import struct

import numpy as np
import pytest
import tifffile

from napari_stnltv import io
from napari_stnltv.scene import Scene


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cellule é 1.tif"


@pytest.fixture
def stack(rng):
    return rng.integers(0, 4096, (2, 3, 2, 37, 45), dtype=np.uint16)


LAYOUTS = [
    {},
    {"byteorder": ">"},
    {"bigtiff": True, "tile": (16, 32)},
    {"compression": "zlib", "predictor": True, "rowsperstrip": 5},
    {"compression": "zlib", "tile": (16, 16), "byteorder": ">"},
]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_ome(path, stack, layout, reads_as):
    metadata = {
        "axes": "TZCYX",
        "PhysicalSizeX": 0.1,
        "PhysicalSizeY": 0.2,
        "PhysicalSizeZ": 500,
        "PhysicalSizeZUnit": "nm",
        "Channel": {"Name": ["DAPI", "GFP"], "EmissionWavelength": [461, 509]},
    }
    tifffile.imwrite(path, stack, ome=True, metadata=metadata, **layout)
    scene = reads_as(path, stack, "TZCYX")
    assert (scene.spacing, scene.unit) == ((0.5, 0.2, 0.1), "µm")
    assert (scene.channel_names, scene.wavelengths) == (("DAPI", "GFP"), (461, 509))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("planar", [False, True])
def test_samples_are_channels(path, cube, layout, planar, reads_as):
    data = cube.transpose(2, 0, 1) if planar else cube
    config = "separate" if planar else "contig"
    tifffile.imwrite(path, data, photometric="minisblack", planarconfig=config, **layout)
    reads_as(path, data, "CYX" if planar else "YXC")


def test_pages_scattered_through_the_file(path, stack, reads_as):
    with tifffile.TiffWriter(path) as tif:
        for plane in stack[0, :, 0]:
            tif.write(plane, metadata=None, contiguous=False)
    reads_as(path, stack[0, :, 0], "TYX", axes="tyx")


@pytest.mark.parametrize("truncate", [False, True])
def test_imagej_hyperstack(path, stack, truncate, reads_as):
    metadata = {"axes": "TZCYX", "unit": "micron", "spacing": 0.4, "finterval": 2.5}
    tifffile.imwrite(
        path, stack, imagej=True, resolution=(10, 5), metadata=metadata, truncate=truncate
    )
    scene = reads_as(path, stack, "TZCYX")
    assert (scene.spacing, scene.unit) == ((0.4, 0.2, 0.1), "µm")
    io.write(path.with_name("out.tif"), scene)
    assert 'TimeIncrement="2.5"' in tifffile.tiffcomment(path.with_name("out.tif"))


def test_imagej_labels_name_the_channels(path, stack):
    metadata = {"axes": "CYX", "Labels": ["actin", "DNA"]}
    tifffile.imwrite(path, stack[0, 0], imagej=True, metadata=metadata)
    scene = io.read(path)
    assert (scene.channel_names, scene.spacing) == (("actin", "DNA"), None)
    assert io.read(path, axes="ZYX").channel_names is None


def test_lsm_lambda_stack(tmp_path, rng, reads_as):
    data = rng.integers(0, 255, (5, 20, 24), dtype=np.uint8)
    info = np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    fields = {"X": 24, "Y": 20, "Z": 1, "Channels": 5, "Time": 1}
    for name, size in fields.items():
        info[f"Dimension{name}"] = size
    info["MagicNumber"], info["StructureSize"] = 67127628, info.itemsize
    info["VoxelSizeX"] = info["VoxelSizeY"] = 2e-7
    path = tmp_path / "lambda.lsm"

    def save():
        tags = [(34412, "B", info.itemsize, info.tobytes(), True)]
        options = {"planarconfig": "separate", "metadata": None}
        with tifffile.TiffWriter(path) as tif:
            tif.write(data, photometric="minisblack", extratags=tags, **options)
            tif.write(data[:3, :8, :8], photometric="rgb", subfiletype=1, **options)
        return path.stat().st_size

    info["OffsetChannelWavelength"] = save()
    save()
    edges = np.array([[420 + 10 * i, 430 + 10 * i] for i in range(5)]) * 1e-9
    path.write_bytes(path.read_bytes() + struct.pack("<i", 5) + edges.tobytes())
    scene = reads_as(path, data, "CYX")
    assert (scene.wavelengths, scene.wavelength_unit) == ((425, 435, 445, 455, 465), "nm")
    assert scene.spacing == pytest.approx((0.2, 0.2))


def test_pixel_size_survives_without_a_z_step(path, stack):
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}
    tifffile.imwrite(path, stack[0, :, 0], ome=True, metadata=metadata)
    scene = io.read(path)
    assert scene.spacing is None
    assert io.read(path, axes="TYX").spacing == (0.25, 0.25)
    io.write(path.with_name("out.tif"), scene)
    assert 'PhysicalSizeX="0.25"' in tifffile.tiffcomment(path.with_name("out.tif"))


@pytest.mark.parametrize(
    ("resolution", "unit", "spacing"), [(5000, "CENTIMETER", (2, 2)), (72, "INCH", None)]
)
def test_plain_resolution(path, cube, resolution, unit, spacing):
    tifffile.imwrite(path, cube[..., 0], resolution=(resolution,) * 2, resolutionunit=unit)
    assert io.read(path).spacing == (spacing and pytest.approx(spacing))


@pytest.mark.parametrize("metadata", [None, {}])
def test_plain_pages_are_a_z_stack_with_a_warning(path, cube, metadata):
    tifffile.imwrite(path, cube.T, metadata=metadata)
    with pytest.warns(io.FileWarning, match="5 pages.*Z stack"):
        assert io.read(path).axes == "ZYX"
    assert io.read(path, axes="CYX").axes == "CYX"


def test_other_unnamed_axes_stay_unnamed(path, cube, stack, reads_as):
    tifffile.imwrite(path, cube)
    reads_as(path, cube, None)
    tifffile.imwrite(path, stack[0])
    reads_as(path, stack[0], None)
    with pytest.raises(ValueError, match="does not fit"):
        io.read(path, axes="ZYX")


def test_colour_channels_are_merged(path, rng, reads_as):
    data = rng.integers(0, 255, (2, 20, 24, 3), dtype=np.uint8)
    tifffile.imwrite(path, data, ome=True, metadata={"axes": "CYXS"})
    reads_as(path, np.concatenate(list(data), axis=-1), "YXC")


@pytest.mark.parametrize("photometric", ["rgb", "minisblack"])
def test_alpha_is_set_aside_and_written_back(path, rng, photometric):
    data = rng.integers(0, 255, (20, 24, 4 if photometric == "rgb" else 2), dtype=np.uint8)
    tifffile.imwrite(path, data, photometric=photometric, extrasamples=["unassalpha"])
    scene = io.read(path)
    np.testing.assert_array_equal(scene.data, data[..., :-1].squeeze())
    out = path.with_name("out.ome.tif")
    io.write(out, scene)
    np.testing.assert_array_equal(tifffile.imread(out), data)
    np.testing.assert_array_equal(io.read(out).extra["alpha"], data[..., -1])


def test_four_data_channels_marked_as_alpha_are_kept(path, cube):
    data = cube.T[:4]
    tifffile.imwrite(path, data, photometric="rgb", planarconfig="separate")
    with pytest.warns(io.FileWarning, match="marked as alpha"):
        assert io.read(path).data.shape[0] == 4
    assert io.read(path, axes="ZYX").data.shape[0] == 4


def test_several_images(path, cube):
    with tifffile.TiffWriter(path, ome=True) as tif:
        tif.write(cube[..., 0])
        tif.write(cube[:9, :, 1], metadata={"PhysicalSizeX": 3, "PhysicalSizeY": 2})
    with pytest.warns(io.FileWarning, match="first of 2 images"):
        assert io.read(path).data.shape == (37, 45)
    second = io.read(path, variable="1")
    assert (second.data.shape, second.spacing) == ((9, 45), (2, 3))
    with pytest.raises(ValueError, match="no image '2'"):
        io.read(path, variable="2")


@pytest.mark.parametrize("kept", [0.001, 0.3, 0.9])
@pytest.mark.parametrize(
    "options",
    [{}, {"ome": True}, {"imagej": True}, {"imagej": True, "truncate": True}, *LAYOUTS[2:4]],
)
def test_truncated(path, stack, options, kept):
    tifffile.imwrite(path, stack, **options)
    content = path.read_bytes()
    path.write_bytes(content[: int(len(content) * kept)])
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path, lazy=True)


def test_ome_that_claims_more_planes(path, stack):
    tifffile.imwrite(path, stack, ome=True, metadata={"axes": "TZCYX"})
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('SizeT="2"', 'SizeT="3"'))
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path)


def test_imagej_that_claims_more_planes(path, stack):
    tifffile.imwrite(path, stack, imagej=True)
    comment = tifffile.tiffcomment(path).replace("images=12", "images=18")
    tifffile.tiffcomment(path, comment.replace("frames=2", "frames=3"))
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path)


def test_lzw(path, cube, reads_as):
    from PIL import Image

    Image.fromarray(cube[..., 0]).save(path, compression="tiff_lzw")
    if importlib.util.find_spec("imagecodecs"):
        reads_as(path, cube[..., 0], "YX")
    else:
        with pytest.raises(io.MissingExtraError, match="pip install imagecodecs"):
            io.read(path, lazy=True)


def test_written_file_as_tifffile_sees_it(path, cube, small_blocks):
    scene = Scene(
        cube, "YXC", (0.2, 0.1), "um", tuple("abcdé"), (0.4, 0.5, 0.6, 0.7, 0.8), "Micrometers"
    )
    assert io.write(path, scene).format == "OME-TIFF"
    with tifffile.TiffFile(path) as tif:
        assert tif.series[0].axes == "CYX"
        np.testing.assert_array_equal(tif.asarray(), cube.transpose(2, 0, 1))
        pixels = tifffile.xml2dict(tif.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeY"], pixels["PhysicalSizeXUnit"]) == (0.2, "µm")
    assert (pixels["Channel"][4]["Name"], pixels["Channel"][4]["EmissionWavelength"]) == ("é", 800)
