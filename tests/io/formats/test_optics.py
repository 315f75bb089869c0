"""A file's optics are those of the instrument that took it."""

import struct
from dataclasses import replace

import h5py
import mrc
import numpy as np
import pytest
import tifffile

import napari_stnltv as st
from napari_stnltv import io
from napari_stnltv.io.common import light_path
from napari_stnltv.io.common.instrument import Channel
from napari_stnltv.io.formats.microscopes import nd2_notes

czi = pytest.importorskip("pylibCZIrw.czi", reason="no wheels for Python 3.14 or Intel Macs")

pytestmark = pytest.mark.filterwarnings("error::napari_stnltv.io.FileWarning")

CONFOCAL = 'AcquisitionMode="LaserScanningConfocalMicroscopy"'


@pytest.fixture
def real(data_dir):
    return data_dir / "formats" / "microscopes"


def microns(optics):
    """The pinhole's diameter in the specimen, for each channel that has one."""
    channels = map(optics.channel, range(optics.channels or 1))
    return [c.pinhole * 1.22e-3 * c.emission / c.na for c in channels if c.pinhole]


@pytest.fixture
def ome(tmp_path):
    def read(channel="", inside="", depths=(), name="cells", instrument="", lens=True):
        planes = "".join(
            f'<Plane TheZ="{z}" TheC="0" TheT="0" PositionZ="{at}"/>' for z, at in enumerate(depths)
        )
        objective = '<Objective ID="O" LensNA="1" NominalMagnification="50"/>' * lens
        count = len(depths) or 1
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
            f'<Instrument ID="I">{instrument}{objective}</Instrument><Image ID="M" Name="{name}">'
            '<Pixels ID="P" DimensionOrder="XYZCT" Type="uint8" SizeX="8" SizeY="8" SizeC="1" '
            f'SizeT="1" SizeZ="{count}"><Channel ID="C" {channel}>{inside}</Channel><TiffData/>'
            f"{planes}</Pixels></Image></OME>"
        )
        path, data = tmp_path / "a.ome.tif", np.zeros((count, 8, 8), "u1")
        tifffile.imwrite(path, data, description=xml, metadata=None, photometric="minisblack")
        return io.read(path).optics

    return read


def light(excitation, emission):
    return f'ExcitationWavelength="{excitation}" EmissionWavelength="{emission}"'


@pytest.mark.parametrize(
    ("channel", "modality"),
    [
        (f'{CONFOCAL} IlluminationType="NonLinear"', "two-photon"),
        (f"{CONFOCAL} {light(720, 460)}", "two-photon"),
        (f'{CONFOCAL} ExcitationWavelength="920"', "two-photon"),
        (light(920, 520), "two-photon"),
        (f"{CONFOCAL} {light(730, 780)}", "confocal"),
        (f"{CONFOCAL} {light(633, 500)}", "confocal"),
        (f'AcquisitionMode="STED" {light(775, 670)}', None),
        (f'AcquisitionMode="SPIM" IlluminationType="NonLinear" {light(920, 520)}', "light-sheet"),
        (f'{CONFOCAL} Name="T PMT" ExcitationWavelength="750"', "brightfield"),
    ],
)
def test_two_photon_light(ome, channel, modality):
    assert ome(channel).modality == modality


def test_doubtful_infrared_light_is_reported(ome):
    with pytest.warns(io.FileWarning, match="750 nm was taken for two-photon"):
        assert ome(f'{CONFOCAL} ExcitationWavelength="750"').modality == "two-photon"
    with pytest.warns(io.FileWarning, match="excited above its emission"):
        assert ome(f'AcquisitionMode="WideField" {light(980, 540)}').modality is None


def test_the_laser_counts_and_not_the_peak_of_the_dye(ome):
    laser, used = '<Laser ID="L" Wavelength="405"/>', '<LightSourceSettings ID="L" {}/>'
    for settings, line in [("", 405), ('Wavelength="375"', 375), ('Attenuation="1"', 353)]:
        assert ome(light(353, 465), used.format(settings), instrument=laser).excitation == line


def test_a_pinhole_in_microns(ome):
    def projected(mode, size, **more):
        return microns(ome(f'{mode} PinholeSize="{size}" {light(488, 520)}', **more))

    assert projected('AcquisitionMode="SpinningDiskConfocal"', 50) == pytest.approx([1])
    assert projected(CONFOCAL, 0.6) == pytest.approx([0.6])
    assert projected(CONFOCAL, 50) == []
    zeiss = '<Microscope Model="LSM 880, AxioObserver"/>'
    assert projected(CONFOCAL, 50, instrument=zeiss) == pytest.approx([0.5758], abs=1e-4)


