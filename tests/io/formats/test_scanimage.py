"""ScanImage's recordings, written page by page in the order in which it scans."""

import json
import struct

import numpy as np
import pytest
import tifffile

from napari_stnltv import io
from napari_stnltv.io.formats.tiffs import scanimage

pytestmark = pytest.mark.filterwarnings("error::napari_stnltv.io.FileWarning")

TWO = {"hChannels.channelSave": "[1;3]", "hChannels.channelsActive": "[1;2;3]"}
FAST = {
    **TWO,
    "hRoiManager.scanFramePeriod": 0.05,
    "hStackManager.enable": "true",
    "hStackManager.stackMode": "'fast'",
    "hStackManager.numSlices": 41,
    "hStackManager.actualNumSlices": 3,
    "hStackManager.framesPerSlice": 1,
    "hStackManager.numFramesPerVolume": 3,
    "hStackManager.numFramesPerVolumeWithFlyback": 5,
    "hStackManager.zs": "[10 14 18]",
    "hRoiManager.imagingFovUm": "[-5 -3;5 -3;5 3;-5 3]",
}
SLOW = FAST | {"hStackManager.stackMode": "'slow'", "hStackManager.framesPerSlice": 4}


@pytest.fixture
def truth(rng):
    """TZCYX."""
    return rng.integers(-50, 3000, (4, 3, 2, 12, 10), dtype=np.int16)


def fast(truth, flyback=2):
    junk = np.full((len(truth), flyback, *truth.shape[2:]), -1, truth.dtype)
    return np.concatenate([truth, junk], axis=1).reshape(-1, *truth.shape[2:])


def slow(truth):
    return truth.swapaxes(0, 1).reshape(-1, *truth.shape[2:])


def record(folder, frames, settings, numbers=None, prefix="SI.", rois=None, **options):
    """`frames` is frames × channels × Y × X. The prefix tells the release."""
    path, modern = folder / "scan.tif", prefix == "SI."
    lines = [f"{prefix}{key} = {value}" for key, value in settings.items()]
    header = "\r".join(lines).replace(" = ", "=") if prefix == "state." else "\n".join(lines)
    groups = json.dumps({"RoiGroups": {"imagingRoiGroup": {"rois": rois}}})
    with tifffile.TiffWriter(path, bigtiff=modern) as tif:
        for number, frame in zip(numbers or range(1, len(frames) + 1), frames, strict=True):
            note = {
                "SI.": f"frameNumbers = {number}\nframeNumberAcquisition = {number}\n",
                "state.": header,
            }.get(prefix, f"Frame Number = {number:16}\n{header}\n{' ' * 300}")
            for page in frame:
                tif.write(
                    page,
                    description=note,
                    software=header if modern else False,
                    extratags=[(315, "s", 0, groups, False)] if rois else [],
                    metadata=None,
                    **options,
                )
    return path


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_fast_volumes_lose_their_flyback(tmp_path, truth, reads_as, compression):
    names = {"hChannels.channelName": "{'green' 'b' 'red, far' 'd'}", "odd": "<a struct/object"}
    path = record(tmp_path, fast(truth), FAST | names, compression=compression)
    scene = reads_as(path, truth, "TZCYX")
    assert (scene.spacing, scene.unit, scene.time_step) == ((4, 0.5, 1), "µm", 0.25)
    assert scene.channel_names == ("green", "red, far")
    assert [(e.axes, e.shape) for e in io.list_images(path)] == [("TZCYX", truth.shape)]


@pytest.mark.parametrize(
    ("prefix", "names"),
    [
        ("SI.", "hChannels.channelSave hStackManager.numSlices hFastZ.enable hFastZ."),
        ("scanimage.SI.", "hChannels.channelSave hStackManager.numSlices hFastZ.enable hFastZ."),
        ("scanimage.SI5.", "channelsSave stackNumSlices fastZEnable fastZ"),
    ],
)
@pytest.mark.parametrize("flyback", [0, 1])
def test_fast_volumes_of_earlier_releases(tmp_path, truth, reads_as, prefix, names, flyback):
    channels, planes, enable, stem = names.split()
    ends = ("DiscardFlybackFrames", "NumDiscardFrames")
    ends = ("discardFlybackFrames", "numDiscardFlybackFrames") if "." in stem else ends
    settings = {channels: "[1;2]", planes: 3, enable: "true", "hStackManager.framesPerSlice": 9}
    settings |= {stem + ends[0]: ("false", "true")[flyback], stem + ends[1]: 1}
    reads_as(record(tmp_path, fast(truth, flyback), settings, prefix=prefix), truth, "TZCYX")


