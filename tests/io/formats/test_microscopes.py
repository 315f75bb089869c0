"""The makers' formats: generated files, and real ones against a second reader."""

import struct
from contextlib import nullcontext
from types import SimpleNamespace

import czifile
import h5py
import mrc
import mrcfile
import nd2
import numpy as np
import pytest
import tifffile

import napari_stnltv as st
from napari_stnltv import io

czi = pytest.importorskip("pylibCZIrw.czi", reason="no wheels for Python 3.14 or Intel Macs")


@pytest.fixture
def real(data_dir):
    return data_dir / "formats" / "microscopes"


@pytest.fixture
def data(rng):
    return rng.integers(1, 250, (2, 3, 12, 14), dtype=np.uint8)


@pytest.mark.parametrize("colour", [False, True])
def test_czi(tmp_path, data, colour, reads_as):
    path = tmp_path / "a.czi"
    stored = np.moveaxis(data, 1, -1)[None] if colour else data[..., None]
    with czi.create_czi(str(path)) as file:
        for c, z in np.ndindex(stored.shape[:2]):
            file.write(np.ascontiguousarray(stored[c, z]), plane={"C": c, "Z": z})
        file.write_metadata(scale_x=1e-7, scale_y=1e-7, scale_z=5e-7)
    expected = (stored[0, ..., ::-1], "ZYXC") if colour else (data, "CZYX")
    assert reads_as(path, *expected).spacing == pytest.approx((0.5, 0.1, 0.1))


def test_czi_scenes_and_tiles(tmp_path, data, reads_as):
    path = tmp_path / "a.czi"
    with czi.create_czi(str(path)) as file:
        for scene, time in np.ndindex(2, 3):
            for left in (0, 7):
                tile = data[scene, time, :, left : left + 7, None].copy()
                file.write(tile, (left - 5 * scene, 9), {"T": time}, scene=scene)
        file.write(tile, (0, 0), scene=2)
        file.write(tile, (7, 12), scene=2)
    assert [entry.axes for entry in io.list_images(path)] == ["TYX", "TYX", "YX"]
    reads_as(path, data[1], "TYX", variable="scene 1")
    with pytest.warns(io.FileWarning, match=r"50\.0% of the image uncovered"):
        io.read(path, variable="2")


def write_lif(path, data, dimensions):
    """`dimensions` has the ID, step and unit of each axis of a one-channel uint8 image."""
    described = "".join(
        f'<DimensionDescription DimID="{code}" NumberOfElements="{size}" Origin="0" Unit="{unit}" '
        f'Length="{step * (size - 1)}" BitInc="0" BytesInc="{stride}"/>'
        for (code, step, unit), size, stride in zip(
            dimensions, data.shape, data.strides, strict=True
        )
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        '<Children><Element Name="scan" UniqueID="1"><Data><Image><ImageDescription><Channels>'
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" NameOfMeasuredQuantity="" '
        'Min="0" Max="255" Unit="" LUTName="Red" IsLUTInverted="0" BytesInc="0" BitInc="0"/>'
        f"</Channels><Dimensions>{described}</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{data.nbytes}" MemoryBlockID="M"/><Children/></Element></Children>'
        "</Element></LMSDataContainerHeader>"
    )
    start = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, data.nbytes, 0x2A, 1) + "M".encode("utf-16-le")
    path.write_bytes(start + block + data.tobytes())


def test_lif_xz_scans_keep_their_axes(tmp_path, data, reads_as):
    path, z, x = tmp_path / "a.lif", (3, -3e-7, "m"), (1, 1e-7, "m")
    write_lif(path, data, [(4, 1.5, "s"), (2, 2e-7, "m"), z, x])
    scene = reads_as(path, data, "TYZX")
    assert (*scene.spacing, scene.time_step) == pytest.approx((0.2, 0.3, 0.1, 1.5))
    write_lif(path, data[0, 0], [z, x])
    scene = reads_as(path, data[0, :1], "YZX")
    assert (scene.spacing[1:], scene.channel_colors) == (pytest.approx((0.3, 0.1)), ("#ff0000",))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path, lazy=True)


class StandIn(SimpleNamespace):
    """An `nd2.ND2File` with time points and positions. No library writes such files."""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    close = __exit__


