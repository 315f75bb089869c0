"""The options that undo what the instrument did."""

import json
from dataclasses import replace
from pathlib import Path

import dask.array
import numpy as np
import pytest
import tifffile

import napari_stnltv as st
from napari_stnltv.cli import provenance
from napari_stnltv.cli.model import Model
from napari_stnltv.cli.parser import make_parser
from napari_stnltv.cli.runs.unfinished import Unfinished
from napari_stnltv.io.common import envelope
from napari_stnltv.pipeline.request.job import prepare

BOTH = "--dark in/DARKREF_a.hdr --white in/WHITEREF_a.img"


def model(options):
    return Model(make_parser().parse_args(["restore", "in", "out", *options.split()]))


def write(name, data, axes="YXC", **about):
    st.write(name, st.Scene(data, axes, **about), overwrite=True)


@pytest.fixture
def capture(stnltv, rng):
    """A push-broom's cube of reflectance 0.5, with a corner of nodata and a bad band."""
    Path("in").mkdir()
    light = np.linspace(1000, 2000, 20)[:, None] * np.ones(3)
    cube = (100 + light / 2 + rng.normal(0, 5, (18, 20, 3))).astype(np.uint16)
    cube[:3, :3] = 0
    fields = {"reflectance scale factor": "10000", "sensor type": "FX10"}
    extra = {"scales": [2] * 3, "offsets": [5] * 3, "envi": {"bands": 3, "fields": fields}}
    write("in/a.hdr", cube, nodata=0, bad_channels=(2,), extra=extra)
    write("in/DARKREF_a.hdr", np.full((4, 20, 3), 100, np.uint16))
    write("in/WHITEREF_a.hdr", np.tile(100 + light, (4, 1, 1)))


def test_a_white_reference_gives_reflectance_and_says_so(stnltv, capture):
    write("in/WHITEDARKREF_a.hdr", np.full((4, 20, 3), 100, np.uint16))
    said = stnltv(f"restore in out {BOTH}").out
    assert "dark and white references" in said
    assert "Not measured" not in said
    assert "lie beside" not in said
    assert {path.name for path in Path("out").iterdir()} == {"a.hdr", "a.img", "stnltv-batch.csv"}
    result = st.read("out/a.hdr")
    np.testing.assert_allclose(result.data[3:], np.tile([0.5, 0.5, 0], (15, 20, 1)), atol=0.02)
    assert np.isnan(result.nodata)
    assert np.isnan(result.data[:3, :3]).all()
    assert not {"scales", "offsets"} & set(result.extra)
    assert result.extra["envi"]["fields"] == {"sensor type": "FX10"}
    assert max(map(len, stnltv("info out/a.hdr").out.splitlines())) < 150
    Path("s.json").write_text(stnltv("info --settings out/a.hdr").out)
    assert "1 restored, 0 done" in stnltv("restore in again --settings s.json").out
    stnltv("noise out/a.hdr")
    assert "references" in stnltv("compare in/a.hdr out/a.hdr --repeat in/a.hdr").err


def test_a_batch_knows_its_references_by_their_samples(stnltv, capture, monkeypatch):
    monkeypatch.setattr(envelope, "_MOST_PACKED_BYTES", 100)
    stnltv(f"restore in out {BOTH}")
    assert "base64" not in st.read("out/a.hdr").settings["white"]
    monkeypatch.setattr(provenance, "__version__", "99")
    assert "1 done already" in stnltv(f"restore in out {BOTH}").out
    earlier, scene = provenance.earlier_result(Path("out/a.hdr")), st.read("in/a.hdr")
    job = prepare(scene, model(BOTH).fit(scene)[0])
    assert provenance.input_digest(job, {**earlier.settings, "chosen": None}) == (
        provenance.input_digest(job)
    )
    Path("s.json").write_text(stnltv("info --settings out/a.hdr").out)
    assert "Give it again" in stnltv.refuses("restore in/a.hdr b.hdr --settings s.json")
    write("in/DARKREF_a.hdr", np.full((4, 20, 3), 101, np.uint16))
    assert "other settings" in stnltv.refuses(f"restore in out {BOTH}")


def test_a_run_goes_on_only_with_the_same_reference(stnltv, rng, monkeypatch):
    def put_and_stop(*args):
        put(*args)
        raise KeyboardInterrupt

    write("in.tif", rng.normal(50, 2, (2, 16, 16)), "TYX")
    for level in (10, 20):
        np.save(f"{level}.npy", np.full((16, 16), level))
    put = Unfinished.put
    with monkeypatch.context() as patch:
        patch.setattr(Unfinished, "put", put_and_stop)
        assert stnltv.run("restore in.tif out.tif --dark 10.npy").status == 130
    assert "other settings" in stnltv.refuses("restore in.tif out.tif --dark 20.npy")
    assert "1 of them from an earlier run" in stnltv("restore in.tif out.tif --dark 10.npy").out
    result = st.read("out.tif")
    assert (st.Settings.from_dict(result.settings).dark.data == 10).all()
    np.testing.assert_allclose(result.data.mean((1, 2)), 40, atol=1)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"in/a.hdr in/DARKREF_a.img {BOTH} --overwrite", "replace the input"),
        (f"in/a.hdr in/WHITEREF_a.hdr {BOTH} --overwrite", "replace the input"),
        ("in/DARKREF_a.hdr out/ --flat out/DARKREF_a.img --overwrite", "replace the input"),
        (f"in/*REF* new {BOTH}", "nothing but the references"),
        (f"in/a.hdr b.tif {BOTH} --dtype same", "uint16 would round"),
        (f"in/a.hdr b.png {BOTH}", "PNG would round"),
        (f"in/a.hdr b.tif {BOTH} --flat in/a.hdr", "not allowed with"),
        ("in/a.hdr b.tif --dark absent.tif", "absent.tif"),
        ("in/a.hdr b.tif --channel-shifts 0,0:1", "as in 0,0:1.5,-2"),
        ("in/a.hdr b.tif --channel-shifts in/a.hdr", "not the result"),
    ],
)
def test_what_is_refused(stnltv, capture, line, cause):
    Path("out").mkdir()
    write("out/DARKREF_a.hdr", np.ones((4, 20, 3)))
    before = {path: path.read_bytes() for path in Path().glob("**/*.*")}
    assert cause in stnltv.refuses(f"restore {line}")
    assert before == {path: path.read_bytes() for path in Path().glob("**/*.*")}


