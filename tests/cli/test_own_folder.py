"""Outputs that lie beside their inputs."""

from pathlib import Path

import numpy as np
import pytest
from sets import write_ome_set

import napari_stnltv as st

HEADER = "ENVI\nsamples=40\nlines=32\nbands=3\ndata type=4\ninterleave=bip\nbyte order=0\n"


def state():
    return {path: path.stat().st_mtime_ns for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("extension", ["tif", "hdr", "npy", "ome.zarr"])
@pytest.mark.parametrize("given", [".", "*", "by the shell"])
def test_a_batch_into_its_own_folder_does_nothing_the_second_time(stnltv, clean, extension, given):
    def run(*more):
        inputs = sorted(Path().glob("[!.]*")) if given == "by the shell" else [given]
        return stnltv(f"restore --noise 10 --format {extension}", *inputs, ".", *more).out

    st.write("a.png", st.Scene(clean, "YXC"))
    assert "1 restored" in run()
    before = state()
    assert "0 restored, 1 done already, 0 failed" in run()
    assert state() == before
    assert "1 restored, 0 done already" in run("--strength", "2", "--overwrite")
    assert state().keys() == before.keys()


def test_a_star_brings_the_folder_of_results_and_unfinished_work_along(stnltv, noisy):
    Path("out").mkdir()
    Path("b.tif.unfinished").mkdir()
    st.write("b.tif.unfinished/image.zarr", st.Scene(noisy, "YXC"))
    line = "restore --noise 10 b.tif.unfinished noisy.tif out out"
    assert "1 restored, 0 done already" in stnltv(line).out
    assert "0 restored, 1 done already" in stnltv(line).out


def test_results_can_be_restored_again_when_there_is_nothing_else(stnltv, noisy):
    stnltv("restore noisy.tif out/ --noise 10")
    for summary in ("1 restored, 0 done already", "0 restored, 1 done already"):
        assert summary in stnltv("restore out out --noise 2 --format npy").out
    assert "nothing but the results" in stnltv.refuses("restore out/noisy.npy out --noise 2")


@pytest.mark.parametrize("given", ["cube.dat", "cube.hdr", "noisy.tif"])
@pytest.mark.parametrize("output", ["cube.dat.img", "cube.dat.hdr"])
def test_no_header_takes_over_a_data_file(stnltv, noisy, given, output):
    noisy.astype("<f4").tofile("cube.dat")
    Path("cube.hdr").write_text(HEADER)
    assert "header of cube.dat" in stnltv.refuses("restore", given, output, "--overwrite")
    with pytest.raises(FileExistsError, match=r"header of cube\.dat"):
        st.write(output, st.read(given))
    np.testing.assert_array_equal(st.read("cube.dat").data, noisy)


def test_no_header_makes_raw_data_of_a_file_that_is_known_by_its_contents(stnltv, noisy):
    Path("noisy.tif").rename("scan.frames")
    assert "header of scan.frames" in stnltv.refuses("restore scan.frames scan.hdr")
    stnltv("restore scan.frames scan2.hdr --noise 10")


def test_no_output_is_taken_for_a_headers_data(stnltv, noisy):
    noisy.astype("<f4").tofile("cube.samples")
    Path("cube.hdr").write_text(HEADER)
    assert "data of cube.hdr" in stnltv.refuses("noise cube.hdr --output cube")


def test_no_output_joins_a_micro_manager_acquisition(stnltv, noisy):
    source = Path("noisy.tif").rename("run_MMStack_Pos0.ome.tif")
    assert "Micro-Manager" in stnltv.refuses("restore", source, "run_MMStack_Pos0_restored.tif")
    stnltv("restore --noise 10", source, "restored_run_MMStack_Pos0.tif")


def test_an_envi_result_may_lie_beside_a_tiff_of_its_name(stnltv, noisy):
    stnltv("restore noisy.tif noisy.hdr --noise 10")
    np.testing.assert_array_equal(st.read("noisy.tif").data, noisy)


def test_no_output_becomes_a_plane_of_the_folder_that_was_read(clean, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("stack").mkdir()
    for z in range(3):
        st.write(f"stack/z{z}.tif", st.Scene(clean[..., z], "YX"))
    scene = st.read("stack")
    with pytest.raises(FileExistsError, match="plane of stack"):
        st.write("stack/restored.tif", scene)
    st.write("stack/restored.zarr", scene)
    np.testing.assert_array_equal(st.read("stack").data, np.moveaxis(clean, -1, 0))


def test_no_output_takes_the_place_of_a_set_s_missing_file(stnltv, rng):
    write_ome_set(Path(), rng.integers(1, 5000, (2, 1, 12, 14), dtype=np.uint16))
    Path("p0c0.ome.tif").unlink()
    assert "replace the input" in stnltv.refuses("restore p1c0.ome.tif p0c0.ome.tif --noise 10")
