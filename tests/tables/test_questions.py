"""Tables that invite a misreading: each is read rightly, or asked about with advice that works."""

import datetime
import io
import pickle
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

import pymc_qacorr as qa
from tests.helpers import ROOT
from tests.tables.resaving import as_book, contents, offered, outcome, resaved, saved

pytestmark = pytest.mark.filterwarnings("error:source")
HARD = ROOT / "tests" / "tables" / "files" / "hard"
WEATHER, XMY, GAP = ["tide", "wind", "rain"], list("XMY"), np.nan
TREES = [[0.31, 0.42, 0.45], [0.22, 0.3, 0.38], [0.35, 0.47, 0.51], [0.18, 0.36, 0.4]]
ROUTES = [[0.21, 0.14, 0.35], [0.33, 0.22, 0.28], [0.12, 0.09, 0.44], [0.27, 0.19, 0.31]]
SIZES = {"n": [120, 85, 240, 60]}


def column(*values):
    return [[x] for x in values]


def with_gap(rows, k, pair):
    rows = np.array(rows)
    rows[k, pair] = GAP
    return rows


#: The variables, each study's entries above the diagonal, and some coordinates.
RIGHT = {
    "tabs_for_alignment.txt": (
        [0, 1],
        column(0.21, 0.33, 0.12, 0.27, 0.41, 0.18, 0.24),
        {"n": [140, 85, 47, 1210, 62, 305, 230], "soil": list("clccllc")},
    ),
    "instrument_columns.csv": (
        [0, 1],
        column(0.21, 0.33, 0.12, 0.27, 0.41, 0.18),
        {"Growth measure": ["BRX", "misc", "BRX", "BRX", "BRX", "misc"]},
    ),
    "instrument_columns_same_word.csv": (
        [0, 1],
        column(0.21, 0.33, 0.12, 0.27, 0.41, 0.09),
        {"cluster": ["Alder"] * 3 + ["Elm", "Fir", "Larch"]},
    ),
    "descriptor_like_a_pair.csv": (
        WEATHER,
        TREES,
        {
            "wind_steadiness": [0.85, 0.8, 0.9, 0.88],
            "region": ["EU", "NA"] * 2,
            "quality": ["*", "**", "***", "**"],
        },
    ),
    "one_text_cell.xlsx": (WEATHER, TREES, {"alpha": [0.812, 0.9, 0.775, 0.85]}),
    "footnote_in_n.xlsx": (WEATHER, TREES, SIZES),
    "pairs_became_dates.xlsx": (list("123"), TREES, SIZES),
    "merged_cells.xlsx": (WEATHER, TREES, {"site": ["coast", "coast", "hill", "coast"]}),
    "annotated_pair_headings.csv": (XMY, ROUTES, {"n": [140, 85, 47, 210]}),
    "paper_and_sample_keys.csv": (
        WEATHER,
        [[0.21, 0.35, 0.14], [0.33, 0.28, GAP], [0.12, GAP, 0.44]],
        {"cluster": [7, 7, 9]},
    ),
    "effect_size_heading.csv": (
        WEATHER,
        [[0.21, GAP, GAP], [GAP, 0.33, GAP], [GAP, GAP, 0.12], [0.27, GAP, GAP]],
        {"Age": [31, 24, 45, 38]},
    ),
    "underscored_names.csv": (
        ["Sea_Level", "Wind", "Sea_Heat"],
        np.array(ROUTES)[:, [0, 2, 1]],
        {"coast": ["east", "west"] * 2},
    ),
    "out_of_range_in_sheet.csv": (XMY, with_gap(ROUTES, 1, 2), {}),
    "missing_code.csv": (WEATHER, with_gap(TREES, 1, 1), SIZES),
    "index_sheet_by_position.xlsx": (
        WEATHER,
        np.array(ROUTES)[:3, [0, 2, 1]],
        {"study": ["Alder", "Birch", "Cedar"], "n": [140, 85, 47]},
    ),
}
CAUSES = {
    "descriptor_like_a_pair.csv": "['wind_steadiness'] name a variable that no other column has",
    "pairs_became_dates.xlsx": "which a spreadsheet made of 1-2",
    "paper_and_sample_keys.csv": "for the pair (tide, wind)",
    "effect_size_heading.csv": "from -1 to 1, ['Effect_size']",
    "out_of_range_in_sheet.csv": "for (M, Y), which is outside -1 to 1. Correct it",
    "missing_code.csv": "for (tide, rain), which is outside -1 to 1. Correct it",
    "index_sheet_by_position.xlsx": "sheet 'List' has numbers but no correlations",
}