def test_references_beside_a_cube_are_offered_once_and_not_applied(stnltv, capture):
    dark, white = (f"--{k} {Path('in', f'{k.upper()}REF_a.hdr')}" for k in ("dark", "white"))
    assert f"{dark} {white}" in stnltv("info in/a.img").out
    assert "--dark" not in stnltv("info in/WHITEREF_a.hdr").out
    scene = st.read("in/a.hdr")
    assert model(dark).offer(Path("in/a.hdr"), scene).endswith(f": {white}")
    write("in/a_2.hdr", scene.data)
    assert stnltv("restore in/a*.hdr out").out.count(f"{dark} {white}") == 1
    assert st.read("out/a.hdr").settings["dark"] is None


@pytest.mark.filterwarnings("ignore::DeprecationWarning:.*")
@pytest.mark.parametrize(
    ("name", "shape", "axes", "image", "averaged"),
    [
        ("frames.tif", (5, 18, 20), "YX", (18, 20), 0),
        ("taken_for_colour.tif", (3, 18, 20), "TYX", (3, 18, 20), 0),
        ("channels.tif", (2, 18, 20), "YXC", (18, 20, 2), None),
        ("lines.tif", (5, 20, 30), "YXC", (18, 20, 30), 0),
        ("frames.npy", (5, 18, 20, 2), "YXC", (18, 20, 2), 0),
        ("line.npy", (20, 2), "YXC", (18, 20, 2), ()),
    ],
)
def test_the_image_settles_unnamed_axes(stnltv, rng, recwarn, name, shape, axes, image, averaged):
    dark = rng.normal(100, 1, shape).astype(np.float32)
    (np.save if name.endswith("npy") else tifffile.imwrite)(name, dark)
    recwarn.clear()
    scene = st.Scene(np.zeros(image), axes)
    settings, _ = model(f"--dark {name} --axes {axes} --variable 7 --shape 2,2").fit(scene)
    expected = dark.transpose(1, 2, 0) if averaged is None else dark.mean(averaged)
    np.testing.assert_allclose(
        prepare(scene, settings).settings.dark.data.squeeze(), expected, 1e-5
    )
    assert not recwarn.list


def test_options_override_a_settings_file(stnltv):
    np.save("flat.npy", np.full((4, 4), 2))
    st.Settings(white=np.ones((4, 4)), comb=False, channel_shifts="auto").save("s.json")
    flags = "--comb --no-ripple --no-hot-pixels --fill-nodata all --channel-shifts off"
    settings, _ = model(f"--settings s.json --flat flat.npy {flags}").fit(st.Scene(np.eye(4), "YX"))
    assert (settings.flat.data == 2).all()
    assert replace(settings, flat=None) == st.Settings(
        ripple=False, hot_pixels=False, fill_nodata="all"
    )


def test_shifts_are_typed_or_taken_from_an_earlier_run(stnltv):
    shifts = ((-1.5, 0.0), (0.0, -2.0))
    assert model("--channel-shifts -1.5,0:0,-2").settings.channel_shifts == shifts
    chosen = {"noise": 1, "channel_shifts": shifts}
    beads = {"axes": "YXC", "spacing": [1, 1], "channel_shifts": "auto", "chosen": chosen}
    Path("beads.json").write_text(json.dumps(beads))
    write("beads.tif", np.ones((4, 4, 2)), settings=beads)
    for name in ("beads.json", "beads.tif"):
        assert model(f"--channel-shifts {name}").request == (
            model("--channel-shifts -1.5,0;0,-2").request
        )
    with pytest.warns(UserWarning, match="1 and not 2 along Y"):
        model("--channel-shifts beads.tif").fit(st.Scene(np.ones((4, 4, 2)), "YXC", (2, 1)))


def test_a_stack_is_averaged_with_one_reading_of_each_block(rng):
    def read(block):
        sizes.append(block.size)
        return block

    frames, sizes = rng.random((6, 4, 5)), []
    lazy = dask.array.from_array(frames, (4, 3, 5)).map_blocks(read, meta=frames[:0])
    dark = st.Settings(dark=st.Scene(lazy, "ZYX")).dark
    np.testing.assert_allclose(dark.data, frames.mean(0), 1e-6)
    assert sum(sizes) == frames.size


def test_an_older_format_is_not_told_as_a_setting(stnltv):
    write("a.tif", np.ones((4, 4, 2)), settings={"version": 4, "comb": False})
    assert "restored with  comb False" in stnltv("info a.tif").out
