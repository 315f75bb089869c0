import numpy as np
import pytest
import scipy.io
import spectral.io.envi

from napari_stnltv import io

VALUES = np.array([[0.5, 1.25, 0.75, 0.125], [2.0, 0.25, 1.5, 3.0]])
WAVELENGTHS = (450, 500, 600, 650)
COLUMNS = "Wavelength (nm),blé,dye 2\n450,0.5,2\n500,1.25,0.25\n600,0.75,1.5\n650,0.125,3\n"
ROWS = "name,450,500,600,650\nblé,0.5,1.25,0.75,0.125\ndye 2,2,0.25,1.5,3\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "é a.csv").write_bytes(text.encode(encoding))
        return io.read_spectra(tmp_path / "é a.csv", **options)

    return read


def check(spectra):
    np.testing.assert_array_equal(spectra.values, VALUES, strict=True)
    assert (spectra.names, spectra.wavelengths) == (("blé", "dye 2"), WAVELENGTHS)


CHANGES = {
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "quoted commas": lambda t: (
        '"' + t.replace(",", '","').replace("\n", '"\n"').replace(".", ",")[:-1]
    ),
    "titles": lambda text: "sep=,\nEmission spectra, lab 3\nGain,2\n\n" + text + "\nEnd of data\n",
    "empty rows": lambda text: text.replace("\n", "\r\n,,\r\n\r\n"),
    "empty columns": lambda text: "," + text.replace("\n", ",\n,"),
    "padding": lambda text: text.replace(",", " , "),
    "old line ends": lambda text: text.replace("\n", "\r"),
    "units in the labels": lambda text: text.replace("0,", "0 nm,").replace("650\n", "650 nm\n"),
}


@pytest.mark.parametrize("text", [COLUMNS, ROWS], ids=["columns", "rows"])
@pytest.mark.parametrize("change", CHANGES)
def test_tables_as_people_save_them(read, text, change):
    check(read(CHANGES[change](text)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(read, encoding):
    check(read(COLUMNS, encoding))


@pytest.mark.parametrize(
    "heading", ['blé,"Wavelength\n(µm)",Band,dye 2', "blé,Wavelength,Band,dye 2\n%,µm,-,a.u."]
)
def test_wavelengths_in_any_column(read, heading):
    rows = zip(VALUES[0], WAVELENGTHS, range(4), VALUES[1], strict=True)
    spectra = read("\n".join([heading, *(",".join(map(str, row)) for row in rows)]))
    check(spectra)
    assert spectra.wavelength_unit == "µm"


def test_columns_of_text_and_unknown_headings(read):
    with pytest.warns(io.FileWarning, match="left out: 'class'"):
        check(
            read(ROWS.replace("name,", "name,class,").replace("é,", "é,x,").replace(" 2,", " 2,y,"))
        )
    with pytest.warns(io.FileWarning, match="taken as wavelengths"):
        check(read(ROWS.replace("name", "Farbstoff")))


def test_savetxt_with_a_heading(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.c_[WAVELENGTHS, VALUES.T], header="nm a b")
    spectra = io.read_spectra(tmp_path / "a.txt")
    np.testing.assert_array_equal(spectra.values, VALUES)
    assert (spectra.names, spectra.wavelength_unit) == (("a", "b"), "nm")


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("nm,488,561\n450,1,2\n500,3,4\n550,5,6", ("488", "561"), [[1, 3, 5], [2, 4, 6]]),
        ("band,a,b\n1,1,2\n2,3,4\n3,5,6", ("a", "b"), [[1, 3, 5], [2, 4, 6]]),
        (",a,b\n0,1,2\n1,3,4\n2,5,6", ("a", "b"), [[1, 3, 5], [2, 4, 6]]),
        ("channel,a,b\nred,1,2\ngreen,3,4", ("a", "b"), [[1, 3], [2, 4]]),
        ("dye,red,green\na,1,2\nb,3,4", ("a", "b"), [[1, 2], [3, 4]]),
        ("a,900,500,200\nb,1,2,3", ("a", "b"), [[900, 500, 200], [1, 2, 3]]),
        ("a,b\n1,2\n3,4", ("a", "b"), [[1, 3], [2, 4]]),
        ("a;b\n1.234,5;2\n3;1.000", ("a", "b"), [[1234.5, 3], [2, 1000]]),
        ("0,5\n1,5\n2,5", ("spectrum 1", "spectrum 2"), [[0, 1, 2], [5, 5, 5]]),
        ("3\n1\n2", ("spectrum 1",), [[3, 1, 2]]),
    ],
)
def test_labels_decide_the_orientation(read, text, names, values):
    spectra = read(text)
    assert (spectra.names, spectra.values.tolist()) == (names, values)