def test_the_direction_of_ome_planes(ome):
    stacks = [(-1, 0, 1), (1, 0, -1), (5, 5, 5), (5,)]
    assert [ome(depths=each).direction for each in stacks] == ["away", "towards", None, None]
    assert ome(depths=(1, 2), lens=False) is None
    assert ome(depths=(2, 1), lens=False) == st.Optics(direction="towards")


@pytest.mark.parametrize(
    "name", ["a - Deconvolved", "Series001_Lng", "P 1_Lng_LVCC", "a_R3D_D3D.dv", "a_cmle"]
)
def test_deconvolved_data_has_no_modality(ome, name):
    with pytest.warns(io.FileWarning, match="deconvolved already"):
        assert ome(CONFOCAL, name=name).modality is None


@pytest.mark.parametrize(
    "name", ["for_decon", "not deconvolved", "undeconvolved", "a_deconvolution", "tubulin_ICC"]
)
def test_raw_data_with_a_like_name_keeps_it(ome, name):
    assert ome(CONFOCAL, name=name).modality == "confocal"


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr", "a.npy"])
def test_our_own_optics_come_back_as_they_were_given(tmp_path, name):
    optics = st.Optics("confocal", 1.2, "water", 520, 920, 1.1, direction="towards")
    io.write(tmp_path / name, st.Scene(np.zeros((2, 8, 8), "u1"), "ZYX", optics=optics))
    assert io.read(tmp_path / name).optics == optics


@pytest.fixture
def zen(tmp_path, monkeypatch):
    def read(channel="", z="", processing=""):
        with czi.create_czi(str(tmp_path / "a.czi"), exist_ok=True) as file:
            for plane in range(2):
                file.write(np.zeros((8, 8, 1), "u1"), plane={"Z": plane})
        xml = (
            "<ImageDocument><Metadata><Information><Image><Dimensions><Channels><Channel>"
            "<AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode>"
            f"<EmissionWavelength>600</EmissionWavelength>{channel}</Channel></Channels><Z>{z}</Z>"
            f"</Dimensions></Image><Processing>{processing}</Processing></Information></Metadata>"
            "</ImageDocument>"
        )
        monkeypatch.setattr(czi.CziReader, "raw_metadata", xml)
        return io.read(tmp_path / "a.czi").optics

    return read


@pytest.mark.parametrize(
    ("axis", "positions", "direction"),
    [
        ("FromObjectiveToSpecimen", "<Interval><Increment>-1</Increment></Interval>", "towards"),
        ("FromSpecimenToObjective", "<Interval><Increment>1</Increment></Interval>", "towards"),
        ("FromSpecimenToObjective", "<List><Offsets>2 1</Offsets></List>", "away"),
        ("FromSpecimenToObjective", "", "towards"),
        ("Undefined", "", None),
    ],
)
def test_the_direction_of_a_czi(zen, axis, positions, direction):
    z = f"<ZAxisDirection>{axis}</ZAxisDirection><Positions>{positions}</Positions>"
    assert zen(z=z).direction == direction


def test_the_lasers_and_the_processing_of_a_czi(zen):
    def lit(*lines):
        sources = "".join(
            f"<LightSourceSettings><Wavelength>{line}</Wavelength>"
            f"<Attenuation>{attenuation}</Attenuation></LightSourceSettings>"
            for line, attenuation in lines
        )
        dye = "<ExcitationWavelength>578</ExcitationWavelength>"
        optics = zen(f"{dye}<LightSourcesSettings>{sources}</LightSourcesSettings>")
        return optics.modality, optics.excitation

    assert lit((488, 0.9), (561, 0.9), (633, 0.9)) == ("confocal", 561)
    assert lit((488, 0.9), (561, 1)) == ("confocal", 488)
    assert lit((633, 0.9), (800, 0.9)) == ("two-photon", 800)
    with pytest.warns(io.FileWarning, match="deconvolved already"):
        assert zen(processing="<Deconvolution/>").modality is None


