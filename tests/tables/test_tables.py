"""Tables as journals, spreadsheets and consoles give them."""

import io
from contextlib import nullcontext

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_qacorr as qa
from tests.helpers import ROOT, frame, random_correlations

pytestmark = pytest.mark.filterwarnings("error:source has")
TABLES = ROOT / "tests" / "tables" / "files"
NAMES = ["Anxiety", "Depression", "Stress"]
MATRIX = np.array([[1, 0.45, -0.3], [0.45, 1, 0.2], [-0.3, 0.2, 1]])
OPTIONS = {
    "ambiguous_diagonal.csv": {"diagonal": "ignore"},
    "two_groups.csv": {"triangle": "lower"},
}
ENCODINGS = {"decimal_commas.csv": "cp1252", "spss.txt": "utf-16"}
FILES = sorted(path.name for path in TABLES.glob("*.*"))


def assert_matrix(found, names=NAMES):
    assert_array_equal(found, MATRIX)
    assert list(found.index) == list(found.columns) == list(names)


def assert_studies(found, names=("north", "south", "west")):
    expected = np.full((3, 3, 3), np.nan)
    expected[0], expected[1, :2, :2] = MATRIX, [[1, 0.51], [0.51, 1]]
    expected[2] = [[1, 0.38, np.nan], [0.38, 1, 0.12], [np.nan, 0.12, 1]]
    assert_array_equal(found, expected)
    assert found.dims == ("study", "row", "column")
    assert [found[key].values.tolist() for key in ("study", "n", "row", "column")] == [
        list(names), [120, 85, 240], NAMES, NAMES,
    ]  # fmt: skip


def assert_right(name, source):
    found = qa.read_correlations(source, **OPTIONS.get(name, {}))
    if name.startswith("studies"):
        assert_studies(found)
    else:
        assert_matrix(found, range(3) if name.startswith("bare") else NAMES)


def text_of(name):
    return (TABLES / name).read_text(ENCODINGS.get(name, "utf-8-sig"))


@pytest.mark.parametrize("name", FILES)
def test_each_file_from_each_kind_of_source(name):
    path, text = TABLES / name, text_of(name)
    for source in (path, str(path), io.BytesIO(path.read_bytes()), io.StringIO(text), text):
        assert_right(name, source)
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"):
        for ending in ("\n", "\r\n", "\r"):
            assert_right(name, io.BytesIO(text.replace("\n", ending).encode(encoding)))


@pytest.mark.parametrize("name", sorted(set(FILES) - set(ENCODINGS)))
def test_each_file_as_a_frame_and_as_a_workbook(name, tmp_path):
    path = TABLES / name
    for options in ({}, {"header": None}, {"dtype": str}):
        assert_right(name, pd.read_csv(path, **options))
    assert_right(name, pl.read_csv(path))
    if name.endswith(".csv"):
        assert_right(name, pd.read_csv(path, index_col=0))
        pd.read_csv(path, header=None).to_excel(
            tmp_path / "t.xlsx", header=False, index=False, startrow=2, startcol=1
        )
        assert_right(name, tmp_path / "t.xlsx")


