"""The table that a batch leaves."""

import csv
import errno
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from io import StringIO
from pathlib import Path

import pytest
from skimage import data as photos

import napari_stnltv as st
from napari_stnltv.cli.runs import restoration, table
from napari_stnltv.disk import moves
from napari_stnltv.notices import warn
from napari_stnltv.presentation.batch import news
from napari_stnltv.presentation.batch.rows import Row, by_urgency, decode, encode

TABLE, SPARE = Path("out/stnltv-batch.csv"), Path("out/stnltv-batch.2.csv")
FIXTURE = Path(__file__).parent / "fixtures/table-1/stnltv-batch.csv"
QUICK = "--settings quick.json"
RESTORE = f"restore in out {QUICK}"


@pytest.fixture
def folder(stnltv, noisy):
    Path("in").mkdir()
    for index, name in enumerate("abc"):
        st.write(f"in/{name}.tif", st.Scene(noisy[index:20, :20], "YXC"))
    st.Settings(method="st-tv", weight=1, tol=1).save("quick.json")


@pytest.fixture
def at_b(monkeypatch):
    """Have something happen when b.tif is restored."""

    def arrange(action):
        def run(job, *args):
            if job.shape[0] == 19:
                action()
            return usual(job, *args)

        monkeypatch.setattr(restoration, "run", run)

    usual = restoration.run
    return arrange


def rows(path=TABLE):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def statuses(path=TABLE):
    return [(row["Input"], row["Status"]) for row in rows(path)]


def test_a_row_says_what_the_result_records(stnltv, folder):
    seen = st.degrade(photos.camera()[100:196, 200:296], sigma=10).data
    st.write("in/a.tif", st.Scene(seen, "YX"), overwrite=True)
    out = stnltv("restore in/a.tif out/").out
    assert f"0 of 1 result is doubtful. The table is {TABLE}" in out
    (row,) = rows()
    assert (row["Input"], row["Result"], row["Status"]) == ("a.tif", "a.tif", "passed")
    assert row["Route"] == st.read("out/a.tif").settings["chosen"]["route"]
    assert row["Verdict"].startswith("Checked")
    assert "noise" in row["Found"]
    assert float(row["Seconds"]) >= 0
    assert Path(row["Path"]).samefile("in/a.tif")


def test_a_caveat_makes_a_result_doubtful():
    used = st.Settings(chosen=st.Chosen(st.Noise(3), caveat="Grain is left.", checked=True))
    row = Row("a", "a", "a").restored(used, None, ["Grain is left."])
    assert (row.status, row.verdict, row.warnings) == ("doubtful", *["Grain is left."] * 2)


def test_a_reason_that_many_share_buries_no_other():
    reasons = {"a": "na 0.3 and not 1", "b": "na 0.22 and not 1", "c": "Grain is left."}
    listed = [Row(f"{n}.tif", n, n, "doubtful", warnings=text) for n, text in reasons.items()]
    assert [row.result for row in by_urgency(listed)] == ["c", "a", "b"]


def test_a_second_run_changes_nothing(stnltv, folder, at_b):
    Path("in/d.tif").write_bytes(b"no image")
    at_b(lambda: warn("Look here."))
    assert "b.tif: Look here." in stnltv.run(RESTORE).err
    expected = [("b.tif", "doubtful"), ("d.tif", "failed")]
    assert statuses() == [*expected, ("a.tif", "unchecked"), ("c.tif", "unchecked")]
    assert "d.tif" in rows()[1]["Verdict"]
    before = TABLE.read_bytes(), TABLE.stat().st_mtime_ns
    assert "1 of 3 results is doubtful" in stnltv.run(RESTORE).out
    assert (TABLE.read_bytes(), TABLE.stat().st_mtime_ns) == before


def test_lost_rows_are_rebuilt_with_their_warnings(stnltv, folder, at_b):
    def lasting():
        return [row | {"Seconds": "", "Finished": ""} for row in rows()]

    at_b(lambda: warn("Look here."))
    stnltv(RESTORE)
    first = lasting()
    TABLE.unlink()
    assert "0 restored, 3 done already" in stnltv(RESTORE).out
    assert lasting() == first
    assert first[0]["Warnings"] == "Look here."


def test_a_stopped_batch_shows_what_is_left_and_is_completed(stnltv, folder, at_b):
    def stop():
        at_the_time.extend(statuses())  # All that a kill would leave.
        raise KeyboardInterrupt

    stnltv(f"restore in/c.tif out/ {QUICK}")
    Path("out/c.tif").unlink()
    at_the_time = []
    at_b(stop)
    assert stnltv.run(RESTORE).status == 130
    left = [("b.tif", "not done"), ("c.tif", "not done"), ("a.tif", "unchecked")]
    assert statuses() == at_the_time == left
    first = rows()[-1]
    at_b(lambda: None)
    stnltv(RESTORE)
    assert statuses() == [(f"{name}.tif", "unchecked") for name in "abc"]
    assert rows()[0] == first


def test_a_mended_or_moved_input_keeps_one_row(stnltv, folder):
    sound = Path("in/b.tif").read_bytes()
    Path("in/b.tif").write_bytes(b"no image")
    stnltv.run(RESTORE)
    Path("in/b.tif").write_bytes(sound)
    stnltv(RESTORE)
    Path("in").rename("moved")
    stnltv(f"restore moved out {QUICK}")
    assert [(Path(r["Path"]).parent.name, bool(r["Seconds"])) for r in rows()] == [
        ("moved", True)
    ] * 3