def leica_step(*lines, shutter=1, power="On"):
    settings = "".join(f'<LaserLineSetting LaserLine="{n}" IntensityDev="{i}"/>' for n, i in lines)
    return (
        '<ATLConfocalSettingDefinition PinholeAiry="1" '
        'EmissionWavelengthForPinholeAiryCalculation="580"><AotfList>'
        '<Aotf LightSourceType="0"><LaserLineSetting LaserLine="405" IntensityDev="5"/></Aotf>'
        f'<Aotf LightSourceType="1">{settings}</Aotf></AotfList>'
        f'<ShutterList><Shutter LightSourceType="1" IsActive="{shutter}"/></ShutterList>'
        f'<LaserArray><Laser LightSourceType="1" PowerState="{power}"/></LaserArray>'
        '<Spectro><MultiBand Channel="1" LeftWorld="580" RightWorld="620"/></Spectro>'
        '<DetectorList><Detector Channel="1" IsActive="1"/></DetectorList>'
        "</ATLConfocalSettingDefinition>"
    )


def test_each_step_of_a_sequential_lif_has_its_own_lasers(tmp_path):
    steps = [
        leica_step((488, 3), (561, 3)),
        leica_step((488, 3), (561, 0)),
        leica_step((561, 3), shutter=0),
        leica_step((561, 3), power="Off"),
    ]
    channels = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" NameOfMeasuredQuantity="" '
        f'Min="0" Max="255" Unit="" LUTName="" IsLUTInverted="0" BytesInc="{16 * c}" BitInc="0"/>'
        for c in range(4)
    )
    axes = "".join(
        f'<DimensionDescription DimID="{code}" NumberOfElements="4" Origin="0" Unit="m" '
        f'Length="1e-6" BitInc="0" BytesInc="{stride}"/>'
        for code, stride in ((1, 1), (2, 4))
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="all"><Data><Experiment/></Data>'
        '<Children><Element Name="scan" UniqueID="1"><Data><Image><ImageDescription>'
        f"<Channels>{channels}</Channels><Dimensions>{axes}</Dimensions></ImageDescription>"
        f'<Attachment Name="HardwareSetting">{steps[0]}<LDM_Block_Sequential_List>{"".join(steps)}'
        "</LDM_Block_Sequential_List></Attachment></Image></Data>"
        '<Memory Size="64" MemoryBlockID="M"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    ).encode("utf-16-le")
    header = struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2)
    block = struct.pack("<IIBQBI2s64x", 0x70, 16, 0x2A, 64, 0x2A, 1, b"M")
    (tmp_path / "a.lif").write_bytes(header + xml + block)
    optics = io.read(tmp_path / "a.lif").optics
    assert (optics.excitation, optics.pinhole) == ((561, 488, 405, 405), pytest.approx(580 / 600))


@pytest.fixture
def nikon(tmp_path):
    def read(*lines, modality="widefield"):
        typed = Channel("GFP", None, modality, 520, 405)
        channel = nd2_notes.completed(typed, "\r\n  ".join(("", *lines)), None, 100)
        scene = st.Scene(np.zeros((4, 4)), "YX")
        return light_path.with_optics(scene, tmp_path, [channel], na=1.4).optics

    return read


def test_the_disc_in_the_notes_of_an_nd2(nikon):
    through, small = "CSU-W1, Observation Mode: Confocal", "CSU-W1, Disk Position: 25 µm"
    assert microns(nikon(through, small)) == pytest.approx([0.25])
    changer = ("CSU-W1 SoRa Magnification:", "   Port 3: On  (4x)")
    assert microns(nikon(through, small, *changer)) == pytest.approx([0.0625])
    assert nikon(through, "CSU-W1, Disk Position: SoRa").modality is None
    assert nikon("CSU-W1 Observation Mode:", "   Port 2: On", small).modality == "widefield"
    with pytest.warns(io.FileWarning, match="lists a spinning disc"):
        assert nikon("CSU-X1, Shutter(CSU): Open").modality == "spinning-disc"


def test_the_lasers_in_the_notes_of_an_nd2(nikon):
    led = ("LED, MultiLaser(LED):", "Line:1; ExW:470; Power: 5,0; On")
    others = ("Line:2; ExW:490; Power: 0.0; On", "Line:3; ExW:500; Power: 9.0; Off")
    shut = ("Box, Shutter(A): Closed", "Box, MultiLaser(A):", "Line:1; ExW:488; Power: 9.0; On")
    assert (nikon(*led, *others, *shut).excitation, nikon().excitation) == (470, 405)
    scanned = nikon("CH1\t{Laser Wavelength}: 900.0\t{Laser Power}: 2.0", modality="confocal")
    assert (scanned.modality, scanned.excitation) == ("two-photon", 900)


