import json
import math
from pathlib import Path

import numpy as np
import pytest

import napari_stnltv as st

VERSION_1 = Path(__file__).parent / "fixtures" / "settings-v1.json"


def part_like(whole, part):
    return {k: part_like(whole[k], v) for k, v in part.items()} if isinstance(part, dict) else whole


def test_version_1_opens_whole_and_runs(rng):
    settings = st.Settings.load(VERSION_1)
    stored = json.loads(VERSION_1.read_text())
    assert stored.pop("version") == 1
    assert part_like(settings.to_dict(), stored) == stored
    assert settings.p == math.inf
    assert settings.noise == st.Noise(2, (0.5, 0.25), 100, (0, 0.1), 0.01)
    assert settings.chosen.saturation == (None, 4095)
    assert st.restore(100 + rng.random((2, 8, 8, 2)), settings=settings).image.shape == (16, 16, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_may_name_only_some_settings(tmp_path, encoding):
    (tmp_path / "s.json").write_text('{"strength": 2, "noise": 3}', encoding)
    assert st.Settings.load(tmp_path / "s.json") == st.Settings(strength=2, noise=st.Noise(3))


def test_settings_survive_a_file(tmp_path):
    settings = st.Settings(spectra=np.eye(3) / 3, sum_to_one=True, sensing=((4, 5), 0.3, 7))
    settings.save(tmp_path / "s.json")
    assert st.Settings.load(tmp_path / "s.json") == settings != st.Settings()
    assert [path.name for path in tmp_path.iterdir()] == ["s.json"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not a JSON"),
        ("[1]", "not stnltv settings"),
        ('{"version": 99}', "Upgrade"),
        ('{"strenght": 2}', "strenght"),
        ('{"noise": {"level": 1}}', "wrong form"),
        ('{"p": 2}', 'method "st-nltv"'),
        ('{"method": "st-tv", "p": 3}', "not supported"),
        ('{"method": "st-tv", "eta": -1}', "eta"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        st.Settings.load(tmp_path / "s.json")


def test_version_2_opens_whole_and_runs(rng):
    path = VERSION_1.with_name("settings-v2.json")
    settings, stored = st.Settings.load(path), json.loads(path.read_text())
    assert stored.pop("version") == 2
    assert part_like(settings.to_dict(), stored) == stored
    assert (settings.stripes, settings.psf.na, settings.noise.mixing[0]) == ("rows", 1.2, (1, 0.5))
    assert settings.chosen.row_offsets == (0.5, 0)
    assert st.restore(rng.poisson(50, (24, 24, 2)), settings=settings).image.shape == (24, 24, 2)


def test_version_3_opens_whole_and_runs(rng):
    path = VERSION_1.with_name("settings-v3.json")
    settings, stored = st.Settings.load(path), json.loads(path.read_text())
    assert stored.pop("version") == 3
    assert part_like(settings.to_dict(), stored) == stored
    assert (settings.noise.curve[0][1], settings.noise.uneven) == ((2, 9, 4), (True, False))
    assert (settings.chosen.route, settings.chosen.checked) == ("denoising", True)
    assert st.restore(rng.poisson(50, (24, 24, 2)), settings=settings).image.shape == (24, 24, 2)


def test_version_4_opens_whole():
    path = VERSION_1.with_name("settings-v4.json")
    settings, stored = st.Settings.load(path), json.loads(path.read_text())
    assert stored.pop("version") == 4
    assert part_like(settings.to_dict(), stored) == stored
    assert (settings.fit_psf, settings.psf.direction) == (True, "towards")
    assert settings.chosen.optics.aberration == st.Aberration((40, -12.5), (8, 0), 15, 5, 0.8, 0.9)


def test_version_5_opens_whole():
    path = VERSION_1.with_name("settings-v5.json")
    settings, stored = st.Settings.load(path), json.loads(path.read_text())
    assert stored.pop("version") == 5
    assert part_like(settings.to_dict(), stored) == stored
    assert settings.dark.tolist() == [[100, 101.5, 99]]
    assert (settings.flat.axes, settings.flat.data.ravel().tolist()) == ("YXC", [900, 1000, 950])
    assert (settings.ripple, settings.comb, settings.fill_nodata) == (False, False, "all")
    assert settings.channel_shifts == settings.chosen.channel_shifts == ((0, 0), (1.25, -0.5))
    assert settings.chosen.ripples == ((6, 34.5, 2),)


def test_the_version_that_is_written_has_a_fixture():
    assert VERSION_1.with_name(f"settings-v{st.Settings().to_dict()['version']}.json").exists()


def test_whole_numbers_may_be_written_with_a_point():
    path = VERSION_1.with_name("settings-v5.json")
    stored = json.loads(path.read_text(), parse_int=float)
    assert st.Settings.from_dict(stored) == st.Settings.load(path)
