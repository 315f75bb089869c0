"""Files of Raman and electron microscopes, written by RosettaSciIO or here."""

import importlib
import struct
import sys

import numpy as np
import pytest

from napari_stnltv import io

pytest.importorskip("rsciio")
pytestmark = pytest.mark.filterwarnings("error::napari_stnltv.io.FileWarning")


def axis(name, unit, step=1.0, start=0.0, navigate=True):
    return {"name": name, "units": unit, "scale": step, "offset": start, "navigate": navigate}


PLANE = [axis("y", "nm", 2.0), axis("x", "nm", 3.0)]
ENERGY = axis("Energy", "eV", -0.5, 700.0, navigate=False)


def save(path, data, axes):
    plugin = {".rpl": "ripple", ".unf": "semper"}.get(path.suffix, path.suffix[1:])
    signal = {
        "data": data,
        "axes": [{**a, "size": data.shape[n], "index_in_array": n} for n, a in enumerate(axes)],
        "metadata": {"General": {"title": "map"}, "Signal": {"signal_type": ""}},
        "attributes": {"_lazy": False},
        "package_info": {"name": "", "version": ""},
        **{
            key: {} for key in ("original_metadata", "tmp_parameters", "learning_results", "models")
        },
    }
    importlib.import_module(f"rsciio.{plugin}").file_writer(str(path), signal)
    return path


def dm3(path, *images):
    """Each image is a name, 16-bit samples, a step and a unit for each axis, and its tags."""

    def tag(name, value):
        head = struct.pack(">H", len(name)) + name.encode()
        if isinstance(value, dict | list):
            return b"\x14" + head + group(value)
        if isinstance(value, str):
            value = np.array([*map(ord, value)], "<u2")
        if isinstance(value, np.ndarray):
            kind, body = (20, 4 if value.dtype == "<u2" else 2, value.size), value.tobytes()
        else:
            code, form = (7, "<d") if isinstance(value, float) else (3, "<i")
            kind, body = (code,), struct.pack(form, value)
        return b"\x15" + head + b"%%%%" + struct.pack(f">{len(kind) + 1}i", len(kind), *kind) + body

    def group(tags):
        pairs = tags.items() if isinstance(tags, dict) else [("", each) for each in tags]
        return struct.pack(">2Bi", 0, 0, len(tags)) + b"".join(tag(*pair) for pair in pairs)

    listed = []
    for name, data, steps, tags in images:
        axes = [{"Origin": 0.0, "Scale": step, "Units": unit} for step, unit in steps[::-1]]
        brightness = {"Origin": 0.0, "Scale": 1.0, "Units": "e"}
        stored = {
            "Calibrations": {"Brightness": brightness, "Dimension": axes},
            "Data": data.astype("<i2"),
            "DataType": 1,
            "Dimensions": list(data.shape[::-1]),
        }
        listed.append({"ImageData": stored, "ImageTags": tags, "Name": name})
    body = group({"ImageList": listed})
    path.write_bytes(struct.pack(">3i", 3, len(body), 1) + body)
    return path


@pytest.mark.parametrize("name", ["a.rpl", "a.emd", "a.hspy"])
def test_a_spectrum_image(tmp_path, cube, reads_as, name):
    scene = reads_as(save(tmp_path / name, cube, [*PLANE, ENERGY]), cube, "YXC")
    assert (scene.spacing, scene.unit) == ((2, 3), "nm")
    assert (scene.wavelengths, scene.wavelength_unit) == ((700, 699.5, 699, 698.5, 698), "eV")
    assert [each.name for each in tmp_path.iterdir() if io.is_image(each)] == [name]
    assert set(io.input_files(tmp_path / name)) == set(tmp_path.iterdir())