def test_a_star_does_not_make_the_table_an_input(stnltv, folder):
    line = f"restore {QUICK} --format npy"
    stnltv(line, *Path("in").iterdir(), "in")
    assert Path("in", TABLE.name).exists()
    assert "0 restored, 3 done already, 0 failed" in stnltv(line, *Path("in").iterdir(), "in").out


def test_another_input_of_the_same_name_leaves_the_first_row(stnltv, folder):
    stnltv(f"restore in/a.tif out/ {QUICK}")
    Path("other").mkdir()
    shutil.copy("in/b.tif", "other/a.tif")
    stnltv.run(f"restore other out {QUICK}")
    assert statuses() == [("a.tif", "failed"), ("a.tif", "unchecked")]
    stnltv(f"restore other out {QUICK} --overwrite")
    assert [Path(row["Path"]).parent.name for row in rows()] == ["other"]


def test_batches_at_the_same_time_keep_all_rows(tmp_path):
    def batch(letter):
        own = [Row(name := f"{letter}{n}.tif", name, f"/raw/{name}") for n in range(6)]
        (kept := table.Table(tmp_path)).expect(own)
        for row in own:
            kept.put(replace(row, status="passed"), True)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(batch, "abc"))
    expected = [(f"{letter}{n}.tif", "passed") for letter in "abc" for n in range(6)]
    assert statuses(tmp_path / TABLE.name) == expected
    assert [path.name for path in tmp_path.iterdir()] == [TABLE.name]


def test_a_table_that_excel_holds(stnltv, folder, monkeypatch):
    def refuse(source, destination):
        if TABLE.name in (source.name, destination.name):
            raise PermissionError(errno.EACCES, "In use", str(destination))
        return usual(source, destination)

    usual = Path.replace
    stnltv(f"restore in/a.tif out/ {QUICK}")
    with monkeypatch.context() as patch:
        patch.setattr(moves, "_PAUSES", ())
        patch.setattr(Path, "replace", refuse)
        outcome = stnltv(f"restore in/b.tif in/c.tif out {QUICK}")
    assert "open in a program" in outcome.err
    assert str(SPARE) in outcome.out
    complete = rows(SPARE)
    assert (len(rows()), len(complete)) == (1, 3)
    stnltv(f"restore in/a.tif out/ {QUICK}")
    assert rows() == complete
    assert not SPARE.exists()


def test_a_table_that_cannot_be_written_fails_no_batch(stnltv, folder, monkeypatch):
    def full(path, *_, **__):
        raise OSError(errno.ENOSPC, "No space left", str(path))

    monkeypatch.setattr(table, "write_whole", full)
    outcome = stnltv(RESTORE)
    assert "The table was not written" in outcome.err
    assert "The table is" not in outcome.out


@pytest.mark.parametrize(
    "own",
    [
        b"",
        b"my,notes\n",
        FIXTURE.read_bytes().replace(b"batch 1", b"batch 2"),
        FIXTURE.read_bytes().replace(b"batch 1", b"batch 1,my note", 1),
    ],
    ids=["empty", "notes", "later version", "annotated"],
)
def test_a_users_file_of_that_name_stays(stnltv, folder, own):
    Path("out").mkdir()
    TABLE.write_bytes(own)
    for _ in range(2):
        assert str(SPARE) in stnltv(f"restore in/a.tif out/ {QUICK} --overwrite").out
    assert TABLE.read_bytes() == own
    assert statuses(SPARE) == [("a.tif", "unchecked")]


def test_version_1_is_read_and_added_to(stnltv, folder):
    Path("out").mkdir()
    shutil.copy(FIXTURE, TABLE)
    stnltv(f"restore in/a.tif out/ {QUICK}")
    assert all(row in rows() for row in rows(FIXTURE))
    assert len(rows()) == 4
    row = decode(FIXTURE.read_bytes())[1]
    assert (row.input, row.seconds, row.found) == ("=1.lif (Pos0)", 12.5, "Even noise: σ 3.")


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@a", " =1", "\t=1", "a;=1", "a\n=1", "'=1"])
def test_no_cell_is_a_formula(text):
    row = Row(text, text, text, "failed", text, text, text, text)
    content = encode([row])
    assert content.startswith(b"\xef\xbb\xbf")
    for separator in ",;":
        lines = csv.reader(StringIO(content.decode("utf-8-sig"), newline=""), delimiter=separator)
        assert not [c for line in lines for c in line if c.strip().startswith(tuple("=+-@"))]
    assert decode(content) == [row]


def test_half_a_line_of_news_waits_for_the_rest(tmp_path, monkeypatch):
    monkeypatch.setenv(news.VARIABLE, str(file := tmp_path / "news"))
    news.tell([row := Row("a", "b", "c")], current="b")
    whole = file.read_bytes()
    file.write_bytes(whole[:9])
    with file.open("rb") as lines, file.open("ab", buffering=0) as writer:
        assert news.catch_up(news.Standing(), lines) == news.Standing()
        writer.write(whole[9:])
        assert news.catch_up(news.Standing(), lines) == news.Standing(rows={"b": row}, current="b")


def test_clipping_makes_a_row_doubtful_with_its_share_and_remedy(stnltv, folder, noisy):
    bright = noisy[:20, :20].copy()
    bright[:5] += 70_000
    st.write("in/a.tif", st.Scene(bright + 100, "YXC"), overwrite=True)
    for _ in ("made", "done already"):
        stnltv(f"{RESTORE} --dtype uint16")
        (row,) = (row for row in rows() if row["Input"] == "a.tif")
        assert row["Status"] == "doubtful"
        assert "300 samples (25.0 %) were clipped to fit uint16" in row["Warnings"]
        assert "save as floating point" in row["Warnings"]
