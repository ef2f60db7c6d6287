"""Invented tables in the shapes of public files: each is read, or its question has a way out."""

import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_qacorr as qa
from tests.helpers import ROOT
from tests.tables.resaving import as_book, as_csv, offered, outcome, resaved, saved

pytestmark = pytest.mark.filterwarnings("error:source")
REMADE = ROOT / "tests" / "tables" / "files" / "remade"
GAP, SIX = np.nan, [0.22, 0.35, 0.18, 0.27, 0.09, 0.29]


def text_of(name):
    return (REMADE / name).read_text("utf-8")


def forms_of(name, separator=","):
    return [REMADE / name, *resaved(text_of(name), separator).values()]


def lines(text):
    return text.replace("|", "\n")


def upper(found):
    return np.asarray(found)[..., *np.triu_indices(found.shape[-1], 1)].tolist()


def labels(found):
    return list(found.index) if found.ndim == 2 else found["row"].values.tolist()


def question(source, **options):
    found, [message] = outcome(source, **options)
    assert found is None
    return message


def answers(source):
    """The results of the calls that the one message offers."""
    [message] = outcome(source)[1]
    return [qa.read_correlations(source, **call) for call in offered(message)]


def test_two_sample_sizes_are_a_question():
    for source in forms_of("two_sample_sizes.csv"):
        assert "['N_OBS', 'N_ID'], so which column is n?" in question(source)
        assert [x["n"].values.tolist() for x in answers(source)] == [
            [960, 210, 1480],
            [32, 21, 148],
        ]


@pytest.mark.parametrize(
    "headings",
    ["n,N", "Sample size,Total N", "obs,participants_n", "Sample.size,Sample.size.used", "N,n_end"],
)
def test_rivals_for_n_in_rows_and_in_stacked_matrices(headings):
    rows = f"study,{headings},r|A,50,45,.1|B,60,58,.2"
    stacked = f"study,{headings},var,u,v|A,50,45,u,1,|A,50,45,v,.1,1|B,60,58,u,1,|B,60,58,v,.2,1"
    for text in map(lines, (rows, stacked)):
        assert (outcome(text)[0] is None) == (headings != "N,n_end")  # A bare N gets a warning.
        assert [x["n"].values.tolist() for x in answers(text)] == [[50, 60], [45, 58]]


@pytest.mark.parametrize("headings", ["r,rho", "Corr,Corr_partial", "r,corrected_r"])
def test_rivals_for_r(headings):
    found = answers(lines(f"study,n,{headings}|A,50,.1,.15|B,60,.2,.25"))
    assert list(map(upper, found)) == [[[0.1], [0.2]], [[0.15], [0.25]]]


def test_a_copy_and_the_statistics_of_r_are_no_rivals():
    text = "study,n,Total N,r,r_xx,r_lower|A,50,50,.1,.8,.01|B,60,60,.2,.7,.02"
    assert upper(qa.read_correlations(lines(text))) == [[0.1], [0.2]]


@pytest.mark.parametrize("rival", ["sample", "Authors"])
def test_rivals_for_the_study(rival):
    text = f"study,{rival},n,var1,var2,r|A,p,50,x,y,.1|A,q,50,x,z,.2|B,q,60,x,y,.3"
    assert list(map(len, answers(lines(text)))) == [3, 2]


def test_rivals_for_the_variables():
    found = answers(lines("study,var1,var2,iv,dv,r|A,a,b,u,v,.1|B,a,c,u,w,.2"))
    assert list(map(labels, found)) == [list("abc"), list("uvw")]


def test_an_effect_size_is_not_silently_r():
    text = lines("var1,var2,effect size|a,b,.1|a,c,.2|b,c,.3")
    assert list(map(upper, answers(text))) == [[0.1, 0.2, 0.3]]


def test_authors_are_not_silently_variables():
    for source in forms_of("author_columns.csv", ";"):
        assert "['a1', 'a2'] may name variables, or describe studies" in question(source)
        assert upper(answers(source)[1]) == [[0.27], [0.41], [0.19]]
    repeated = "study,first author,second author,n,r|A,p,q,50,.1|A,p,q,70,.4|B,q,s,60,.2"
    assert list(map(upper, answers(lines(repeated)))) == [[[0.1], [0.4], [0.2]]]


@pytest.mark.parametrize(
    "text",
    [
        "study,a1,a2,trait1,trait2,r|A,p,q,x,y,.1|A,p,q,x,z,.2|B,q,s,y,z,.3|B,q,s,x,z,.4",
        "study,a1,a2,x_y,x_z,y_z|A,p,q,.1,.2,|B,q,s,,.4,.3",
    ],
)
def test_authors_beside_the_variables_are_coordinates(text):
    found = qa.read_correlations(lines(text))
    assert_array_equal(upper(found), [[0.1, 0.2, GAP], [GAP, 0.4, 0.3]])
    assert found["a2"].values.tolist() == ["q", "s"]