@pytest.mark.parametrize("unit", ["1/cm", "cm⁻¹", "meV", "keV", "nm"])
@pytest.mark.parametrize("name", ["out.ome.tif", "out.zarr", "out.hdr"])
def test_an_uneven_falling_axis_survives(tmp_path, cube, unit, name):
    values = (900.5, 640.0, 300.25, 0.0, -20.0) if unit != "nm" else (900.5, 640, 600, 420, 410)
    listed = {"name": "shift", "units": unit, "axis": np.array(values), "navigate": False}
    plane = [axis("a", "µm", 2.0), axis("b", "nm", 500.0)]
    io.write(tmp_path / name, io.read(save(tmp_path / "a.hspy", cube, [*plane, listed])))
    scene = io.read(tmp_path / name)
    assert (scene.axes, scene.wavelengths, scene.wavelength_unit) == ("YXC", values, unit)
    assert (scene.spacing, scene.unit) == ((2000, 500), "nm")


@pytest.mark.parametrize(("unit", "tags"), [("eV", {}), ("nm", {"Format": "Spectrum image"})])
def test_gatans_map_comes_before_its_survey(tmp_path, cube, reads_as, unit, tags):
    plane = [(2.0, "nm"), (3.0, "nm")]
    survey = ("survey", cube[..., 0], plane, {})
    spectra = ("map", cube.transpose(2, 0, 1), [(0.5, unit), *plane], {"Meta Data": tags})
    path = dm3(tmp_path / "a.dm3", survey, spectra)
    listed = [(each.name, each.axes, each.auxiliary) for each in io.list_images(path)]
    assert listed == [("map", "YXC", False), ("survey", "YX", True)]
    scene = reads_as(path, cube.astype("int16"), "YXC")
    assert (scene.wavelengths[1], scene.wavelength_unit, scene.spacing) == (0.5, unit, (2, 3))
    reads_as(path, cube[..., 0].astype("int16"), "YX", variable="survey")


def test_a_stack_is_named_by_its_unit_or_with_a_warning(tmp_path, cube):
    def stack(unit):
        steps = [(4.0, unit), (2.0, "nm"), (3.0, "nm")]
        return io.read(dm3(tmp_path / "a.dm3", ("a", cube.transpose(2, 0, 1), steps, {})))

    assert (stack("ms").axes, stack("ms").time_step) == ("TYX", 0.004)
    with pytest.warns(io.FileWarning, match="was read as Z"):
        assert stack("nm").spacing == (4, 2, 3)
    with pytest.warns(io.FileWarning, match="was read as T"):
        assert stack("").extra["axes_guessed"]


@pytest.mark.parametrize("name", ["a.hspy", "a.emd"])
def test_a_line_scan_is_one_row(tmp_path, cube, reads_as, name):
    scene = reads_as(save(tmp_path / name, cube[0], [PLANE[1], ENERGY]), cube[:1], "YXC")
    assert (scene.spacing, scene.wavelength_unit) == ((3, 3), "eV")


def test_sempers_image_is_not_mirrored(tmp_path, cube, reads_as):
    image, plane = cube[..., 0].astype("float32"), [{**a, "navigate": False} for a in PLANE]
    assert reads_as(save(tmp_path / "a.unf", image, plane), image, "YX").spacing == (2, 3)


def test_values_without_a_unit_are_no_wavelengths(tmp_path, cube):
    path = save(tmp_path / "a.rpl", cube, [*PLANE, {**ENERGY, "units": "<undefined>"}])
    with pytest.warns(io.FileWarning, match="lacks a unit"):
        assert io.read(path).wavelengths is None


@pytest.mark.parametrize("name", ["a.hspy", "a.emd"])
def test_what_is_no_image(tmp_path, rng, name):
    with pytest.raises(io.FileFormatError, match="single spectrum"):
        io.read(save(tmp_path / name, rng.random(9), [ENERGY]))
    patterns = rng.random((3, 4, 5, 6))
    detector = [axis(each, "1/nm", navigate=False) for each in ("qy", "qx")]
    path = save(tmp_path / f"b{name}", patterns, [*PLANE, *detector])
    with pytest.raises(io.FileFormatError, match="4D-STEM"):
        io.read(path)
    with pytest.warns(io.FileWarning, match="no spacing"):
        np.testing.assert_array_equal(io.read(path, axes="TZYX").data, patterns)


