"""Bytes become text in the encoding that is detected, or in the one that is stated."""

import pytest

import pymc_qacorr as qa
from tests.tables.resaving import outcome

pytestmark = pytest.mark.filterwarnings("error:source")
LABELS = {
    "cp1252": ["Dépression", "Anxiété", "Sommeil"],
    "mac_roman": ["Größe", "Müdigkeit", "Ärger"],
    "cp1250": ["Úzkost", "Spánek", "Štěstí"],
    "cp1251": ["Тревога", "Депрессия", "Стресс"],
    "cp1253": ["Άγχος", "Κατάθλιψη", "Ύπνος"],
    "cp932": ["不安", "抑うつ", "ストレス"],
}


def table(a, b, c, minus="-"):
    return f";{a};{b};{c}\n{a};1\n{b};0,45;1\n{c};{minus}0,3;0,2;1\n"


@pytest.mark.parametrize("encoding", LABELS)
def test_a_guess_that_affects_a_label_is_told_and_a_statement_is_not(encoding):
    data = table(*LABELS[encoding]).encode(encoding)
    found, [message] = outcome(data)
    assert list(found) == LABELS[encoding]
    assert repr(LABELS[encoding][0]) in message
    assert "encoding=" in message
    assert list(qa.read_correlations(data, encoding=encoding)) == LABELS[encoding]


def test_a_guess_that_affects_a_moderator_is_told():
    found, [message] = outcome("n,r,country\n50,.1,Österreich\n60,.2,Schweiz\n".encode("cp1252"))
    assert repr(found["country"].values[0]) in message


def test_encoding_overrules_the_detector():
    data = table(*LABELS["cp1251"]).encode("cp1251")
    assert list(qa.read_correlations(data, encoding="latin-1"))[2] == "Ñòðåññ"


def test_a_dash_in_a_code_page_is_a_minus_sign_and_needs_no_warning():
    assert qa.read_correlations(table(*"abc", minus="–").encode("cp1252")).iloc[2, 0] == -0.3


def test_a_refusal_after_a_guess_points_to_encoding():
    data = "study,n,r\nA,50,–.3\nB,60,.2 †x\n".encode("mac_roman")
    found, [message] = outcome(data)
    assert found is None
    assert "encoding=" in message
    mended = data.replace(b"x", b"")
    assert qa.read_correlations(mended, encoding="mac_roman")[0, 0, 1] == -0.3


def test_an_accent_far_down_a_file_counts():
    rows = "".join(f"study number {k} {'of many ' * 20},50,.1\n" for k in range(1500))
    found = qa.read_correlations(f"study,n,r\n{rows}Müller,60,.2\n".encode())
    assert found["study"][-1] == "Müller"


@pytest.mark.parametrize(
    ("saved_as", "stated", "message"),
    [
        ("cp1252", "western", "encoding='western' cannot read source .unknown encoding"),
        ("cp1252", "utf-8", "encoding='utf-8' cannot read source .*byte 0xe9.*Pass the one"),
        ("utf-16", "latin-1", "NUL bytes, so it is damaged or not latin-1"),
    ],
)
def test_a_wrong_encoding_is_refused(saved_as, stated, message):
    with pytest.raises(ValueError, match=message):
        qa.read_correlations(table(*LABELS["cp1252"]).encode(saved_as), encoding=stated)