@pytest.mark.parametrize("averaged", [1, 2, 8])
def test_a_slow_stack_has_its_frames_of_a_slice_along_t(tmp_path, truth, reads_as, averaged):
    stored = truth[: 8 // averaged]
    settings = SLOW | {"hScan2D.logAverageFactor": averaged}
    settings["hStackManager.framesPerSlice"] = len(stored) * averaged
    numbers = range(averaged, 3 * len(stored) * averaged + 1, averaged)
    path = record(tmp_path, slow(stored), settings, numbers)
    scene = reads_as(path, stored.squeeze(), "TZCYX" if len(stored) > 1 else "ZCYX")
    assert scene.time_step == (0.05 * averaged if len(stored) > 1 else None)


@pytest.mark.parametrize("linked_bytes", [2**31, 0])
def test_release_3_keeps_its_last_page(tmp_path, truth, reads_as, monkeypatch, linked_bytes):
    monkeypatch.setattr(scanimage, "LINKED_BYTES", linked_bytes)
    settings = {f"acq.acquiringChannel{n}": 1 for n in (1, 2, 3)}
    settings |= {"acq.savingChannel1": 1, "acq.savingChannel2": 0, "acq.savingChannel3": 1}
    settings |= {"acq.numberOfZSlices": 3, "acq.numberOfFrames": 4, "acq.frameRate": 8}
    path = record(tmp_path, slow(truth), settings, prefix="state.")
    scene = reads_as(path, truth, "TZCYX")
    assert (scene.time_step, scene.channel_names) == (0.125, ("Channel 1", "Channel 3"))


def test_frame_numbers_come_before_the_list_of_saved_channels(tmp_path, truth, reads_as):
    settings = SLOW | {"hStackManager.enable": "false", "hChannels.channelSave": 1}
    reads_as(record(tmp_path, truth[:, 0], settings), truth[:, 0], "TCYX")
    reads_as(record(tmp_path, truth[:, 0, :1], settings), truth[:, 0, 0], "TYX")


def test_the_header_of_a_bigtiff_is_read_from_its_start(tmp_path, truth, reads_as):
    text = "\n".join(f"SI.{key} = {value}" for key, value in FAST.items()).encode() + b"\n\0"
    path = tmp_path / "scan.tif"
    with tifffile.TiffWriter(path, bigtiff=True) as tif:
        tif.filehandle.write(struct.pack("<4I", 0x07030301, 4, len(text), 0) + text)
        for page in fast(truth).reshape(-1, 12, 10):
            tif.write(page, software="SI.VERSION_MAJOR = 2020", metadata=None)
    reads_as(path, truth, "TZCYX")


@pytest.mark.parametrize(
    ("kept", "volumes"),
    [
        (range(17), [0, 1, 2]),  # Stopped within a volume.
        (range(7, 20), [2, 3]),  # The second file of a recording.
        ([n for n in range(20) if n != 6], [0, 2, 3]),  # A frame was dropped.
    ],
)
def test_only_whole_volumes_are_kept(tmp_path, truth, reads_as, kept, volumes):
    path = record(tmp_path, fast(truth)[list(kept)], FAST, [n + 1 for n in kept])
    with pytest.warns(io.FileWarning, match="no whole volume|were lost"):
        reads_as(path, truth[volumes], "TZCYX")


def test_a_recording_that_was_stopped(tmp_path, truth, reads_as):
    reads_as(record(tmp_path, fast(truth)[:-2], FAST), truth, "TZCYX")
    with pytest.warns(io.FileWarning, match="2 of the 3 planes|no whole plane"):
        reads_as(record(tmp_path, slow(truth)[:9], SLOW), truth[:, :2], "TZCYX")
    with pytest.warns(io.FileWarning, match="1 of the 3 planes"):
        reads_as(record(tmp_path, slow(truth)[:3], SLOW), truth[:3, 0], "TCYX")
    with pytest.warns(io.FileWarning, match="lack a channel"):
        reads_as(record(tmp_path, [*truth[:3, 0], truth[3, 0, :1]], TWO), truth[:3, 0], "TCYX")


@pytest.mark.parametrize(
    "settings",
    [FAST | {"hScan2D.logAverageFactor": 2}, SLOW | {"hStackManager.framesPerSlice": "Inf"}],
)
def test_a_layout_that_cannot_be_known_has_no_axes(tmp_path, truth, reads_as, settings):
    path = record(tmp_path, slow(truth), settings)
    with pytest.warns(io.FileWarning, match="order of their recording"):
        reads_as(path, slow(truth), None)


def test_a_copy_with_the_first_page_s_header_is_doubted(tmp_path, truth, reads_as):
    tags = {"description": "frameNumbers = 1", "software": "SI.hChannels.channelSave = [1;2]"}
    tifffile.imwrite(tmp_path / "a.tif", truth[:, 0], photometric="minisblack", **tags)
    with pytest.warns(io.FileWarning, match="such a copy"):
        reads_as(tmp_path / "a.tif", truth[:, 0], "TCYX")


def test_a_snapshot_of_one_page(tmp_path, truth, reads_as):
    path = record(tmp_path, truth[:1, 0, :1], {"hChannels.channelSave": 1})
    reads_as(path, truth[0, 0, 0], "YX")


def test_fewer_channels_than_the_header_lists_are_reported(tmp_path, truth, reads_as):
    with pytest.warns(io.FileWarning, match="lists 2 channels, but its frame numbers show 1"):
        reads_as(record(tmp_path, truth[:, 0, :1], TWO), truth[:, 0, 0], "TYX")


def test_volumes_that_are_stated_by_their_depths_and_length(tmp_path, truth, reads_as):
    settings = TWO | {"hStackManager.zs": "[0 5 10]", "hFastZ.enable": "true"}
    settings["hFastZ.numFramesPerVolume"] = 5
    reads_as(record(tmp_path, fast(truth), settings), truth, "TZCYX")


def test_uneven_planes_have_no_spacing(tmp_path, truth):
    path = record(tmp_path, fast(truth), FAST | {"hStackManager.zs": "[0 5 30]"})
    with pytest.warns(io.FileWarning, match="unevenly"):
        assert io.read(path).spacing is None


def test_each_roi_is_an_image(tmp_path, truth, reads_as):
    def roi(name, rows, columns, **more):
        field = {"pixelResolutionXY": [columns, rows], "sizeXY": [columns / 10, rows / 5]}
        return {"name": name, "zs": 0, "scanfields": field, **more}

    settings = FAST | {"hRoiManager.mroiEnable": "true", "objectiveResolution": 20}
    rois = [roi("top", 4, 10, zs=14, discretePlaneMode=1), roi("soma", 5, 8)]
    path = record(tmp_path, fast(truth), settings, rois=rois)
    assert [entry.name for entry in io.list_images(path)] == ["top", "soma"]
    reads_as(path, truth[:, 1, :, :4], "TCYX", variable="top")
    soma = np.stack([truth[:, z, :, top : top + 5, :8] for z, top in enumerate((0, 7, 0))], 1)
    assert reads_as(path, soma, "TZCYX", variable="soma").spacing == (4, 4, 2)
    path = record(tmp_path, fast(truth), settings, rois=[roi("a", 9, 10), roi("b", 9, 10)])
    with pytest.warns(io.FileWarning, match="do not add up"):
        assert reads_as(path, truth, "TZCYX").spacing is None


def test_real_recordings(data_dir, reads_as):
    old, new = (data_dir / f"formats/microscopes/scanimage_{n}.tif" for n in (3, "two_channels"))
    assert reads_as(old, tifffile.imread(old), "TYX").time_step == pytest.approx(64 * 1.92e-3)
    scene = reads_as(new, tifffile.imread(new, key=range(6)).reshape(3, 2, 512, 512), "TCYX")
    assert scene.spacing == pytest.approx((168.75 / 512,) * 2)