PRINTED = {
    "R": """> round(cor(d), 2)
           Anxiety Depression Stress
Anxiety       1.00       0.45   -0.3
Depression    0.45       1.00    0.2
Stress       -0.30       0.20    1.0
""",
    "R, wrapped": """
           Anxiety Depression
Anxiety       1.00       0.45
Depression    0.45       1.00
Stress       -0.30       0.20
           Stress
Anxiety      -0.3
Depression    0.2
Stress        1.0
""",
    "R, with the matrices of n and p": """
           Anxiety Depression Stress
Anxiety       1.00       0.45   -0.3
Depression    0.45       1.00    0.2
Stress       -0.30       0.20    1.0

n= 120

P
           Anxiety Depression Stress
Anxiety            0.0000     0.0010
Depression 0.0000             0.0290
Stress     0.0010  0.0290
""",
    "R, long": """
        var1       var2     r
1    Anxiety Depression  0.45
2    Anxiety     Stress -0.30
3 Depression     Stress  0.20
""",
    "write.table": '"Anxiety" "Depression" "Stress"\n"Anxiety" 1 0.45 -0.3\n'
    '"Depression" 0.45 1 0.2\n"Stress" -0.3 0.2 1\n',
    "write.table, with tabs": "Anxiety\tDepression\tStress\nAnxiety\t1\t0.45\t-0.3\n"
    "Depression\t0.45\t1\t0.2\nStress\t-0.3\t0.2\t1\n",
    "Stata": """. pwcorr Anxiety Depression Stress, sig obs star(.05)
(obs=120)

             |  Anxiety Depres~n   Stress
-------------+---------------------------
     Anxiety |   1.0000
             |
             |      120
             |
  Depression |   0.4500*  1.0000
             |   0.0000
             |      120      120
             |
      Stress |  -0.3000*  0.2000*  1.0000
             |   0.0010   0.0290
             |      120      120      120
""",
    "SPSS, with spaces": """Correlations
                                 Anxiety  Depression   Stress
Anxiety     Pearson Correlation        1      .450**  -.300**
            Sig. (2-tailed)                    <.001     .001
            N                        120         118      120
Depression  Pearson Correlation   .450**           1    .200*
            Sig. (2-tailed)        <.001                 .029
            N                        118         118      118
Stress      Pearson Correlation  -.300**       .200*        1
            Sig. (2-tailed)         .001        .029
            N                        120         118      120
**. Correlation is significant at the 0.01 level (2-tailed).
""",
    "SPSS, ranks": """;;;Anxiety;Depression;Stress
Spearman's rho;Anxiety;Correlation Coefficient;1,000;,450**;-,300**
;;Sig. (2-tailed);.;,000;,001
;Depression;Correlation Coefficient;,450**;1,000;,200*
;;Sig. (2-tailed);,000;.;,029
;Stress;Correlation Coefficient;-,300**;,200*;1,000
;;Sig. (2-tailed);,001;,029;.
""",
    "Markdown": """**Table 1**

| Variable | *M* | *SD* | 1 | 2 | 3 |
|:--|--:|--:|:-:|:-:|:-:|
| 1. Anxiety | 0.21 | 0.84 | — | | |
| 2. Depression | 0.75 | 0.91 | **.45**\\*\\* | — | |
| 3. Stress | 0.62 | 0.48 | −.30<sup>a</sup> | .20 | — |
""",
    "copied from a page": """Table 2 Means and correlations for Study 1
Variable M SD 1 2 3
1. Anxiety 3.21 0.84 —
2. Depression 2.75 0.91 .45 ** —
3. Stress 0.62 0.48 − .30* .20 —
Note. N = 120. *p < .05
""",
    "copied, upper": "M SD 1 2 3\n1 Anxiety 3.2 0.8 – .45 –.30\n2 Depression 2.7 0.9 – .20\n"
    "3 Stress 0.6 0.4 –\n",
    "copied, descriptives last": "1 2 3 M SD\n1. Anxiety (.8) 0.2 0.8\n2. Depression .45 (.7) 0.7 0.9\n"
    "3. Stress -.30 .20 (.9) 0.6 0.4\n",
    "intervals": """Variable,M,SD,1,2
1. Anxiety,3.21,0.84,,
,,,,
2. Depression,2.75,0.91,.45**,
,,,"[.29, .58]",
3. Stress,0.62,0.48,-.30**,.20*
,,,"[-.45, -.13]","[.02, .37]"
""",
    "asides in the cell": ",1,2\nAnxiety,,\nDepression,.45** (.08),\nStress,-.30 [-.45; -.13],.20ns\n",
    "descriptives below": """,Anxiety,Depression,Stress
Predictors,,,
Anxiety,1,,
Depression,.45,1,
Outcome,,,
Stress,-.30,.20,1
Mean,0.3,0.5,0.1
Spread,0.8,0.9,0.4
N,120,120,120
""",
    "no first row": ",Anxiety,Depression\nDepression,.45,\nStress,-.3,.2\n",
    "no last row": ",Depression,Stress\nAnxiety,.45,-.3\nDepression,,.2\n",
    "no first column": ",2,3\nAnxiety,.45,-.3\nDepression,,.2\nStress,,\n",
    "abbreviated": ",ANX,DEP,STR\nAnxiety,1\nDepression,.45,1\nStress,-.3,.2,1\n",
    "columns in another order": ",Stress,Anxiety,Depression\nAnxiety,-.3,1,.45\nDepression,.2,.45,1\nStress,1,-.3,.2\n",
    "numbers apart": ",,(1),(2),(3)\n(1),Anxiety,1\n(2),Depression,.45,1\n(3),Stress,-.3,.2,1\n",
    "no header": "Anxiety 1\nDepression .45 1\nStress -.3 .2 1\n",
    "no row labels": "Anxiety,Depression,Stress\n1,.45,-.3\n.45,1,.2\n-.3,.2,1\n",
    "zeros above": ",Anxiety,Depression,Stress\nAnxiety,1,0,0\nDepression,.45,1,0\nStress,-.3,.2,1\n",
    "hundreds": ",Anxiety,Depression,Stress\nAnxiety,100\nDepression,45,100\nStress,-30,20,100\n",
    "long, with p": "x;y;p;value\nAnxiety;Depression;0,001;0,45\nanxiety;Stress;0,01;-0,3\nDepression;Stress;0,03;0,2\n",
    "M ± SD": "Variable\tM ± SD\t1\t2\t3\n1. Anxiety\t3.2 ± 0.8\t1\n2. Depression\t2.1 ± 0.6\t.45\t1\n3. Stress\t2.9 ± 0.7\t-.3\t.2\t1\n",
    "M ± SD, spaced": "Variable M ± SD 1 2 3\n1. Anxiety 3.2 ± 0.8 1\n2. Depression 2.1 ± 0.6 .45 1\n3. Stress 2.9 ± 0.7 -.3 .2 1\n",
    "labels last": "Anxiety,Depression,Stress,rowname\n1,.45,-.3,Anxiety\n.45,1,.2,Depression\n-.3,.2,1,Stress\n",
    "r =": ",Anxiety,Depression,Stress\nAnxiety,1\nDepression,r = .45,1\nStress,r = -.30,r = .20,1\n",
    "lettered": ",A,B,C\nA. Anxiety,1\nB. Depression,.45,1\nC. Stress,-.30,.20,1\n",
    "R Markdown": "\n".join(
        "## " + line for line in str(pd.DataFrame(MATRIX, NAMES, NAMES)).splitlines()
    ),
    "polars": str(pl.DataFrame(MATRIX, schema=NAMES)),
    "bold": "| | Anxiety | Depression | Stress |\n|--|--|--|--|\n| **Anxiety** | 1 | | |\n| **Depression** | **.45** | 1 | |\n| **Stress** | -.30 | .20 | 1 |",
    "LaTeX": r"""\begin{tabular}{lccc} \toprule
 & Anxiety & Depression & Stress \\ \midrule
Anxiety & 1 & & \\
Depression & $0.45^{**}$ & 1 & \\
Stress & $-0.30$ & 0.20 & 1 \\ \bottomrule
\end{tabular}""",
    "long, no header": "Anxiety,Depression,.45\nAnxiety,Stress,-.3\nDepression,Stress,.2\n",
}


