"""Names and numbers that the reader cannot place are never dropped without a word."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pymc_qacorr as qa
from tests.helpers import ROOT, with_gaps

pytestmark = pytest.mark.filterwarnings("error:source has")
MORE = ROOT / "tests" / "tables" / "files" / "more"
NAMES = ["tide", "wind", "haze", "glare"]
MATRIX = np.array(
    [[1, 0.41, -0.12, 0.08], [0.41, 1, 0.27, 0.15], [-0.12, 0.27, 1, 0.33], [0.08, 0.15, 0.33, 1]]
)


def sources(name, tmp_path):
    pd.read_csv(MORE / name, header=None).to_excel(tmp_path / "t.xlsx", header=False, index=False)
    return MORE / name, tmp_path / "t.xlsx", pd.read_csv(MORE / name)


def test_a_header_names_a_triangle_without_row_labels(tmp_path):
    expected = {
        "header_triangle": MATRIX[:3, :3],
        "header_first_unreported": with_gaps(MATRIX, [0]),
    }
    for name, matrix in expected.items():
        for source in sources(f"{name}.csv", tmp_path):
            found = qa.read_correlations(source)
            assert list(found) == NAMES[: len(matrix)]
            assert_array_equal(found, matrix)


@pytest.mark.parametrize("side", [np.tri(4), np.tri(4).T])
@pytest.mark.parametrize("unreported", range(4))
def test_a_variable_with_an_empty_row_shifts_no_other(side, unreported):
    matrix = with_gaps(MATRIX, [unreported])
    text = pd.DataFrame(np.where(side, matrix, np.nan), columns=NAMES).to_csv(index=False)
    found = qa.read_correlations(text)
    assert list(found) == NAMES
    assert_array_equal(found, matrix)


def test_a_frame_without_labels_keeps_an_empty_first_variable():
    matrix = with_gaps(MATRIX, [0])
    assert_array_equal(qa.read_correlations(pd.DataFrame(matrix)), matrix)


def test_a_header_above_a_triangle_without_its_diagonal():
    found = qa.read_correlations("tide,wind,haze\n.41,,\n-.12,.27,\n", diagonal="absent")
    assert list(found) == NAMES[:3]
    assert_array_equal(found, MATRIX[:3, :3])


def test_untitled_studies_keep_their_names_and_sizes(tmp_path):
    for source in sources("stacked_untitled.csv", tmp_path):
        found = qa.read_correlations(source)
        assert [found[x].values.tolist() for x in ("row", "n")] == [NAMES[:3], [80, 45]]
        assert_array_equal(found[0], MATRIX[:3, :3])
        assert_array_equal(found[1, 2], [-0.02, 0.19, 1])


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,n|One|a,1,,50|b,.4,1,50|Two|a,1,,60|b,.3,1,60",
        "study,var,a,b|x,a,1,|x,b,.4,1|x,n,50,50|y,a,1,|y,b,.3,1|y,n,60,60",
    ],
)
def test_sample_sizes_in_a_row_or_a_column(text):
    assert qa.read_correlations(text.replace("|", "\n"))["n"].values.tolist() == [50, 60]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",1,2,3,crit|1. a,1,,,.5|2. b,.4,1,,.3|3. c,.1,.2,1,.2", "'.5' .line 2, column 5"),
        (",1,2,3|1. a,1,,|2. b,.4,1,|3. c,.1,.2,1|crit,.5,.3,.2", "'.5' .line 5, column 2"),
        (",a,b,c|a,1,,|b,.4,1,|c,.1,.2,1|d,.1,1.2,.3", "'1.2' .line 5, column 3"),
        (",a,b,c,d|a,1,,,|b,.4,1,,|c,.1,.2,1,", r"headings \['d'\]"),
        ("a,b|1|.4,1|.1,.2,1", "no name for variable 3"),
        ("aa,bb|1,.4,.1,.1|.4,1,.2,.2|.1,.2,1,.3|.1,.2,.3,1", r"names \['aa', 'bb'\] in line 1"),
        (",a,b,c|Lee|a,1,,|b,.4,1,|c,.1,.2,1|Lee|a,1,,|b,.3,1,|c,.1,.3,1", "only Lee, Lee"),
        ("var1,var2,r|a,b,.4|a,c,.3|.2", "'.2' .line 4"),
    ],
)
def test_what_is_left_out_is_named(text, message):
    with pytest.warns(UserWarning, match=message):
        qa.read_correlations(text.replace("|", "\n"))


def workbook(edit):
    """One whose cell A3 is a formula, with the sheet's XML edited."""
    book, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in (NAMES[:3], [1], ["=0.4+0.01", 1], [-0.12, 0.27, 1]):
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            new.writestr(name, edit(text) if name.endswith("sheet1.xml") else text)
    return edited.getvalue()


def test_a_formula_needs_its_stored_value():
    def stored(value, kind=""):
        return lambda text: text.replace("<v></v>", f"<v>{value}</v>").replace(
            '"A3"', '"A3"' + kind
        )

    assert_array_equal(qa.read_correlations(workbook(stored(0.41))), MATRIX[:3, :3])
    blank = qa.read_correlations(workbook(stored("", ' t="str"')))
    assert_array_equal(blank, with_gaps(MATRIX[:3, :3], pairs=[(0, 1)]))
    for placeholder in ("", 0):
        with pytest.raises(ValueError, match=r"no stored value in cell A3.*save it"):
            qa.read_correlations(workbook(stored(placeholder)))


@pytest.mark.parametrize(
    "edit",
    [lambda text: text[:-200], lambda text: text[:50], lambda text: text.replace("0.27", "x")],
)
def test_a_damaged_sheet_is_refused(edit):
    with pytest.raises(ValueError, match=r"damaged.*Save the table"):
        qa.read_correlations(workbook(edit))