def assert_right(found, variables, entries, coords):
    assert found["row"].values.tolist() == variables
    assert_array_equal(found.values[:, *np.triu_indices(len(variables), 1)], entries)
    assert {name: found[name].values.tolist() for name in coords} == coords


def forms_of(name):
    path, separator = HARD / name, {"csv": ",", "txt": "\t"}.get(name[-3:])
    return [path, *(resaved(path.read_text(), separator).values() if separator else ())]


@pytest.mark.parametrize("name", RIGHT)
def test_it_is_right_at_once_or_by_the_first_advice_however_it_was_saved(name):
    for source in forms_of(name):
        found, messages = outcome(source)
        assert len(messages) == (name in CAUSES)
        if name in CAUSES:
            assert CAUSES[name] in messages[0]
            assert (found is None) != name.startswith("index")
            found = qa.read_correlations(source, **offered(messages[0])[0])
        assert_right(found, *RIGHT[name])


def test_loadings_are_a_question_with_a_way_for_true_correlations():
    for source in forms_of("loadings_not_correlations.csv"):
        with pytest.raises(ValueError, match=r'F1.1.*factor loadings.*columns\["pairs"\]'):
            qa.read_correlations(source)
    text = "study,n,F1_tide,F1_wind,F2_tide,F2_wind\nA,50,.1,.2,.3,.4\nB,60,.2,.3,.4,.5\n"
    assert outcome(text)[0] is None
    found = qa.read_correlations(text, columns={"pairs": text.split()[0].split(",")[2:]})
    assert found.sel(row="F2", column="tide").values.tolist() == [0.3, 0.4]


def test_a_short_row_is_a_question_and_an_empty_cell_mends_it():
    for source in forms_of("short_row.csv"):
        with pytest.raises(ValueError, match=r"under 'site'.*lacks a cell.*an empty cell"):
            qa.read_correlations(source)
    text = (HARD / "short_row.csv").read_text()
    assert "row of 'Birch'" in outcome(text)[1][0]
    assert outcome(resaved(text.replace("60,inland", "60"))["workbook"])[0] is None
    assert_right(qa.read_correlations(text.replace("85,", "85,,")), WEATHER, TREES, SIZES)


def test_item_numbers_may_have_two_digits():
    sheet = pd.read_csv(HARD / "dotted_item_numbers.csv")
    for source in forms_of("dotted_item_numbers.csv"):
        found = qa.read_correlations(source)
        assert_right(found, list(map(str, range(1, 12))), sheet.iloc[:, 2:], {"n": [140, 285, 197]})
    undotted = sheet.rename(columns=lambda x: x.replace(".", ""))  # r110 may be r11.0 or r1.10
    with pytest.raises(ValueError, match="r110, r111, r210, r211, r310 and 14 more do not split"):
        qa.read_correlations(undotted)


def test_a_warning_names_every_column_that_was_left_out():
    others = {f"change{letter}": [-0.1, 0.2] for letter in "abcdefgh"}
    sheet = pd.DataFrame({"n": [50, 60], "a~~b": [0.1, 0.2]} | others)
    [message] = outcome(sheet)[1]
    assert str(list(others)) in message
    assert qa.read_correlations(sheet, **offered(message)[0]).shape == (2, 2, 2)


def test_short_column_labels_get_no_warning():
    for source in forms_of("short_column_labels.csv"):
        found = qa.read_correlations(source)
        assert list(found) == ["Tide_1", "Tide_2", "Wind_1", "Wind_2"]
        assert found.values[np.tril_indices(4, -1)].tolist() == [0.52, 0.21, 0.33, 0.18, 0.27, 0.61]