@pytest.mark.parametrize("style", PRINTED)
def test_printed_styles(style):
    is_unknown = style == "descriptives below"  # "Spread" could be a variable.
    with pytest.warns(UserWarning, match="'0.8' .line 8") if is_unknown else nullcontext():
        assert_matrix(qa.read_correlations(PRINTED[style]))


@pytest.mark.parametrize("show", [str, repr])
def test_a_printed_array(show):
    assert_matrix(qa.read_correlations(show(MATRIX)), range(3))


@pytest.mark.parametrize(
    "names",
    [["E", "SD", "N"], ["N", "M", "P"], ["PA", "NA", "x"], ["Item 1", "Item 2", "Item 10"],
     ["1 month", "2 month", "10 year"], ["2019", "2020", "2021"], ["0.25", "1", "10"],
     ["Trait anxiety", "State anxiety", "Age (years)"], ["A+", "A-", "a"], ["Größe", "体重", "$x$"]],
)  # fmt: skip
def test_labels_that_look_like_something_else(names):
    table = pd.DataFrame(MATRIX, names, names)
    for source in (table, table.to_csv(), table.to_csv(sep="\t")):
        assert_matrix(qa.read_correlations(source), names)
    if not names[0].startswith("0"):
        assert_matrix(qa.read_correlations(table.to_string()), names)