@pytest.mark.parametrize("taken", [6, 5])
def test_nd2_positions_and_an_interrupted_series(tmp_path, data, monkeypatch, taken):
    ns, frames = SimpleNamespace, data.reshape(6, 12, 14)
    channel = ns(
        channel=ns(
            name="GFP", color=ns(r=0, g=255, b=0), emissionLambdaNm=500, excitationLambdaNm=488
        ),
        volume=ns(axesCalibration=(0.1, 0.1, 1), axesCalibrated=(False,) * 3),
        microscope=nd2.structures.Microscope(
            100, "", 1.22, 1, 1.5, 1, 50, ["spinningDiskConfocal"]
        ),
    )
    file = StandIn(
        sizes={"T": 3, "P": 2, "Y": 12, "X": 14},
        attributes=ns(sequenceCount=taken, compressionType=None),
        experiment=[
            ns(type="TimeLoop", parameters=ns(periodMs=100)),
            ns(type="XYPosLoop", parameters=ns(points=[ns(name="A1"), ns(name="B2")])),
        ],
        dtype=data.dtype,
        is_legacy=False,
        text_info={},
        components_per_channel=1,
        metadata=ns(channels=[channel]),
        read_frame=frames.__getitem__,
        frame_metadata=lambda n: ns(
            channels=[
                ns(position=ns(stagePositionUm=ns(x=n, y=5, z=0)), time=ns(relativeTimeMs=400 * n))
            ]
        ),
    )
    monkeypatch.setattr(nd2, "ND2File", lambda path: file)
    (tmp_path / "a.nd2").write_text("read by the stand-in")
    with pytest.warns(io.FileWarning, match="5 of 6 frames") if taken < 6 else nullcontext():
        scene = io.read(tmp_path / "a.nd2", variable="B2")
    np.testing.assert_array_equal(scene.data, frames[1:taken:2])
    assert (scene.axes, scene.spacing, scene.position, scene.time_step) == (
        "TYX",
        None,
        (5, 1),
        0.8,
    )
    assert (scene.optics.modality, scene.optics.pinhole) == ("spinning-disc", pytest.approx(1))


@pytest.mark.parametrize("stack", [False, True])
def test_mrc(tmp_path, data, stack, reads_as):
    volume = data[0].astype("i2")
    with mrcfile.new(tmp_path / "a.mrc", volume) as file:
        file.set_image_stack() if stack else None
        file.voxel_size, file.header.origin = (1.1, 2.2, 3.3), (10, 20, 30)
    if stack:
        with pytest.warns(io.FileWarning, match="separate images"):
            assert reads_as(tmp_path / "a.mrc", volume, "TYX").spacing == (2.2, 1.1)
    else:
        scene = reads_as(tmp_path / "a.mrc", volume, "ZYX")
        assert (scene.spacing, scene.position, scene.unit) == ((3.3, 2.2, 1.1), (30, 20, 10), "Å")


def test_deltavision(tmp_path, data, reads_as):
    stack = data.astype("u2")
    header = {"dx": 0.1, "dy": 0.1, "dz": 0.3, "wave": [525, -50, 0, 0, 0], "LensNum": 10003}
    mrc.save(stack, str(tmp_path / "a.dv"), zAxisOrder="wz", metadata=header)
    scene = reads_as(tmp_path / "a.dv", stack, "CZYX")
    assert scene.spacing == (0.3, 0.1, 0.1)
    assert scene.optics == st.Optics((None, "brightfield"), 1.35, "oil", (525, None))


def test_imaris(tmp_path, data, reads_as):
    def describe(name, **attributes):
        for key, value in attributes.items():
            file.require_group(name).attrs[key] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(tmp_path / "a.ims", "w") as file:
        for t, c in np.ndindex(2, 2):
            name = f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}"
            padded = np.pad(data[c] + t, [(0, 1), (0, 4), (0, 2)])
            file.create_dataset(f"{name}/Data", data=padded, chunks=(2, 8, 8))
            describe(name, ImageSizeX=14, ImageSizeY=12, ImageSizeZ=3)
            describe(
                f"DataSetInfo/Channel {c}",
                Name=f"dye {c}",
                Color=f"{c} 1 0",
                LSMEmissionWavelength=500 + c,
            )
            describe("DataSetInfo/TimeInfo", **{f"TimePoint{t + 1}": f"2020-01-01 10:0{t}:00.500"})
        extent = {
            "ExtMin0": 10,
            "ExtMax0": 17,
            "ExtMin1": 0,
            "ExtMax1": 3,
            "ExtMin2": 0,
            "ExtMax2": 6,
        }
        describe("DataSetInfo/Image", Unit="um", NumericalAperture=1.2, **extent)
    scene = reads_as(tmp_path / "a.ims", np.stack([data, data + 1]), "TCZYX")
    assert (scene.spacing, scene.position, scene.time_step) == ((2, 0.25, 0.5), (0, 0, 10), 60)
    assert (scene.channel_colors, scene.optics) == (
        ("#00ff00", "#ffff00"),
        st.Optics(na=1.2, emission=(500, 501)),
    )