def test_two_readings_are_both_offered():
    text = (HARD / "instrument_columns.csv").read_text().replace(" measure", "")
    found, [message] = outcome(text)
    assert found is None
    as_variables, as_one_pair = (qa.read_correlations(text, **x) for x in offered(message))
    assert as_variables["row"].values.tolist() == ["diary", "BRX", "misc"]
    assert as_one_pair[:, 0, 1].values.tolist() == [0.21, 0.33, 0.12, 0.27, 0.41, 0.18]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("study,n,a_b,a_c,b_c|A,50,.1,.2,.3|B,60,NA,NA,NA", "no correlation for the study 'B'"),
        ("study,n,a_b,a_c,b_c|A,50,.1,.2,.3|B,60,.1,.2", "fewer cells than headings in line 3"),
        ("study,n,a_b,a_c,b_c,|A,50,.1,.2,.3,.4|B,60,.1,.2,.3,", "without a heading.*column 6"),
        ("study,n,r,age,Age|A,50,.1,31,32|B,60,.2,41,42", "several columns headed age"),
        ("study,n,x_y,y_z|A,50,.1,.2|B,60,.1,.2", "read as correlations"),
        ("study,u,v,r|A,a,b,.1|A,b,c,.2|B,a,c,.1|B,a,b,.3|C,a,see text,.2", "one row has"),
    ],
)
def test_what_does_not_look_like_studies_gets_a_warning(text, message):
    with pytest.warns(UserWarning, match=message):
        found = qa.read_correlations(text.replace("|", "\n"))
    assert "\nWarning: source" in found.attrs["reading"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("study,n,r|A,50,.1|B,60,.2-", "minus sign before it"),
        ("study,n,a_b,a_c,b_c|A,50,41,33,12|B,60,40,30,22", "could be r, from -1 to 1, []"),
        ("var1,var2,r|a,b,41|a,c,22|b,c,33", "% sign"),
        ("study,n,var1,var2,r|", "no numbers"),
        ("study,n,r|A,about 50,.1|B,60,.2", "Write a count"),
        ("study,n,r|A,50,about .1|B,60,.2", "Correct it"),
        ("study,n,var1,var2,r,p|A,50,x,y,.1,.3|A,50,x,z,.1,.3|A,60,x,y,.2,.1", "two samples"),
        ("study,n,r|A,50,.1|B,60,\0.2", "NUL"),
    ],
)
def test_a_refusal_offers_no_call_that_would_lose_values(text, cause):
    found, [message] = outcome(text.replace("|", "\n").encode())
    assert found is None
    assert cause in message
    assert not offered(message)


def test_advice_follows_one_question_to_the_next_and_keeps_what_was_stated():
    text = "who,n,r\n99,50,.1\nB,999,-9\nC,70,99\nD,80,.3\n"
    [call] = offered(outcome(text, columns={"study": "who", "missing": 999})[1][0])
    assert call == {"columns": {"study": ["who"], "missing": ["999", "-9", "99"]}}
    found = outcome(text, **call)[0]
    assert found["study"].values.tolist() == ["99", "B", "C", "D"]
    assert_array_equal([found["n"], found[:, 0, 1]], [[50, GAP, 70, 80], [0.1, GAP, GAP, 0.3]])


def test_columns_states_a_layout_in_full():
    text = "1,x,.5,A,50,NA,.1\n1,y,.6,A,50,NA,.2\n2,x,.7,A,60,UK,.3\n"
    text += "1,x,.8,B,70,UK,-9\n1,y,.9,B,70,UK,.4"
    names = ["wave", "link", "p", "paper", "size", "land", "es"]
    for source, name in [
        (f"{','.join(names)}\n{text}", str),
        (text, lambda x: f"column {names.index(x) + 1}"),
    ]:
        columns = {"study": [name("paper"), name("wave")], "n": name("size"), "r": name("es")}
        columns |= {"pair": name("link"), "pairs": {"x": ("a", "b"), "y": ("a", "c")}}
        columns |= {"keep": name("land"), "leave_out": [name("p")], "missing": [-9]}
        entries = [[0.1, 0.2, GAP], [0.3, GAP, GAP], [GAP, 0.4, GAP]]
        coords = {"study": ["A, 1", "A, 2", "B, 1"], "cluster": list("AAB"), "n": [50, 60, 70]}
        found = qa.read_correlations(source, columns=columns)
        assert_right(found, list("abc"), entries, coords | {name("land"): ["NA", "UK", "UK"]})


def test_columns_without_headings_can_each_have_their_pair():
    pairs = {"column 3": ("a", "b"), "column 4": ("a", "c")}
    columns = {"study": "column 1", "n": "column 2", "pairs": pairs}
    found = qa.read_correlations("A,50,.1,.2\nB,60,.3,.4\n", columns=columns)
    assert_right(found, list("abc"), [[0.1, 0.2, GAP], [0.3, 0.4, GAP]], {"n": [50, 60]})


def test_columns_serves_matrices_too():
    text = ",Load,a,b,c\na,.7,1,.3,9\nb,.8,.3,1,.2\nc,.6,9,.2,1\n"
    [call] = offered(outcome(text, columns={"missing": 9})[1][0])
    assert_array_equal(qa.read_correlations(text, **call).iloc[0], [1, 0.3, GAP])
    stacked = "who,wave,people,var,a,b\nx,1,50,a,1,\nx,1,50,b,.4,1\nx,2,60,a,1,\nx,2,60,b,.3,1\n"
    found = qa.read_correlations(stacked, columns={"study": ["who", "wave"], "n": "people"})
    assert_right(found, ["a", "b"], column(0.4, 0.3), {"n": [50, 60], "cluster": ["x", "x"]})