def test_what_pandas_makes_of_correlations():
    table = pd.DataFrame(MATRIX, NAMES, NAMES)
    for source in (table.stack().reset_index(), table.stack().to_csv(), table.astype("float32")):
        assert_matrix(qa.read_correlations(source))
    for source in (pd.DataFrame(MATRIX), pd.DataFrame(MATRIX).to_csv(), str(pd.DataFrame(MATRIX))):
        assert_matrix(qa.read_correlations(source), range(3))
    wide = frame(random_correlations(np.random.default_rng(0), 12), "abcdefghijkl").round(3)
    assert_array_equal(qa.read_correlations(wide.to_string(line_width=40)), wide)
    assert_array_equal(qa.read_correlations(frame(np.eye(3)).to_csv()), np.eye(3))
    stack = qa.read_correlations(pd.concat({"x": table, "y": table.iloc[::-1]}))
    assert_array_equal(stack, [MATRIX, MATRIX])


def test_studies_under_titles_and_in_console_output():
    titled = """north (n = 120)
,Anxiety,Depression,Stress
Anxiety,1
Depression,.45,1
Stress,-.3,.2,1

"south, N = 85"
,depression,anxiety
depression,1
anxiety,.51,1

west (n = 240)
,Anxiety,Depression,Stress
Anxiety,1
Depression,.38,1
Stress,,.12,1
"""
    assert_studies(qa.read_correlations(titled))
    for name in ("studies_long.csv", "studies_stacked.csv"):
        table = pd.read_csv(TABLES / name)
        assert_studies(qa.read_correlations(table.to_string()))
        assert_studies(qa.read_correlations(table.rename(columns={"study": "place"})))
        merged = table.assign(study=table["study"].mask(table["study"].duplicated()))
        assert_studies(qa.read_correlations(merged.to_csv(index=False)))
        cited = table.replace({"north": "Ng et al. 2001", "south": "Li 1999", "west": "Fox"})
        assert_studies(qa.read_correlations(cited.to_string()), cited["study"].unique())


def test_a_study_spelt_in_two_ways_is_one_study():
    text = "study,var1,var2,r\nLee 2019,a,b,.1\nlee  2019.,a.,c,.2\nWu,a,b,.3\n"
    assert_array_equal(qa.read_correlations(text)[:, 0], [[1, 0.1, 0.2], [1, 0.3, np.nan]])


def test_sample_sizes_with_thousands_and_by_pair():
    text = 'study,n,a,b,r\n1,"1,200",x,y,.1\n1,"1,200",x,z,.2\n2,90,x,y,.3\n2,80,y,z,.4\n'
    with pytest.warns(UserWarning, match="study '2' sample sizes from 80 to 90"):
        assert qa.read_correlations(text)["n"].sel(study=[1, 2]).values.tolist() == [1200, 80]


def test_the_diagonal_is_read_as_told():
    covariance = qa.read_correlations(TABLES / "ambiguous_diagonal.csv", diagonal="variances")
    assert_allclose(covariance.iloc[0, 1], 0.45 / np.sqrt(0.56))
    for text in (".45\n-.3 .2\n", ".45 -.3\n.2\n", ".45,-.3\n,.2\n"):
        assert_matrix(qa.read_correlations(text, diagonal="absent"), range(3))
    assert qa.read_correlations(TABLES / "two_groups.csv", triangle="upper").iloc[1, 0] == 0.52


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (TABLES / "ambiguous_diagonal.csv", r"'0.80' \(line 2, column 2\).*reliabilities.*\"ignore\".*variances"),
        (TABLES / "two_groups.csv", r"'.52' \(line 2.*'.45' \(line 3.*triangles differ.*triangle=\"lower\""),
        (".45\n.3 .4\n", 'diagonal="absent"'),
        (",a,b\na,1\nb,(.30),1\n", "minus sign"),
        (",a,b,c\na,1\nb,.3,1\nc,.2x5,.1,1\n", r"'.2x5' \(line 4, column 2\) for \(c, a\)"),
        (",a,b,c\na,1\nb,.3,1\nc,1.2,.1,1\n", "outside -1 to 1"),
        (",Load,a,b\na,.7,1,.3\nb,.8,.3,1\n", r"without a row, \['Load'\]"),
        (",a,b\na,1,.3\na,.3,1\n", r"several rows for \['a'\]"),
        ("a 1\nbb .1 .2 .3 1\nccc .2 1\n", "uneven rows"),
        ("var1,var2,r\na,b,.1\na,b,.2\n", "named 'study'"),
        ("var1,var2,yi\na,b,.1\na,c,.2\n", "Fisher's z"),
        ("study,n,var1,var2,r\nx,many,a,b,.1\ny,9,a,b,.2\n", "'many'.*sample size"),
        (pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=list("abc")), "raw observations"),
        (pd.read_csv(TABLES / "decimal_commas.csv", encoding="cp1252"), "digits may be lost"),
        (str(pd.DataFrame(np.eye(70))), "leaves out"),
        (",1,2,3\n1. a,.8,1\n2. b,.6,.45,1\n3. c,.7,-.3,.2\n", "columns seem shifted"),
        ("only\nwords\n", "no numbers"),
        ("\n\n", "empty"),
        (io.BytesIO(b"%PDF-1.7"), "PDF.*paste"),
        ("absent.csv", "not a file"),
        (3, "must be a path"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)  # fmt: skip