def test_one_subject_in_two_columns_is_no_pair():
    for source in forms_of("same_subject.csv"):
        found, [message] = outcome(source)
        assert upper(found) == [[r] for r in SIX]
        assert qa.read_correlations(source, **offered(message)[0]).equals(found)


@pytest.mark.parametrize(
    ("name", "variables", "first"),
    [
        ("note_in_heading.csv", list("XMY"), [0.15, 0.13, 0.26]),
        ("share_among_percentages.csv", list("XMY"), [0.15, 0.13, 0.26]),
        ("starred_items.csv", ["1", "2", "11", "12"], [0.51, 0.22, 0.13, 0.31, 0.08, 0.27]),
    ],
)
def test_sheets_that_are_read_at_once(name, variables, first):
    for source in forms_of(name):
        found = qa.read_correlations(source)
        assert (labels(found), upper(found)[0]) == (variables, first)
        assert len(found) == text_of(name).count("\n") - 1


@pytest.mark.parametrize(
    ("headings", "variables"),
    [
        ("r_tide_wind (T1),r_tide_rain (T1),r_wind_rain (T1)", ["tide", "wind", "rain"]),
        ("tide_wind*,tide_rain,wind_rain†", ["tide", "wind", "rain"]),
        ("r_XM_pre,r_XY_pre,r_MY_pre", list("XMY")),
        ("age_mood,age_sleep (h),mood_sleep (h)", ["age", "mood", "sleep (h)"]),
        ("r_PA_dep,r_PA_NA,r_dep_NA", ["PA", "dep", "NA"]),
    ],
)
def test_a_note_on_a_heading_is_dropped_and_a_part_of_a_name_is_kept(headings, variables):
    found = qa.read_correlations(lines(f"study,n,{headings}|A,50,.1,.2,.3|B,60,.2,.3,.4"))
    assert (labels(found), upper(found)[0]) == (variables, [0.1, 0.2, 0.3])


def test_words_after_a_pair_are_not_silently_variables():
    with pytest.warns(UserWarning, match="name a variable that no other column has"):
        qa.read_correlations(lines("study,n,r_xm first,r_my second|A,50,.1,.2|B,60,.2,.3"))


def test_a_leading_number_is_part_of_its_label():
    for source in forms_of("leading_number.csv"):
        found = qa.read_correlations(source)
        assert labels(found) == ["12 month mood", "sleep", "stress"]
        assert upper(found) == [0.31, -0.22, 0.18]
    for names in (["1 year mood", "sleep"], ["5 HT", "6 min walk"], ["12 - month", "sleep"]):
        table = pd.DataFrame([[1, 0.3], [0.3, 1]], names, names)
        assert labels(qa.read_correlations(table.to_csv())) == names


def test_a_variable_may_be_called_n():
    for source in forms_of("variable_called_n.txt"):
        found = qa.read_correlations(source)
        assert labels(found) == ["k", "p", "n", "yield"]
        assert upper(found) == [0.14, -0.21, 0.26, 0.33, 0.18, 0.47]


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#WERT!", "Err:502"])
def test_a_spreadsheets_error_is_a_gap_with_a_warning(error):
    text = text_of("error_cell_in_moderator.csv").replace("#DIV/0!", error).replace("0.28", error)
    for source in (text, saved(as_book(csv.reader(text.splitlines())))):
        found, [message] = outcome(source)
        assert f"'{error}' (line 2, column 4), '{error}' (line 3, column 5)" in message
        assert_array_equal(found["age"], [GAP, 21.2, 45.1, 29.8])
        assert_array_equal(found[:, 0, 1], [0.31, GAP, 0.4, 0.12])
        assert answers(source)[0].equals(found)


@pytest.mark.parametrize("separator", [";", ",", "\t", " "])
@pytest.mark.parametrize("is_quoted", [True, False])
def test_r_leaves_its_row_names_without_a_heading(separator, is_quoted):
    text = text_of("r_row_names.txt").replace(";", separator)
    found = qa.read_correlations(text if is_quoted else text.replace('"', "").replace(" (", "("))
    assert labels(found) == ["rest", "focus", "speed", "mood"]
    assert found["n"].values.tolist() == [90, 310, 145]
    assert found["Region"].values.tolist() == ["North", "South", "West"]
    assert_array_equal(upper(found)[1], [GAP, 0.28, 0.52, 0.16, GAP, 0.2])


def test_r_row_names_where_each_line_ends_in_a_separator():
    found = qa.read_correlations(text_of("r_row_names.txt").replace("\n", ";\n"))
    assert found["n"].values.tolist() == [90, 310, 145]


