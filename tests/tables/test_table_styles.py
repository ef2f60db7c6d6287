"""Any matrix, written in any mix of styles, reads back equal."""

import csv
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_qacorr as qa

pytestmark = pytest.mark.filterwarnings("error:source has")
WORDS = ["Age", "Trait anxiety", "Self-esteem", "BMI", "Größe", "Sleep (hours)", "IQ", "Job fit"]


def number_style(rng, may_use_commas):
    minus, mark = rng.choice(["-", "−", "–"]), rng.choice([".", ","] if may_use_commas else ["."])
    form, stars = rng.choice(["zero", "bare", "percent"]), rng.choice([0, 1])

    def written(value, is_estimate=False):
        text = f"{abs(value):.2f}"
        if is_estimate and form == "percent":
            text = f"{100 * abs(value):.0f}%"
        text = (text.removeprefix("0") if form == "bare" else text).replace(".", mark)
        marks = rng.choice(["", "*", "**", "***", "†"]) if stars and is_estimate else ""
        return minus * bool(value < 0) + text + marks

    return written


def grid(rng, matrix, names, written):
    p, side = len(matrix), rng.choice(["lower", "upper", "both"])
    diagonal = rng.choice(
        ["1", "—", "-", f"({written(0.8)})", written(1.0)] + [""] * (side != "both")
    )
    is_numbered, extras = rng.choice([0, 1]), rng.choice(["none", "left", "right", "below"])
    asides = rng.choice(["none", "p", "interval", "named"])
    columns = list(range(p))
    if diagonal == "" and rng.choice([0, 1]):
        columns = columns[:-1] if side == "lower" else columns[1:]

    def row(label, cells, more=("", "")):
        return [label, *more * (extras == "left"), *cells, *more * (extras == "right")]

    def cells(i, entry, own=""):
        shown = {"lower": range(i), "upper": range(i + 1, p), "both": range(p)}[side]
        return [own if i == j else entry(matrix[i, j]) if j in shown else "" for j in columns]

    case = rng.choice([str, str.upper, str.lower])
    headings = [str(j + 1) if is_numbered else case(names[j]) for j in columns]
    rows = [row(rng.choice(["", "Variable"]), headings, ("M", "SD"))]
    for i, name in enumerate(names):
        described = tuple(written(x) for x in rng.uniform(0.1, [5, 1]))
        label = f"{i + 1}. {name}" if is_numbered else name
        rows.append(row(label, cells(i, lambda r: written(r, True), diagonal), described))
        if asides == "p":
            rows.append(row("", cells(i, lambda _: f"({written(rng.uniform(0.01, 0.9))})")))
        elif asides == "interval":
            rows.append(row("", cells(i, lambda r: f"[{written(r - 0.05)}; {written(r + 0.05)}]")))
        elif asides == "named":
            rows += [
                row("p-value", cells(i, lambda _: written(0.03))),
                row("N", cells(i, lambda _: "120")),
            ]
    if extras == "below":
        rows += [
            [name, *map(written, rng.uniform(0.1, 1, len(columns)))] for name in ("Mean", "SD")
        ]
    return rows


def long_rows(rng, matrix, names, written):
    pairs = [(i, j) for i in range(len(names)) for j in range(i + 1, len(names))]
    headers = [["var1", "var2", "r"], ["x", "y", "Correlation"], ["First", "Second", "ri"]]
    header = headers[rng.choice(3 if len(pairs) > 1 else 2)]
    return [header, *([names[i], names[j], written(matrix[i, j], True)] for i, j in pairs)]


def as_text(rng, rows, separator):
    before = [["Table 3"], ["Correlations among the measures"], []][: rng.choice([0, 1, 3])]
    after = [[], ["Note. N = 120. *p < .05."]][: rng.choice([0, 2])]
    if separator in "\t;,":
        margin, out = [""] * rng.choice(2), io.StringIO()
        csv.writer(out, delimiter=separator, lineterminator="\n").writerows(
            margin + row + margin for row in before + rows + after
        )
        return out.getvalue()
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    if separator == "|":
        lines = ["| " + " | ".join(row) + " |" for row in rows]
        lines.insert(1, "|" + "---|" * len(widths))
    else:
        pad = rng.choice([str.rjust, str.ljust])
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(pad, row[1:], widths[1:])]) for row in rows
        ]
    return "\n".join([*map("".join, before), *lines, *map("".join, after)]) + "\n"


def written_table(seed):
    rng = np.random.default_rng(seed)
    p, separator = rng.integers(2, 8), rng.choice(list("\t;,| "))
    lower = np.tril(rng.uniform(-0.9, 0.9, (p, p)).round(2), -1)
    matrix, names = lower + lower.T + np.eye(p), rng.permutation(WORDS)[:p].tolist()
    is_long = separator != " " and rng.uniform() < 0.15
    rows = (long_rows if is_long else grid)(rng, matrix, names, number_style(rng, True))
    text = as_text(rng, rows, separator).replace("\n", rng.choice(["\n", "\r\n", "\r"]))
    return matrix, names, text, rng.choice(["utf-8", "utf-8-sig", "utf-16"])


@pytest.mark.parametrize("batch", range(4))
def test_any_matrix_in_any_style_reads_back_equal(batch):
    for seed in range(400 * batch, 400 * (batch + 1)):
        matrix, names, text, encoding = written_table(seed)
        found = qa.read_correlations(io.BytesIO(text.encode(encoding)))
        assert [label.casefold() for label in found] == [x.casefold() for x in names], text
        assert_allclose(found, matrix, atol=1e-15, err_msg=text)


@pytest.mark.parametrize("gap", [" ", "    "])
@pytest.mark.parametrize("mark", ["—", "-", "1", "1.00"])
@pytest.mark.parametrize("first", ["0", ".45"])
@pytest.mark.parametrize("numbers", [["", "", ""], ["1. ", "2. ", "3. "]])
def test_a_first_row_of_several_words_is_no_header(numbers, first, mark, gap):
    names, rows = ["Job stress", "Low mood", "Sleep"], [[], [first], ["-.30", ".20"]]
    lines = zip(numbers, names, rows, strict=True)
    text = "\n".join(gap.join([k + x, *row, mark]) for k, x, row in lines)
    if (numbers[0], first, mark) == ("", "0", "1"):  # That row could number the columns.
        with pytest.raises(ValueError, match="fits no layout"):
            qa.read_correlations(text)
        return
    found, r = qa.read_correlations(text), float(first)
    assert list(found.index) == names
    assert found.to_numpy().tolist() == [[1, r, -0.3], [r, 1, 0.2], [-0.3, 0.2, 1]]
