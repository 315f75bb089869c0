"""Files from several microscopes in one batch."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import napari_stnltv as st

HIGH = st.Optics("widefield", 0.5, "air", 520)
LOW = replace(HIGH, na=0.22)
QUICK = st.Settings(method="st-tv", weight=1, tol=1)
RESTORE = "restore in out --settings quick.json"


@pytest.fixture
def mixed(stnltv, rng):
    Path("in").mkdir()
    data = rng.poisson(50, (24, 24)).astype(np.float32)
    for name, optics, step in (("high", HIGH, 0.2), ("low", LOW, 0.4)):
        st.write(f"in/{name}.ome.tif", st.Scene(data, "YX", (step, step), "µm", optics=optics))
    QUICK.save("quick.json")
    return data


def rows():
    with Path("out/stnltv-batch.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["Input"].partition(".")[0]: row for row in csv.DictReader(file)}


def used(name):
    return st.Settings.from_dict(st.read(f"out/{name}.ome.tif").settings)


@pytest.mark.parametrize(
    ("flags", "stored"),
    [("--optics", None), ("", st.Optics()), ("--optics", HIGH), ("--emission 520", None)],
)
def test_each_file_brings_its_own(stnltv, mixed, flags, stored):
    replace(QUICK, psf=stored).save("quick.json")
    assert "0 of 2 results are doubtful" in stnltv(f"{RESTORE} {flags}").out
    assert (used("high").psf, used("high").spacing) == (HIGH, (0.2, 0.2))
    assert (used("low").psf, used("low").spacing) == (LOW, (0.4, 0.4))


@pytest.mark.parametrize(
    ("flags", "stored"),
    [
        ("--na 0.5", None),
        ("--optics-from high.json", None),
        ("", HIGH),
        ("", st.Optics(na=0.5)),
        ("--optics", st.Optics(na=0.5)),
    ],
)
def test_a_file_that_states_other_optics_is_named(stnltv, mixed, flags, stored):
    st.Settings(psf=HIGH).save("high.json")
    replace(QUICK, psf=stored).save("quick.json")
    outcome = stnltv(f"{RESTORE} {flags}")
    assert "low.ome.tif: The image states na 0.22 and not 0.5." in outcome.err
    assert "1 of 2 results is doubtful" in outcome.out
    assert rows()["low"]["Status"] == "doubtful"
    assert "na 0.22 and not 0.5" in rows()["low"]["Warnings"]
    result = st.read("out/low.ome.tif")
    assert (result.optics, used("low").psf) == (LOW, HIGH)
    assert "na 0.22 and not 0.5" in result.extra["warnings"][0]


@pytest.mark.parametrize(
    ("flags", "stored"),
    [("--spacing 0.2,0.2", {}), ("", {"spacing": (200, 200), "unit": "nm"})],
)
def test_a_file_that_states_other_voxels_is_named(stnltv, mixed, flags, stored):
    replace(QUICK, **stored).save("quick.json")
    stnltv(f"{RESTORE} {flags}")
    assert "voxels of 0.4 × 0.4 and not 0.2 × 0.2 µm" in rows()["low"]["Warnings"]
    assert not rows()["high"]["Warnings"]


def test_a_unit_without_a_spacing_does_not_rescale_the_files_own(stnltv, mixed):
    replace(QUICK, unit="nm").save("quick.json")
    stnltv(f"{RESTORE} --optics")
    result = st.read("out/low.ome.tif")
    assert (result.spacing, result.unit) == ((0.4, 0.4), "µm")


def test_a_psf_of_another_objective_is_named(stnltv, mixed):
    stnltv("psf psf.ome.tif --like in/high.ome.tif")
    stnltv(f"{RESTORE} --psf psf.ome.tif")
    assert "na 0.22 and not 0.5, which the PSF's file states" in rows()["low"]["Warnings"]
    assert not rows()["high"]["Warnings"]
    assert st.read("out/low.ome.tif").optics == LOW


def test_beads_of_another_objective_are_named(stnltv, mixed, rng):
    y, x = np.mgrid[:96, :96]
    spots = (np.exp(-((y - a) ** 2 + (x - b) ** 2) / 4) for a in (24, 70) for b in (24, 70))
    field = rng.poisson(10 + 3000 * sum(spots)).astype(np.float32)
    st.write("beads.ome.tif", st.Scene(field, "YX", (0.2, 0.2), "µm", optics=HIGH))
    stnltv(f"{RESTORE} --beads beads.ome.tif")
    assert "na 0.22 and not 0.5" in rows()["low"]["Warnings"]
    assert "and not" not in rows()["high"]["Warnings"]


def test_one_psf_of_unknown_optics_cannot_suit_two_objectives(stnltv, mixed):
    replace(QUICK, psf=HIGH.psf((0.2, 0.2))).save("quick.json")
    stnltv(RESTORE)
    assert ["several objectives" in row["Warnings"] for row in rows().values()] == [True, True]


def test_a_file_without_optics_fails_by_itself(stnltv, mixed):
    st.write("in/bare.ome.tif", st.Scene(mixed, "YX", (0.2, 0.2), "µm"))
    assert "2 restored, 0 done already, 1 failed" in stnltv.run(f"{RESTORE} --optics").out
    assert rows()["bare"]["Status"] == "failed"
    assert "states no optics" in rows()["bare"]["Verdict"]

    replace(QUICK, psf=HIGH).save("quick.json")
    stnltv(f"{RESTORE} --optics --overwrite")
    assert "Those of the settings are used" in rows()["bare"]["Warnings"]


def test_what_only_limits_a_result_is_noted_and_no_doubt(stnltv, mixed):
    for name, optics in (("coarse", HIGH), ("bright", st.Optics("brightfield", 0.5, "air"))):
        st.write(f"in/{name}.ome.tif", st.Scene(mixed, "YX", (3, 3), "µm", optics=optics))
    assert "1 of 4 results is doubtful" in stnltv(f"{RESTORE} --na 0.5").out
    statuses = [(name, row["Status"]) for name, row in rows().items()]
    assert statuses[:3] == [("low", "doubtful"), ("bright", "noted"), ("coarse", "noted")]
    assert "too coarse" in rows()["coarse"]["Warnings"]


def test_a_file_that_states_other_axes_than_the_settings_is_named(stnltv, mixed):
    Path("stacks").mkdir()
    for name, axes in (("dyes", "CYX"), ("planes", "ZYX")):
        st.write(f"stacks/{name}.ome.tif", st.Scene(np.stack([mixed, mixed.T]), axes))
    replace(QUICK, axes="ZYX").save("quick.json")
    stnltv("restore stacks out --settings quick.json")
    assert "states the axes CYX and not ZYX" in rows()["dyes"]["Warnings"]
    assert (used("dyes").axes, rows()["planes"]["Warnings"]) == ("ZYX", "")