def test_the_result_says_how_it_was_read_also_after_netcdf(tmp_path):
    text = "id,N,var1,var2,r,p,site\nA,50,a,b,.1,.3,x\nA,50,a,c,.2,.1,x\nB,60,a,b,.3,.2,y\n"
    qa.read_correlations(text, columns={"study": "id"}).to_netcdf(tmp_path / "studies.nc")
    assert xr.load_dataarray(tmp_path / "studies.nc").attrs["reading"].splitlines() == [
        "Read the table as 2 studies of 3 variables (a, b, c).",
        "Studies: id",
        "Sample sizes: N",
        "Variables: var1, var2",
        "Correlations: r",
        "Coordinates: site",
        "Left out: p",
    ]
    assert "one matrix of 2" in qa.read_correlations("a 1\nb .3 1").attrs["reading"]


def test_hidden_sheets_and_rows_are_left_out_with_a_word():
    found, [message] = outcome(HARD / "hidden_sheet.xlsx")
    assert found[:, 0, 1].values.tolist() == [0.4, 0.5]
    assert "hidden sheets ['old draft']" in message
    found = qa.read_correlations(HARD / "hidden_sheet.xlsx", **offered(message)[0])
    assert found[:, 0, 1].values.tolist() == [0.4, 0.5, 0.6]
    with pytest.raises(ValueError, match=r"sheet 'Elm', but source has the sheets \['Alder'"):
        qa.read_correlations(HARD / "hidden_sheet.xlsx", columns={"sheet": "Elm"})
    book = openpyxl.load_workbook(HARD / "one_text_cell.xlsx")
    book.active.row_dimensions[3].hidden = True
    with pytest.warns(UserWarning, match="hidden rows 3, which were left out"):
        assert qa.read_correlations(saved(book))["n"].values.tolist() == [120, 240, 60]


def test_an_index_follows_the_sheets_numbers_and_not_their_tabs():
    book = openpyxl.load_workbook(HARD / "index_sheet_by_position.xlsx")
    book.move_sheet("3", -2)
    found = qa.read_correlations(saved(book), columns={"index": "List"})
    assert_right(found, *RIGHT["index_sheet_by_position.xlsx"])
    book["List"].delete_rows(3)
    with pytest.raises(ValueError, match="does not list the sheets"):
        qa.read_correlations(saved(book), columns={"index": "List"})


@pytest.mark.parametrize("titles", [["Berry", "Becker"], ["Study 7", "Study 3"], ["2", "1"]])
def test_an_index_is_matched_by_what_it_says_of_the_titles(titles):
    book = as_book([["Who", "no", "People"], ["Becker 1978", "3", "74"], ["Berry 1957", "7", "48"]])
    for title, r in zip(titles, [0.48, 0.74], strict=True):
        sheet = book.create_sheet(title)
        for row in ([None, "a", "b"], ["a", 1], ["b", r, 1]):
            sheet.append(row)
    columns = {"index": "Sheet", "study": "Who", "n": "People"}
    expected = {"study": ["Becker 1978", "Berry 1957"], "n": [74, 48]}
    found = qa.read_correlations(saved(book), columns=columns)
    assert_right(found, ["a", "b"], column(0.74, 0.48), expected)
    book[titles[0]].title = "Other"
    with pytest.raises(ValueError, match="does not list the sheets"):
        qa.read_correlations(saved(book), columns=columns)


def test_a_sheet_that_the_list_lacks_gets_a_warning():
    book = openpyxl.load_workbook(
        ROOT / "tests" / "tables" / "files" / "more" / "sheet_per_study.xlsx"
    )
    book.copy_worksheet(book["Birch"])
    with pytest.warns(UserWarning, match="'Birch Copy' was read as a study, but its list lacks"):
        qa.read_correlations(saved(book))


@pytest.mark.parametrize(
    "text",
    [
        "Paper ID,Sample no.,var1,var2,r|1,1,x,y,.1|1,2,x,y,.2|2,1,x,z,.3",
        "id,sample,var1,var2,r|1,1,x,y,.1|1,2,x,y,.2|2,1,x,z,.3",
        "Paper ID,Authors,var1,var2,r|1,Weiner,x,y,.1|2,Weiner,y,z,.2|3,Berry,x,y,.3",
        "Paper ID,Authors,n,r|1,Weiner,50,.1|2,Weiner,60,.2|3,Berry,70,.3",
    ],
)
def test_two_papers_are_not_silently_one(text):
    [message] = outcome(source := text.replace("|", "\n"))[1]
    assert "read under one name" in message
    found = qa.read_correlations(source, **offered(message)[0])
    assert np.nanmin(found, axis=(1, 2)).tolist() == [0.1, 0.2, 0.3]
    assert "cluster" not in found.coords or found["cluster"].values.tolist() == [1, 1, 2]