def test_bare_matrices(read):
    text = "1,9,2\n7,3,8"
    assert read(text).values.shape == read(text, channels=3).values.shape == (2, 3)
    assert read(text, channels=2).values.tolist() == [[1, 7], [9, 3], [2, 8]]
    with pytest.raises(ValueError, match="3 bands, but the image has 5 channels"):
        read(text, channels=5)
    with pytest.warns(io.FileWarning, match="square"):
        assert read("1,2\n3,4").values.tolist() == [[1, 2], [3, 4]]
    with pytest.warns(io.FileWarning, match="400 to 600 were taken as wavelengths"):
        assert read("400,1\n500,3\n600,2").wavelengths == (400, 500, 600)


def test_empty_cells(read):
    with pytest.warns(io.FileWarning, match="3 values are missing"):
        spectra = read("nm,a,b\n400,1,\n410,,5\n440,5,NaN")
    assert spectra.values.tolist() == [[1, 2, 5], [0, 5, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COLUMNS.replace("1.25", "1.2x"), r"Line 3 .* '1.2x'"),
        (COLUMNS.replace("0.5", "high"), r"Line 2 .* 'high'"),
        (COLUMNS.replace("0.125", "1.2.3"), r"Line 5 .* '1.2.3'"),
        (COLUMNS[:-3], "Line 5 .* 2 cells where others have 3"),
        (ROWS[:-7], "Line 3 .* 3 cells where others have 5"),
        ("nm\ta\n400\t1,250\n500\t2,500", "decimals or thousands"),
        ("nm,a\n400,1\n,2", "wavelength is missing"),
        ("nm,a,nm,b\n400,1,410,2\n500,3,510,4", "differing lists of wavelengths"),
        ("nm,dye 2", "no table of numbers"),
        ("only, words\nin, here", "no table of numbers"),
    ],
)
def test_bad_tables(read, text, message):
    with pytest.raises(io.FileFormatError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("wavelengths", "unit"),
    [((475, 625), "nm"), ((0.475, 0.625), "Micrometers"), ((0.475, 0.625), None)],
)
def test_resampling(read, wavelengths, unit):
    heading, *lines = COLUMNS.splitlines()
    spectra = read(
        "\n".join([heading, *lines[::-1]]), wavelengths=wavelengths, wavelength_unit=unit
    )
    np.testing.assert_allclose(spectra.values, [[0.875, 0.4375], [1.125, 2.25]])
    assert spectra.wavelengths == wavelengths


def test_resampling_beyond_the_spectra(read):
    with pytest.warns(io.FileWarning, match="1 channels took the value at the nearest end"):
        assert read(COLUMNS, wavelengths=(500, 600, 900)).values[1].tolist() == [0.25, 1.5, 3]
    with pytest.raises(ValueError, match="span 450 to 650 nm"):
        read(COLUMNS, wavelengths=(1500, 1600))


def test_envi_library(tmp_path):
    header = {"wavelength": WAVELENGTHS, "spectra names": ["ble", "dye 2"]}
    spectral.io.envi.SpectralLibrary(VALUES, header).save(str(tmp_path / "lib"))
    for name in ("lib.sli", "lib.hdr"):
        spectra = io.read_spectra(tmp_path / name)
        np.testing.assert_array_equal(spectra.values, VALUES)
        assert (spectra.names, spectra.wavelengths) == (("ble", "dye 2"), WAVELENGTHS)


def test_npy_and_mat(tmp_path):
    np.save(tmp_path / "a.npy", VALUES.T)
    np.testing.assert_array_equal(io.read_spectra(tmp_path / "a.npy").values, VALUES)
    names = np.array(["blé", "dye 2"], dtype=object)
    variables = {"M": VALUES.T, "A": np.ones((2, 50)), "names": names, "wavelength": WAVELENGTHS}
    scipy.io.savemat(tmp_path / "a.mat", variables)
    check(io.read_spectra(tmp_path / "a.mat", channels=4))
    check(io.read_spectra(tmp_path / "a.mat", variable="M"))
    with pytest.raises(ValueError, match=r"M \(4 × 2\), A \(2 × 50\)"):
        io.read_spectra(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("heading", "unit", "bands"),
    [
        ("Raman shift (cm-1)", "1/cm", (150, -50)),
        ("Wavenumber", "1/cm", (150, -50)),
        ("Energy loss (eV)", "keV", (0.15, -0.05)),
    ],
)
def test_an_axis_that_is_no_wavelength_compares_only_with_its_like(read, heading, unit, bands):
    table = f"{heading},quartz\n-100,0\n100,4\n200,2"
    spectra = read(table, wavelengths=bands, wavelength_unit=unit)
    np.testing.assert_allclose(spectra.values, [[3, 1]])
    with pytest.raises(ValueError, match="Cannot compare"):
        read(table, wavelengths=(100, 150), wavelength_unit="nm")
