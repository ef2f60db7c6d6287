"""Coding sheets: a row per study, a pair in one column, one pair, and a sheet per study."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_qacorr as qa
from tests.helpers import ROOT, with_gaps
from tests.tables.test_leftovers import MATRIX, NAMES

pytestmark = pytest.mark.filterwarnings("error:source")
MORE = ROOT / "tests" / "tables" / "files" / "more"
SHEET = pd.read_csv(MORE / "row_per_study.csv")
PAIRS = [("tide", "wind"), ("tide", "haze"), ("wind", "haze")]
HEADINGS = list(SHEET.columns[2:5])


def read(text, **options):
    return qa.read_correlations(text.replace("|", "\n"), **options)


def coords(found):
    return {name: x.values.tolist() for name, x in found.coords.items() if x.dims == ("study",)}


def assert_sheet(found, names=NAMES[:3], **others):
    assert found["row"].values.tolist() == list(names)
    assert_array_equal(found.values[:, *np.triu_indices(3, 1)], SHEET[HEADINGS])
    assert coords(found) == SHEET.drop(columns=HEADINGS).to_dict("list") | others


def with_headings(form, names=NAMES[:3]):
    pairs = [(names[0], names[1]), (names[0], names[2]), (names[1], names[2])]
    return SHEET.rename(
        columns={old: form.format(*x) for old, x in zip(HEADINGS, pairs, strict=True)}
    )


FORMS = ["{}_{}", "{}.{}", "{}-{}", "{} ~~ {}", "{} and {}",
         "{}_with_{}", "{} x {}", "{}:{}", "{}/{}", "r_{}_{}",
         "r({}, {})", "cor.{}.{}", "{}_{}_r", "{} – {}", "{} vs. {}"]  # fmt: skip


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("names", [NAMES[:3], ["job_sat", "job_perf", "self esteem"], "XMY"])
def test_a_pair_may_be_spelt_in_many_ways(form, names):
    sheet = with_headings(form, names)
    assert_sheet(qa.read_correlations(sheet.to_csv(index=False)), names)
    long = sheet.melt(["study", "n", "site"], var_name="pair", value_name="r")
    assert_sheet(qa.read_correlations(long), names)


def test_a_row_per_study_however_it_was_saved(tmp_path):
    SHEET.to_excel(tmp_path / "sheet.xlsx", index=False)
    titled = "Coded by hand, twice, in May\n\n" + SHEET.to_csv(index=False) + "Note. NA is a gap\n"
    texts = [SHEET.to_string(), SHEET.to_csv(sep=";", decimal=",", index=False), titled]
    for source in (
        MORE / "row_per_study.csv",
        tmp_path / "sheet.xlsx",
        SHEET.iloc[:, ::-1][list(SHEET)],
        *texts,
    ):
        assert_sheet(qa.read_correlations(source))
    assert_sheet(qa.read_correlations(with_headings("r{}{}", "123")), "123")


def test_totals_and_units_are_no_studies():
    text = SHEET.to_csv(index=False).replace("site\n", "site\n,(people),,,,(place)\n")
    with pytest.warns(UserWarning, match="summary of the studies in line 8"):
        assert_sheet(qa.read_correlations(text + "Mean,131,0.42,-0.13,0.25,\n"))
    assert coords(qa.read_correlations(SHEET.assign(study="")))["study"] == [0, 1, 2, 3, 4]


def test_other_columns_become_coordinates_and_no_variables():
    others = {
        "prop_female": [0.5, 0.6, 0.4, 0.7, 0.5],
        "response_rate": [0.9, 0.8, 0.7, 0.6, 0.5],
        "p_tide_wind": [0.01, 0.2, 0.03, 0.04, 0.05],
        "blind": ["yes", "no", "no", "yes", "no"],
        "random": ["yes", "yes", "no", "no", "no"],
        "reward": ["none", "cash", "", "none", "cash"],
    }
    assert_sheet(qa.read_correlations(SHEET.assign(**others)), **others)
    alphas = {"alpha_tide": [0.8, 0.7, 0.9, 0.8, 0.6]}
    with pytest.warns(UserWarning, match=r"\['alpha_tide'\].*describe the studies"):
        assert_sheet(qa.read_correlations(SHEET.assign(**alphas)), **alphas)
    assert_sheet(
        qa.read_correlations(SHEET.assign(**alphas), columns={"pairs": HEADINGS}), **alphas
    )


@pytest.mark.parametrize(
    "values", [[4.1, 0.3, 0.2, 0.1, 0.1], [41, 33, 52, 12, 44], ["?x", 0.3, 0.2, 0.1, 0.1]]
)
def test_a_bad_entry_does_not_turn_a_pair_into_a_moderator(values):
    with pytest.raises(ValueError, match=r"line 2, column 3.* for \(tide, wind\)"):
        qa.read_correlations(SHEET.assign(tide_wind=values))


def test_a_repeated_name_is_another_sample_of_that_paper():
    found = qa.read_correlations(MORE / "one_pair.csv")
    assert_array_equal(found[:, 0, 1], [0.41, 0.33, 0.29, 0.52])
    assert coords(found) == {
        "study": ["Ash", "Birch (1)", "Birch (2)", "Cedar"],
        "n": [120, 85, 97, 240],
        "cluster": ["Ash", "Birch", "Birch", "Cedar"],
        "alpha": [0.81, 0.77, 0.77, 0.9],
        "year": [2011, 2014, 2014, 2019],
    }
    merged = qa.read_correlations(SHEET.assign(study=["Ash", None, "Ash (1)", "Elm", "elm"]))
    assert coords(merged)["cluster"] == ["Ash", "Ash", "Ash (1)", "Elm", "Elm"]
    assert merged.indexes["study"].is_unique
    long = read("study,sample,var1,var2,r|A,1,x,y,.1|A,1,x,z,.2|A,2,x,y,.3|B,1,x,y,.4")
    assert coords(long)["cluster"] == ["A", "A", "B"]


@pytest.mark.parametrize(
    "text",
    ["n,r|50,.1|60,.2", "ID,ri,ni|7,.1,50|9,.2,60", "study n r|Ash 50 .1|Elm 60 .2",
     "study,n,r_a_b|x,50,.1|y,60,.2",
     "study,n,var1,var2,r|Ash,50,a,b,.1|Ash,60,a,b,.2",
     "study,n,r,u,v|A,50,.1,no,no|B,60,.2,yes,no"],
)  # fmt: skip
def test_one_pair(text):
    found = read(text)
    assert found.shape == (2, 2, 2)
    assert (found[:, 0, 1].values.tolist(), coords(found)["n"]) == ([0.1, 0.2], [50, 60])


def test_a_pair_in_one_column():
    found = qa.read_correlations(MORE / "pair_in_one_column.csv")
    assert found["row"].values.tolist() == NAMES[:3]
    assert_array_equal(found[2], with_gaps(np.where(np.eye(3), 1, -0.2), [1]))
    assert coords(found)["gauge"] == ["buoy", "mast", "", "buoy"]
    doubtful = "study,n,r,kind|A,50,.1,long-term|B,60,.2,short-term"
    with pytest.warns(UserWarning, match=r"\['kind'\] may name several"):
        assert read(doubtful).shape == (2, 2, 2)
    assert read(doubtful, columns={"pair": None}).shape == (2, 2, 2)
    assert read(doubtful, columns={"pair": "kind"}).shape == (2, 3, 3)


def test_several_pairs_are_not_silently_taken_for_one():
    with pytest.warns(UserWarning, match=r"\['test', 'goal'\] may name several"):
        read("study,n,test,goal,r|x,50,a,b,.3|x,50,d,c,.1|y,60,a,c,.1")
    with pytest.raises(ValueError, match=r"'.2' \(line 3, column 4\) under 'var2'.*lacks a cell"):
        read("study,n,var1,var2,r|x,50,a,b,.3|x,50,ac,.2|y,60,a,c,.1")


def test_constant_columns_of_long_and_stacked_tables():
    long = 'study,var1,var2,r,p,age,size|A,x,y,.1,.3,30,"1,200"|A,x,z,.2,.1,,|B,x,y,.3,.01,NA,90'
    assert_array_equal(read(long)["age"], [30, np.nan])
    assert (list(coords(read(long))), coords(read(long))["size"]) == (
        ["study", "age", "size"],
        [1200, 90],
    )
    stacked = "study,site,var,a,b,year|x,sea,a,1,,1999|x,sea,b,.4,1,1999"
    stacked += "|y,hill,a,1,,2005|y,hill,b,.3,1,2005"
    assert coords(read(stacked)) == {
        "study": ["x", "y"],
        "site": ["sea", "hill"],
        "year": [1999, 2005],
    }
    slip = SHEET.melt(["study", "n", "site"], var_name="pair", value_name="r")
    slip.loc[0, "site"] = "cost"
    with pytest.warns(UserWarning, match="'site' varies within study 'Ash'"):
        assert "site" not in qa.read_correlations(slip).coords


def workbook(**sheets):
    saved = io.BytesIO()
    with pd.ExcelWriter(saved) as writer:
        for title, rows in sheets.items():
            pd.DataFrame(rows).to_excel(writer, sheet_name=title, header=False, index=False)
    return saved.getvalue()


def test_a_sheet_per_study():
    found = qa.read_correlations(MORE / "sheet_per_study.xlsx")
    assert coords(found) == {"study": ["Ash", "Birch"], "n": [120, 85]}
    assert_array_equal(found[:, 0, 1], [0.41, 0.33])
    one, other = (
        [["", "a", "b"], ["a", 1], ["b", 0.4, 1]],
        [["", "c", "a"], ["c", 1], ["a", 0.2, 1]],
    )
    listed = [["study", "n", "age"], ["Elm", 60, 31.5], ["Ash", 50, 22.5]]
    found = qa.read_correlations(workbook(Ash=one, Elm=other, Info=listed))
    assert coords(found) == {"study": ["Ash", "Elm"], "n": [50, 60], "age": [22.5, 31.5]}
    assert found.sel(study="Elm", row="a", column="c") == 0.2
    stated = workbook(
        **{"Ash (n=50)": one, "Elm": [["N = 60"], *other], "Oak": [*one, ["n", 70, 70]]}
    )
    assert coords(qa.read_correlations(stated)) == {
        "study": ["Ash", "Elm", "Oak"],
        "n": [50, 60, 70],
    }
    with pytest.raises(ValueError, match=r"'p' is not one study.*\n- columns=..sheet"):
        qa.read_correlations(workbook(r=one, p=one))
    with pytest.warns(UserWarning, match="'Elm', but has no sheet|'Elms' was read as a study"):
        found = qa.read_correlations(workbook(Ash=one, Elms=other, Info=listed))
    assert_array_equal(found["n"], [50, np.nan])
    with pytest.raises(ValueError, match="'Ash' the sizes 55, 50"):
        qa.read_correlations(workbook(Ash=[["n = 55"], *one], Elm=other, Info=listed))


def test_columns_names_what_the_reader_does_not_know():
    with pytest.raises(ValueError, match=r"is \['p1', 'p2', 'rg'.*\['rg', 'h2_obs'\].*columns="):
        qa.read_correlations(MORE / "other_column_names.txt")
    found = qa.read_correlations(
        MORE / "other_column_names.txt", columns={"var1": "p1", "var2": "p2", "r": "rg"}
    )
    assert_array_equal(found, with_gaps(MATRIX[:3, :3], pairs=[(1, 2)]))
    odd = SHEET.set_axis(["who", "people", "A", "B", "C", "site"], axis=1)
    columns = {"study": "WHO", "n": "people", "pairs": dict(zip("ABC", PAIRS, strict=True))}
    assert_sheet(qa.read_correlations(odd, columns=columns))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"size": "n"}, "some of"),
        (["n"], "some of"),
        ({"n": "people"}, "'people', but source has no such"),
        ({"var1": "site"}, "one way"),
        ({"pairs": ["site"]}, "does not split"),
        ({"pairs": {"site": "ab"}}, "two variables"),
        ({"n": "n", "r": "n"}, "two roles"),
    ],
)
def test_bad_columns_are_refused(columns, message):
    with pytest.raises(ValueError, match=f"(?=.*columns).*{message}"):
        qa.read_correlations(SHEET, columns=columns)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("reversed_columns.txt", ["tide", "wind", "haze", "glare"]),
        ("indented.txt", NAMES[:3]),
        ("boxed.txt", [0, 1, 2]),
        ("counts_after.txt", ["tide", "wind", "HAZEINDEX"]),
        ("covariances_then_means.txt", NAMES[:3]),
    ],
)
def test_further_printed_styles(name, labels):
    found = qa.read_correlations(MORE / name, diagonal="variances" if "covar" in name else None)
    assert_allclose(found.loc[labels, labels], MATRIX[: len(found), : len(found)])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (MORE / "table.html", "HTML.*read_html"),
        (MORE / "wrapped_rows.csv", r"begins with \['1', '0.41'\], and seems to have no header"),
        (MORE / "ranges.csv", "9 of its cells hold ranges"),
        (with_headings("z_{}_{}"), "'z_tide_wind' looks like Fisher's z"),
        (SHEET.iloc[:, :3].set_axis(["study", "n", "effect size"], axis=1), '"r": "effect size"'),
        (SHEET.iloc[:3, :5].set_axis(["study", "n", *"ABC"], axis=1), r"1, \['A', 'B', 'C'\]"),
    ],
    ids=range(6),
)
def test_a_refusal_says_what_was_seen(source, message):
    with pytest.raises(ValueError, match=f"(?s)source.*{message}"):
        qa.read_correlations(source)