def test_a_code_among_a_moderators_values_gets_a_warning():
    [message] = outcome(text := "n,r,age\n50,.1,-99\n60,.2,21\n")[1]
    assert_array_equal(qa.read_correlations(text, **offered(message)[0])["age"], [GAP, 21])


def test_numbers_stay_numbers_beside_decimal_commas():
    sheet = pd.DataFrame({"n": [50, 60], "r": ["0,1*", "0,2"], "dose": [1.125, 0.1 + 0.2]})
    sheet.to_excel(file := io.BytesIO(), index=False)
    assert qa.read_correlations(sheet)["dose"].values.tolist() == [1.125, 0.1 + 0.2]
    assert qa.read_correlations(file.getvalue())["dose"][0] == 1.125
    text = 'n,r,dose\n50,.1,1.125\n60,"0,2",0.812\n70,.3,2.5\n'
    assert qa.read_correlations(text)["dose"].values.tolist() == [1.125, 0.812, 2.5]


def test_labels_that_were_numbers_are_plain_text():
    found = qa.read_correlations(pd.DataFrame([[1, 0.3], [0.3, 1]], [2.5, 10.5], [2.5, 10.5]))
    assert list(map(type, pickle.loads(pickle.dumps(found)).index)) == [str, str]


def test_a_header_of_two_rows_with_merged_cells():
    rows = [["study", "n", "Correlations"], ["", "", "tide_wind", "tide_rain", "wind_rain"]]
    rows += [[x, str(n), *map(str, r)] for x, n, r in zip("ABCD", SIZES["n"], TREES, strict=True)]
    book = as_book(rows)
    for area in ("A1:A2", "B1:B2", "C1:E1"):
        book.active.merge_cells(area)
    assert_right(qa.read_correlations(saved(book)), WEATHER, TREES, SIZES)


def test_marks_and_merged_cells_in_a_matrix():
    book = as_book([["Table 1"], ["", "a", "m"], ["a", "1"], ["m", ".4", "1"], ["", ".03"]])
    raised = InlineFont(vertAlign="superscript")
    book.active["B4"] = CellRichText(".4", TextBlock(raised, "1"))
    book.active["A4"] = book.active["C2"] = CellRichText("m", TextBlock(raised, "2"))
    for area in ("A1:C1", "A4:A5"):
        book.active.merge_cells(area)
    assert contents(qa.read_correlations(saved(book))) == {
        "entries": [1, 0.4, 0.4, 1],
        "row": ["a", "m2"],
    }


@pytest.mark.parametrize("form", ["%d-%b", "%m/%d/%Y", "%d.%m.%y", None])
def test_dates_as_headings_or_as_text_are_asked_about(form):
    dates = [datetime.datetime(2026, *x) for x in [(1, 2), (1, 3), (2, 3)]]
    sheet = pd.DataFrame(TREES, columns=[x.strftime(form) if form else x for x in dates])
    sheet = sheet.assign(study=list("ABCD"), **SIZES)
    for source in (sheet, sheet.melt(["study", "n"], var_name="link", value_name="r")):
        found, [message] = outcome(source)
        assert found is None
        assert_right(qa.read_correlations(source, **offered(message)[0]), list("123"), TREES, SIZES)


def test_a_column_of_true_dates_is_a_coordinate():
    dates = ["2019-01-02", "2020-01-03", "2021-02-03"]
    found = qa.read_correlations(pd.DataFrame({"n": 50, "r": [0.1, 0.2, 0.3], "began": dates}))
    assert found["began"].values.tolist() == dates


def test_formulas_that_a_spreadsheet_has_calculated_may_all_give_zero():
    data, edited = saved(as_book([["n", "r"], ["50", "=0.2-0.2"], ["60", ".3"]])), io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace(' fullCalcOnLoad="1"', "")
            for empty in ("<v />", "<v/>", "<v></v>"):
                text = text.replace(empty, "<v>0</v>")
            new.writestr(name, text)
    assert qa.read_correlations(edited.getvalue())[:, 0, 1].values.tolist() == [0, 0.3]