def test_samples_that_are_cut_short_or_missing(tmp_path, cube):
    path, raw = save(tmp_path / "a.rpl", cube, [*PLANE, ENERGY]), tmp_path / "a.raw"
    raw.write_bytes(raw.read_bytes()[:-10])
    with pytest.raises(io.FileFormatError, match="truncated"):
        io.read(path, lazy=True)
    raw.unlink()
    with pytest.raises(io.FileFormatError, match=r"a\.raw"):
        io.read(path)


def test_what_a_batch_takes(tmp_path):
    taken = {"a.WDF": "?", "b.emi": "?", "c_1.ser": "?", "d.xml": "<?xml?>\n<LSX_Data>"}
    for name, text in (taken | {"b_1.ser": "?", "e.xml": "<notes/>", "f.msa": "?"}).items():
        (tmp_path / name).write_text(text)
    assert {each.name for each in tmp_path.iterdir() if io.is_image(each)} == set(taken)


def test_without_the_library(tmp_path, cube, monkeypatch):
    paths = [save(tmp_path / f"a.{end}", cube, [*PLANE, ENERGY]) for end in ("rpl", "emd", "hspy")]
    monkeypatch.setitem(sys.modules, "rsciio", None)
    with pytest.raises(io.MissingExtraError, match=r"napari-stnltv\[rosetta\]"):
        io.read(paths[0])
    with pytest.warns(io.FileWarning, match=r"plain HDF5.*napari-stnltv\[rosetta\]"):
        assert io.read(paths[1]).data.size == cube.size
    assert io.read(paths[2]).wavelength_unit == "eV"


def test_a_raman_map_lies_as_the_stage_went(data_dir, capsys):
    path = data_dir / "formats/other/renishaw_test_streamline.wdf"
    scene, content = io.read(path), path.read_bytes()
    # This map was taken in 45 columns of 49 spectra.
    stored = np.frombuffer(content, "<f4", 45 * 49 * 394, content.index(b"DATA") + 16)
    np.testing.assert_array_equal(scene.data, stored.reshape(45, 49, 394).swapaxes(0, 1))
    shifts = np.frombuffer(content, "<f4", 394, content.index(b"XLST") + 24)
    np.testing.assert_array_equal(scene.wavelengths, shifts)
    assert (scene.axes, scene.spacing, scene.unit) == ("YXC", (2.6, 2.6), "µm")
    assert (scene.wavelengths[0], scene.wavelength_unit) == (pytest.approx(924.195), "1/cm")
    listed = [(each.shape, each.auxiliary) for each in io.list_images(path)]
    assert listed == [((49, 45, 394), False), ((240, 376, 3), True)]
    assert io.read(path, variable="photograph").extra["rgb"]
    assert not capsys.readouterr().out


def test_an_unfinished_raman_map(data_dir, tmp_path):
    path = data_dir / "formats/other/renishaw_test_streamline.wdf"
    content = bytearray(path.read_bytes())
    struct.pack_into("<Q", content, 72, 45 * 20)  # The count of spectra.
    (tmp_path / "a.wdf").write_bytes(content)
    with pytest.warns(io.FileWarning) as caught:
        data = io.read(tmp_path / "a.wdf").data
    assert any("900 of 2,205" in str(each.message) for each in caught)
    np.testing.assert_array_equal(data[:, :18], io.read(path).data[:, :18])
    assert np.isnan(data[-1, -1]).all()


def test_a_stem_image(data_dir):
    scene = io.read(data_dir / "formats/other/test_STEM_image.dm3")
    assert (scene.axes, scene.data.shape, scene.unit) == ("YX", (68, 68), "nm")
    assert scene.spacing == pytest.approx((0.248538, 0.248538))