def test_the_direction_of_a_deltavision_stack(tmp_path):
    path = tmp_path / "a.dv"
    mrc.save(np.zeros((3, 8, 8), "u2"), str(path), zAxisOrder="z", metadata={"LensNum": 10003})
    content, notes = bytearray(path.read_bytes()), np.zeros((3, 40), "f4")
    notes[:, 12] = 3, 2, 1  # The stage's Z, the fifth of 32 floats that follow 8 integers.
    struct.pack_into("i", content, 92, notes.nbytes)
    struct.pack_into("hh", content, 128, 8, 32)
    path.write_bytes(content[:1024] + notes.tobytes() + content[1024:])
    assert io.read(path).optics.direction == "towards"


def test_the_disc_and_the_direction_of_an_imaris_stack(tmp_path):
    described = {
        "Image": {"NumericalAperture": 1.2, "LensPower": 50, "ExtMin2": 4, "ExtMax2": 0},
        "Channel 0": {
            "MicroscopeMode": "SpinningDiskConfocal",
            "LSMPinhole": 40,
            "LSMEmissionWavelength": 520,
        },
    }
    with h5py.File(tmp_path / "a.ims", "w") as file:
        file["DataSet/ResolutionLevel 0/TimePoint 0/Channel 0/Data"] = np.zeros((2, 8, 8), "u1")
        for name, values in described.items():
            attributes = file.require_group(f"DataSetInfo/{name}").attrs
            attributes.update({key: str(value) for key, value in values.items()})
    optics = io.read(tmp_path / "a.ims").optics
    assert (optics.direction, microns(optics)) == ("towards", pytest.approx([0.8]))


def test_real_nd2_files_were_taken_through_a_disc(real):
    stack = io.read(real / "example-zstack.nd2", lazy=True).optics
    assert replace(stack, pinhole=None) == st.Optics(
        "spinning-disc", 0.75, 1, 512, 488, direction="away"
    )
    with pytest.warns(io.FileWarning, match="taken as 50 µm"):
        optics = io.read(real / "example-multichannel.nd2", lazy=True).optics
    assert optics.modality == ("brightfield", *["spinning-disc"] * 3)
    assert (optics.excitation, optics.direction) == ((None, 405, 488, 561), None)
    assert microns(stack) + microns(optics) == pytest.approx([50 / 20] * 4)


def test_a_real_nd2_turned_round(real, tmp_path):
    def utf16(text):
        return text.encode("utf-16-le")

    content = (real / "example-zstack.nd2").read_bytes()
    kind = utf16("iType\0")
    for old, new in [(kind + b"\2\0\0\0", kind + b"\6\0\0\0"), (utf16(": Ti2"), utf16(": FN1"))]:
        (tmp_path / "a.nd2").write_bytes(content.replace(old, new))
        assert io.read(tmp_path / "a.nd2").optics.direction == "towards"


def test_real_lif_files(real):
    path = real / "LeicaLASX_wavelength-sweep_example.lif"
    flat, stack = (io.read(path, variable=number, lazy=True).optics for number in "02")
    assert microns(flat) == pytest.approx([0.90759 * 1.22 * 0.58 / 1.3] * 20, rel=1e-5)
    tiles = io.read(real / "PR2729_frameOrderCombinedScanTypes.lif", variable="0").optics
    assert (flat.direction, stack.direction, tiles.direction) == (None, "away", "towards")


def test_real_airyscan_files_have_no_modality(real):
    with pytest.warns(io.FileWarning, match="deconvolved already"):
        processed = io.read(real / "Airyscan_processed.czi", lazy=True).optics
    raw = io.read(real / "LSM880_AiryScan.czi", variable="1", lazy=True).optics
    assert (processed.modality, processed.pinhole, raw.modality) == (None, None, None)
    # ZEN's own Airy units, against our conversion of the 254.4 µm in the same file.
    ours = light_path.projected(254.4364, "confocal", 63, "LSM 880, AxioObserver")
    assert microns(raw) == pytest.approx([ours] * 4, rel=1e-5)


def test_a_real_lsm(data_dir):
    optics = io.read(data_dir / "fluorescence/spectral/spectral_golgi.lsm", lazy=True).optics
    assert replace(optics, emission=None, pinhole=None) == st.Optics(
        "confocal", 1.4, "oil", excitation=488
    )
    assert microns(optics) == pytest.approx([52.713 / 63 / 1.73686] * 28)