def test_r_row_names_in_a_long_file_and_below_a_title():
    rows = pd.read_csv(REMADE / "r_row_names_long.txt", sep="\t")
    for title in ("", "Exported on Monday\n"):
        found = qa.read_correlations(title + text_of("r_row_names_long.txt"))
        assert found.shape == (1010, 2, 2)
        assert_array_equal([found[:, 0, 1], found["n"]], [rows["Spearman_rho"], rows["N"]])


def test_a_missing_heading_that_may_not_be_rs_gets_a_warning():
    for text in ("n,r|Ash,50,.1|Elm,60,.2", "study,n,r|Ash,50,.1,x|Elm,60,.2,y"):
        found, messages = outcome(lines(text))
        assert "heading" in messages[0]
        assert found["study"].values.tolist() == ["Ash", "Elm"]
        assert upper(found) == [[0.1], [0.2]]


def test_rising_sample_sizes_are_not_silently_row_names():
    with pytest.warns(UserWarning, match="one heading too few"):
        qa.read_correlations(lines("n,year,site,r|196,2002,Ash,coast,.5|697,2023,Elm,coast,.7"))


def test_stacked_matrices_need_only_a_header():
    message = question(REMADE / "stacked_no_header.txt")
    assert "no header. Add one" in message
    assert not offered(message)
    found = qa.read_correlations("study;team;site;n;rel;a;b;c\n" + text_of("stacked_no_header.txt"))
    assert (len(found), labels(found)) == (340, list("abc"))
    assert upper(found)[:2] == [[0.13, 0.17, 0.21], [0.16, 0.24, 0.32]]
    assert (found["n"][1], found["rel"][1]) == (102, 0.8)


def test_a_trailing_minus_is_asked_about():
    for source in forms_of("trailing_minus.csv"):
        message = question(source)
        assert "'0.22-'" in message
        assert "minus sign before it" in message
        assert not offered(message)
    rows = csv.reader(text_of("trailing_minus.csv").splitlines())
    mended = as_csv([["-" + x[:-1] if x.endswith("-") else x for x in row] for row in rows])
    assert upper(qa.read_correlations(mended))[0] == [0.31, -0.22, -0.45]


def test_fishers_z_is_named_and_not_offered():
    for source in forms_of("fisher_z_column.csv"):
        message = question(source)
        assert "'es.z' looks like Fisher's z: apply np.tanh, and head the result r" in message
        assert not offered(message)
    sheet = pd.read_csv(REMADE / "fisher_z_column.csv")
    found = outcome(sheet.assign(r=np.tanh(sheet["es.z"])))[0]
    assert_allclose(np.arctanh(found[:, 0, 1]), [0.412, 0.188, 1.204, 0.35, 0.097, 0.21])
    assert found["n"].values.tolist() == [40, 40, 15, 15, 83, 61]


@pytest.mark.parametrize("heading", ["z", "zcor", "ESz", "yi", "Fisher"])
def test_fishers_z_is_not_taken_for_r_by_its_values(heading):
    assert f"'{heading}' looks like Fisher's z" in question(lines(f"x,y,{heading}|a,b,.1|a,c,.2"))


def test_each_fault_of_a_sheet_is_named_in_turn():
    rows, columns = text_of("es_heading.csv").splitlines(keepends=True), {"r": "es", "study": "id"}
    assert 'columns={"study": ..., "n": ..., "r": "es"}' in question("".join(rows))
    assert "for the pair (aa, cc). Keep one" in question("".join(rows), columns=columns)
    del rows[6]
    for text in ("".join(rows), "".join(rows).replace("1.35", "0.35")):
        assert "'d' (line 7, column 3) under 'metric'" in question(text, columns=columns)
    found = qa.read_correlations("".join(rows[:-1]), columns=columns)
    assert_array_equal(upper(found), [[0.24, GAP, GAP], [GAP, -0.12, GAP]])


def test_an_r_that_names_no_statistic_can_be_kept():
    text = lines("study,n,hand,r|A,50,r,.1|B,60,l,.2")
    assert 'columns["keep"]' in question(text)
    assert qa.read_correlations(text, columns={"keep": "hand"})["hand"].values.tolist() == [
        "r",
        "l",
    ]


def test_a_table_that_fits_no_layout_is_described():
    source = REMADE / "three_header_rows.csv"
    message = question(source)
    assert "Its header, in line 2, is ['Titel', 'Jahr', 'Umfang'," in message
    assert "could be n are ['Jahr', 'Umfang']" in message
    assert offered(message) == [{"columns": {"r": "r"}}]
    found = outcome(source, columns={"study": "Titel", "n": "Umfang", "r": "r"})[0]
    assert upper(found) == [[r] for r in SIX]
    assert found["n"].values.tolist() == [410, 410, 150, 150, 150, 275]


def test_a_sheet_whose_numbers_fill_a_square_is_not_taken_for_a_matrix():
    text = lines("who,people,effect|A,50,.1|B,60,.2")
    assert "could be n are ['people']" in question(text)
    assert list(map(upper, answers(text))) == [[[0.1], [0.2]]]