@pytest.mark.parametrize("name", ["DAPI_GFP", "LSM880_AiryScan", "S3_1Pos_2Mosaic_T2Z3_CH2_sm"])
@pytest.mark.filterwarnings("ignore")
def test_every_sub_block_of_a_real_czi_is_where_czifile_has_it(real, name):
    path = real / f"{name}.czi"
    scenes = [io.read(path, variable=entry.variable) for entry in io.list_images(path)]
    with czifile.CziFile(path) as file:
        entries = [e for e in file.subblock_directory if e.shape == e.stored_shape]
        places = [dict(zip(e.axes, e.start, strict=True)) for e in entries]
        blocks = [e.data_segment().data() for e in entries]
    for place, block in zip(places, blocks, strict=True):
        scene = scenes[place.get("S", 0) + place.get("H", 0)]
        same = [other for other in places if other.get("S") == place.get("S")]
        top, left = (place[axis] - min(other[axis] for other in same) for axis in "YX")
        plane, block = scene.data[tuple(place[axis] for axis in scene.axes[:-2])], block.squeeze()
        # The rim of a tile lies under its neighbours.
        inner = plane[top : top + block.shape[0], left : left + block.shape[1]][8:-8, 8:-8]
        np.testing.assert_array_equal(inner, block[8:-8, 8:-8])


def test_what_a_real_czi_states(real):
    scene = io.read(real / "S3_1Pos_2Mosaic_T2Z3_CH2_sm.czi", variable="P1")
    assert (*scene.spacing, scene.time_step) == pytest.approx((1, 1.6, 1.6, 33.412))
    assert (scene.position[1:], scene.channel_colors) == ((13020, 37980), ("#00a1ff", "#00ff5b"))
    assert scene.optics == st.Optics(
        "widefield", 0.35, 1.000293, (465, 509), (385, 470), direction="away"
    )
    bare = io.read(real / "DAPI_GFP.czi")
    assert (bare.spacing, bare.optics, bare.channel_names) == (None, None, ("DAPI", "GFP"))


def test_real_lif_files_against_their_bytes(real):
    path = real / "LeicaLASX_wavelength-sweep_example.lif"
    scene = io.read(path, variable="x_y_z_t_lambdaEmi")
    assert (scene.axes, scene.data.shape) == ("TCZYX", (2, 10, 11, 64, 64))
    assert scene.data.tobytes() in path.read_bytes()
    assert (scene.wavelengths[:2], scene.time_step) == ((550, 555), 80.91)
    assert (scene.optics.missing, scene.optics.na, scene.optics.excitation) == ((), 1.3, 543)
    with pytest.warns(io.FileWarning, match="excitation scan"):
        assert io.read(path, variable="1").wavelengths[:2] == (490, 495)

    path = real / "PR2729_frameOrderCombinedScanTypes.lif"
    tiles = [io.read(path, variable=str(number)) for number in range(4)]
    assert np.stack([tile.data for tile in tiles], 1).tobytes() in path.read_bytes()
    assert np.ptp([tile.position[1:] for tile in tiles], axis=0) == pytest.approx([132.8125] * 2)


def test_real_nd2_files_against_their_bytes(real):
    colour = io.read(real / "test_nd2_img.nd2")
    assert colour.data[5, :, ::-1].tobytes() in (real / "test_nd2_img.nd2").read_bytes()
    assert (colour.axes, colour.optics.modality) == ("YXC", "brightfield")
    with pytest.warns(io.FileWarning, match="taken as 50 µm"):
        scene = io.read(real / "example-multichannel.nd2", lazy=True)
    stored = np.moveaxis(np.asarray(scene.data), 0, -1).tobytes()
    assert stored in (real / "example-multichannel.nd2").read_bytes()
    stack, content = (
        io.read(real / "example-zstack.nd2"),
        (real / "example-zstack.nd2").read_bytes(),
    )
    places = [content.index(plane.tobytes()) for plane in stack.data]
    assert (places, stack.spacing) == (
        sorted(places),
        pytest.approx((6, 0.32339, 0.32339), rel=1e-5),
    )


def test_real_deltavision_against_the_priism_reader(real):
    with pytest.warns(io.FileWarning, match="deconvolved already .*DECON3D"):
        scene = io.read(real / "toxo.dv")
    np.testing.assert_array_equal(scene.data, mrc.bindFile(str(real / "toxo.dv")))
    assert (scene.axes, scene.spacing, scene.wavelengths) == (
        "CZYX",
        (0.3, 0.13262, 0.13262),
        (525, 632),
    )


def test_real_micro_manager_positions_against_its_own_index(real):
    path = real / "181003_multi_pos_time_course_1_MMStack.ome.tif"
    scene = io.read(path, variable="Pos1")
    np.testing.assert_array_equal(scene.data, tifffile.imread(path)[:, 1])
    assert (scene.axes, scene.spacing, scene.time_step) == ("TYX", (5.2304, 5.2304), 5)
    assert scene.position == pytest.approx((-33984.16, -58698.95))
    with pytest.warns(io.FileWarning, match="position axis was read as C"):
        assert io.read(path, axes="TCYX").data.shape == (10, 2, 256, 256)