def test_doubtful_tables_are_refused_with_the_cause(source, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=f"(?s)source.*{message}"):
        qa.read_correlations(source)


def test_a_workbook_gives_a_matrix_or_a_study_for_each_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    for name in ("first", "second"):
        sheet = book.create_sheet(name)
        for row in [
            [None, *NAMES],
            *([x, *values] for x, values in zip(NAMES, MATRIX, strict=True)),
        ]:
            sheet.append(row)
        book.save(tmp_path / f"{name}.xlsx")
    assert_matrix(qa.read_correlations(tmp_path / "first.xlsx"))
    both = qa.read_correlations(tmp_path / "second.xlsx")
    assert both["study"].values.tolist() == ["first", "second"]
    assert_array_equal(both, [MATRIX, MATRIX])
    assert_matrix(
        qa.read_correlations(pd.read_excel(tmp_path / "second.xlsx", "first", header=None))
    )


def test_real_sizes_read_and_larger_ones_are_refused():
    names = [f"item {i}" for i in range(200)]
    large = frame(random_correlations(np.random.default_rng(0), 200), names).round(3)
    for text in (large.to_csv(), large.to_string()):
        assert_array_equal(qa.read_correlations(text), large)
    chain = "var1,var2,r\n" + "".join(f"v{i},v{i + 1},.1\n" for i in range(1001))
    for text, unit in [
        ("1," * 25_000_001 + "\n", "bytes"),
        (".1," * 5000 + "\n.1" * 5000, "cells"),
        (chain, "variables"),
    ]:
        with pytest.raises(ValueError, match=f"limit of .* {unit}"):
            qa.read_correlations(text)


@pytest.mark.parametrize("name", sorted(set(FILES) - {"ambiguous_diagonal.csv", *ENCODINGS}))
def test_other_functions_point_here(name):
    for table in (pd.read_csv(TABLES / name), TABLES / name):
        with pytest.raises((TypeError, ValueError), match="read_correlations"):
            qa.as_correlation(table)
        with pm.Model(), pytest.raises((TypeError, ValueError), match="read_correlations"):
            qa.QACorrGaussian("corr", table, 0.3)


def test_r_escapes_the_quotes_within_a_label():
    text = '"study" "n" "r"\n"1" "Alder \\"the elder\\" 2011" 90 0.21\n"2" "Birch 2014" 310 0.3\n'
    studies = qa.read_correlations(text)
    assert studies["study"].values.tolist() == ['Alder "the elder" 2011', "Birch 2014"]
    assert studies["n"].values.tolist() == [90, 310]


def test_two_columns_that_only_begin_like_n_are_a_question():
    sheet = "study;N celkem;N platných;r\nAlder;120;98;0.21\nBirch;310;290;0.3\n"
    with pytest.raises(ValueError, match="which column is n"):
        qa.read_correlations(sheet)
    assert qa.read_correlations(sheet, columns={"n": "N platných"})["n"].values.tolist() == [
        98,
        290,
    ]
