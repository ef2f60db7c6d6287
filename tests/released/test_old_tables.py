"""Each table that 0.3.0 read gives what it gave then, however it is saved again."""

import json
from pathlib import Path

import pytest

from tests.helpers import ROOT
from tests.tables.resaving import contents, outcome, resaved

TABLES = ROOT / "tests" / "tables" / "files"
#: By file, the arguments and the result of 0.3.0.
RECORDED = json.loads((Path(__file__).parent / "tables-0.3.0.json").read_text("utf-8"))


@pytest.mark.parametrize("name", RECORDED)
def test_the_result_is_the_same(name):
    path, (options, expected) = TABLES / name, RECORDED[name]
    sources = {"as it is": path}
    if path.suffix == ".csv":
        is_european = name == "decimal_commas.csv"
        text = path.read_text("cp1252" if is_european else "utf-8-sig")
        sources |= resaved(text, ";" if is_european else ",")
    for form, source in sources.items():
        found, messages = outcome(source, **options)
        assert not messages, form
        assert contents(found) == expected, form
